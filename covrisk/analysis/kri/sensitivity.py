"""What each KRI does to capital, in money."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from covrisk.analysis.kri.collinearity import adjusted, warn_of_collinearity
from covrisk.analysis.kri.shifts import (
    as_shifts,
    change_of,
    effect_of,
    is_numeric,
    kris_of,
    observed,
    warn_of_range,
)
from covrisk.arrays import Array
from covrisk.data.labels import plain
from covrisk.errors import CovriskError
from covrisk.model.fit import LossFit, beside
from covrisk.model.planning import Change
from covrisk.uncertainty.bootstrap import split_source


def rows_for(fit: LossFit, period: Any, at: Any = None) -> pd.DataFrame:
    """The cells of a period, by default the last, or the rows that the user gave."""
    if at is not None and period is not None:
        raise CovriskError("Give period= or at=, not both.")
    return fit.data._in_period(period) if at is None else fit._rows_at(at)


def identity_of(fit: LossFit, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows' units and period."""
    return plain(rows.reindex(columns=[*fit.data.by, "period"]))


def p_value_of(fit: LossFit, kri: str) -> float:
    """The joint test of a KRI's terms in every predictor of both halves."""
    test = fit.frequency._test_variable(kri) + fit.severity._test_variable(kri)
    return test.p_value if test.weights.size else np.nan


def _size_of_shift(fit: LossFit, rows: pd.DataFrame, kri: str, change: Change) -> Array:
    """Each row's move in the KRI's own units, or its new level."""
    table = rows if kri in rows else fit._internal
    moved = change(table)[kri]
    if not is_numeric(observed(fit, kri)):
        return np.full(len(rows), moved.iloc[0], dtype=object)
    moves = moved - table[kri]
    if kri in rows:
        return moves.to_numpy()
    by_unit = moves.groupby(fit._internal_units).mean()
    return by_unit.reindex(fit.data._unit_of(rows), fill_value=moves.mean()).to_numpy()


def sensitivity(
    source: Any,
    kris: Any = None,
    shift: Any = None,
    *,
    period: Any = None,
    at: Any = None,
    level: float = 0.999,
    confidence: float = 0.95,
    material: float | None = None,
    material_share: float = 0.05,
) -> pd.DataFrame:
    """The change in each unit's VaR when one KRI moves and all else is held equal.

    These are conditional associations, and not proof that moving the KRI would move capital.

    Parameters
    ----------
    source : Bootstrap or LossFit
        A fit alone leaves `lower` and `upper` empty.
    kris : str, list or dict, optional
        Names, or a dict from each to its `Shift`. By default, every numeric KRI in the model.
    shift : Shift or float, optional
        For the KRIs that have none of their own. By default, up one standard deviation.
    period, at : optional
        The period, by default the last; or other rows, as for `LossFit.capital`.
    level, confidence : float
    material, material_share : float
        The bar for `material`: an amount of money, or failing that a share of the unit's VaR.

    Returns
    -------
    DataFrame
        A row for each unit and KRI: `shift` (in the KRI's units), `var`, `var_shifted`, `change`
        with `lower` and `upper`, its parts `via_frequency` and `via_severity`, `p_value` (all of
        the KRI's terms jointly), `p_adjusted` (Holm's, over the KRIs), `material`, and `rank`
        within the unit by the size of the change.
    """
    fit = split_source(source)[0]
    rows = rows_for(fit, period, at)

    def effect(change: Change) -> dict[str, Array]:
        return effect_of(source, rows, change, level, confidence)

    return kri_table(
        fit, rows, identity_of(fit, rows), kris, shift, effect, material, material_share
    )


def kri_table(
    fit: LossFit,
    rows: pd.DataFrame,
    identity: pd.DataFrame,
    kris: Any,
    shift: Any,
    effect: Callable[[Change], dict[str, Array]],
    material: float | None,
    material_share: float,
) -> pd.DataFrame:
    """The table of `sensitivity`, for each row or, if `identity` has just one, for them all."""
    shifts = as_shifts(kris_of(fit) if kris is None else kris, shift)
    changes = {kri: change_of(fit, {kri: each}) for kri, each in shifts.items()}
    warn_of_collinearity(fit.data, kris_of(fit))
    p_values = [p_value_of(fit, kri) for kri in shifts]
    tables = []
    for (kri, change), p_value, p_adjusted in zip(
        changes.items(), p_values, adjusted(p_values, "holm"), strict=True
    ):
        warn_of_range(fit, rows, change, [kri])
        found = effect(change)
        size = _size_of_shift(fit, rows, kri, change)
        if len(identity) < len(rows):
            size = size[:1] if size.dtype == object else size.mean(keepdims=True)
        bar = material_share * found["var"] if material is None else material
        columns: dict[str, Any] = {
            "kri": kri,
            "shift": size,
            **found,
        }
        columns |= {"p_value": p_value, "p_adjusted": p_adjusted}
        columns["material"] = (np.abs(found["change"]) >= bar) & (found["change"] != 0)
        tables.append(beside(identity, columns))
    table = pd.concat(tables)
    table["rank"] = (
        table["change"]
        .abs()
        .groupby(level=0)
        .rank(method="first", ascending=False)
        .to_numpy(dtype=int)
    )
    return table.sort_index(kind="stable", ignore_index=True)


def stress(
    source: Any,
    shifts: Mapping[str, Any],
    *,
    period: Any = None,
    at: Any = None,
    level: float = 0.999,
    confidence: float = 0.95,
) -> pd.DataFrame:
    """The change in each unit's VaR when several KRIs move together.

    `shifts` maps each KRI to its `Shift`. The other arguments and the money columns are those of
    `sensitivity`.
    """
    fit = split_source(source)[0]
    rows = rows_for(fit, period, at)
    change = change_of(fit, as_shifts(shifts))
    warn_of_range(fit, rows, change, list(shifts))
    return beside(identity_of(fit, rows), effect_of(source, rows, change, level, confidence))
