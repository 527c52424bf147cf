"""Capital as a curve in one KRI, and the KRI value that reaches a target."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from covrisk.analysis.kri.shifts import effect_of
from covrisk.arrays import Array
from covrisk.data.labels import unit_names
from covrisk.data.periods import PeriodLike
from covrisk.errors import CovriskError, check_choice, listing, warn
from covrisk.model.results import Column, beside, value_at_risk
from covrisk.model.scope import is_numeric
from covrisk.model.source import Result, Source, source_of
from covrisk.regression.binding import warn_outside

_WANTED = " wanted"


def _range(fit: Source, kri: str) -> tuple[float, float]:
    values = fit.scope.observed(kri)
    if not is_numeric(values):
        raise CovriskError(
            f"{kri!r} is categorical, so it has no curve. Use sensitivity with Shift(to=level)."
        )
    return float(values.min()), float(values.max())


def _present(fit: Source, rows: pd.DataFrame, kri: str) -> Array:
    if kri in rows:
        return rows[kri].to_numpy(dtype=float)
    means = fit.scope.losses[kri].groupby(fit.scope.loss_units).mean()
    return means.reindex(
        fit.scope.data.unit_of(rows), fill_value=fit.scope.losses[kri].mean()
    ).to_numpy()


def response_curve(
    source: Result,
    kri: str,
    values: Sequence[float] | None = None,
    *,
    period: PeriodLike | None = None,
    level: float = 0.999,
    confidence: float = 0.95,
) -> pd.DataFrame:
    """Each unit's VaR as one KRI is set to each of `values`, by default across its observed range.

    Returns `value`, the unit's `present` value, and the money columns of `sensitivity`: `var` is
    the present VaR and `var_shifted` the curve; `lower` and `upper` are for the `change`.
    """
    fit = source_of(source)
    ends, cells = _range(fit, kri), fit.scope.data.in_period(period)
    grid = np.linspace(*ends, 15) if values is None else np.asarray(values, dtype=float).ravel()
    if not grid.size:
        raise CovriskError("Give at least one value for the curve.")
    warn_outside(pd.DataFrame({kri: grid}), {kri: ends})
    rows = cells.iloc[np.repeat(np.arange(len(cells)), grid.size)].assign(
        **{_WANTED: np.tile(grid, len(cells))}
    )
    found = effect_of(
        fit, rows, lambda frame: frame.assign(**{kri: frame[_WANTED]}), level, confidence
    )
    columns: dict[str, Column] = {
        "kri": kri,
        "value": rows[_WANTED].to_numpy(),
        "present": _present(fit, rows, kri),
    }
    return beside(fit.scope.unit_and_period(rows), columns | found)


def _capital_on(fit: Source, cells: pd.DataFrame, kri: str, grid: Array, level: float) -> Array:
    rows = cells.iloc[np.repeat(np.arange(len(cells)), grid.shape[1])].assign(**{kri: grid.ravel()})
    return value_at_risk(fit, rows, level).reshape(grid.shape)


def reverse_stress(
    source: Result,
    kri: str,
    target: float | Mapping[str, float] | None = None,
    *,
    percent: float | None = None,
    period: PeriodLike | None = None,
    level: float = 0.999,
) -> pd.DataFrame:
    """The value of one KRI at which each unit's VaR reaches a target.

    It is the value nearest the present one, within one width of the observed range either side.

    Parameters
    ----------
    source : LossFit or Bootstrap
    kri : str
    target : float or dict
        An amount for every unit, or a dict from some units' names to theirs.
    percent : float
        Instead of `target`, a change in each unit's VaR: -10 is a tenth lower.

    Returns
    -------
    DataFrame
        `present`, `var`, `target`, `reached`, and where it is, the `value` and the `shift` to it.
    """
    fit = source_of(source)
    (low, high) = _range(fit, kri)
    cells = fit.scope.data.in_period(period)
    if (target is None) == (percent is None):
        raise CovriskError("Give one of target= and percent=.")
    if isinstance(target, Mapping):
        names = unit_names(cells, fit.scope.data.by)
        for name in target:
            check_choice("unit", name, names)
        cells = cells[np.isin(names, list(target))]
        amounts = np.array([target[name] for name in names if name in target], dtype=float)
    else:
        amounts = np.full(len(cells), target, dtype=float)
    var = value_at_risk(fit, cells, level)
    present = _present(fit, cells, kri)
    goal = amounts if percent is None else var * (1 + percent / 100)
    # A KRI that has never been negative is not taken below zero.
    floor = 2 * low - high if low < 0 else max(2 * low - high, low / 100)
    ends = np.tile([floor, 2 * high - low], (len(cells), 1))
    rows = np.arange(len(cells))
    reached = np.ones(len(cells), dtype=bool)
    for points in (61, 9, 9):
        grid = np.linspace(ends[:, 0], ends[:, 1], points, axis=1)
        gap = _capital_on(fit, cells, kri, grid, level) - goal[:, None]
        crossing = np.sign(gap[:, :-1]) != np.sign(gap[:, 1:])
        at = np.where(
            crossing, np.abs((grid[:, :-1] + grid[:, 1:]) / 2 - present[:, None]), np.inf
        ).argmin(axis=1)
        ends = np.column_stack([grid[rows, at], grid[rows, at + 1]])
        reached = reached & crossing.any(axis=1)
    fall = np.where(reached, gap[rows, at] - gap[rows, at + 1], np.nan)
    value = ends[:, 0] + (ends[:, 1] - ends[:, 0]) * gap[rows, at] / fall
    warn_outside(pd.DataFrame({kri: value}), {kri: (low, high)})
    if not reached.all():
        warn(
            f"No {kri} from {floor:.4g} to {2 * high - low:.4g} reaches the target for "
            f"{listing(unit_names(cells[~reached], fit.scope.data.by))}."
        )
    columns: dict[str, Column] = {
        "kri": kri,
        "present": present,
        "var": var,
        "target": goal,
        "reached": reached,
    }
    return beside(
        fit.scope.unit_and_period(cells), columns | {"value": value, "shift": value - present}
    )
