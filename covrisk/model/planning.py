"""Rows of covariates to `Cells`: their design rows, per-loss values and body."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.errors import CovriskError
from covrisk.model.binning import matching_moments, nearest_means
from covrisk.model.cells import Cells
from covrisk.tables.labels import distinct_rows

if TYPE_CHECKING:
    from covrisk.model.fit import LossFit

Change = Callable[[pd.DataFrame], pd.DataFrame]
#: Per-loss KRI values beyond this many are thinned. Work that needs only ratios asks for fewer.
MIXED_VALUES = 400
#: Ground-up capital is refused if it implies more losses than this for each one recorded.
_MOST_UNSEEN = 1e5


def plan(
    fit: "LossFit",
    rows: pd.DataFrame,
    *,
    body: bool = True,
    ground_up: bool = False,
    change: Change | None = None,
    most_values: int = MIXED_VALUES,
) -> list[Cells]:
    """Prepare conformed rows for evaluation, in groups of one unit and regime.

    With `change`, each group's `after` has the changed covariates, per-loss ones included.
    """
    regimes = fit._regimes
    rows, nearest = regimes.filled(rows), regimes.nearest_cells(rows)
    mixed = [name for name in fit._per_loss if name not in rows]
    regime = regimes.of_cells[nearest]
    body = body and bool(fit._bodies)
    key = regime if body or regimes.per_loss in mixed else fit.data._unit_of(rows)
    own = [np.flatnonzero(key == value) for value in np.unique(key)]
    spread = rows.iloc[np.concatenate(own)]
    weights = [np.ones(1)] * len(own)
    if mixed:
        found = [
            _observed_values(fit, rows.iloc[at[:1]], nearest[at[0]], mixed, most_values, change)
            for at in own
        ]
        spread = pd.concat(
            [_cross(rows.iloc[at], values) for at, (values, _) in zip(own, found, strict=True)]
        )
        weights = [shares for _, shares in found]

    def groups(rows: pd.DataFrame, spread: pd.DataFrame) -> list[Cells]:
        counts = fit.frequency._rows(rows)
        sizes = fit.severity._rows(spread)
        thresholds = fit.severity._thresholds.at(spread)
        made = []
        start = 0
        for at, shares in zip(own, weights, strict=True):
            part = slice(start, start := start + at.size * shares.size)
            design = counts.take(at), sizes.take(part), thresholds[part].reshape(at.size, -1)
            made.append(
                Cells(
                    fit,
                    at,
                    *design,
                    shares,
                    fit._bodies.get(regime[at[0]]) if body else None,
                    ground_up,
                )
            )
        return made

    before = groups(rows, spread)
    if ground_up:
        _check_ground_up(fit, before)
    if change is None:
        return before
    return [
        replace(cells, after=after)
        for cells, after in zip(before, groups(change(rows), change(spread)), strict=True)
    ]


def _cross(rows: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
    """Every row with every set of per-loss values."""
    repeated = rows.iloc[np.repeat(np.arange(len(rows)), len(values))]
    tiled = np.tile(np.arange(len(values)), len(rows))
    return repeated.assign(**{name: column.array.take(tiled) for name, column in values.items()})


def _observed_values(
    fit: "LossFit", row: pd.DataFrame, cell: int, names: list[str], most: int, change: Change | None
) -> tuple[pd.DataFrame, Array]:
    """The values of per-loss KRIs among a unit's fitted losses, and the share of each."""
    losses, regimes = fit._internal, fit._regimes
    chosen = np.ones(len(losses), dtype=bool)
    narrowings = [fit._internal_units == fit.data._unit_of(row)[0]]
    if regimes.per_loss in names:
        cells = fit.data._cell[fit.data.losses.index.get_indexer(losses.index)]
        narrowings.insert(0, regimes.era[cells] == regimes.era[cell])
    for narrower in narrowings:
        chosen = chosen & narrower if (chosen & narrower).any() else chosen
    values = losses.loc[chosen, names]
    group = distinct_rows(
        [pd.factorize(column, sort=True)[0] for _, column in values.items()], len(values)
    )
    counts = np.bincount(group)
    values = values.iloc[np.unique(group, return_index=True)[1]]
    if len(values) <= most:
        return values, counts / counts.sum()
    spread = _cross(row, values)
    effects = _effects(fit, spread)
    if change is not None:
        effects = np.vstack([effects, _effects(fit, change(spread)) - effects])
    thin = matching_moments if most >= MIXED_VALUES else nearest_means
    kept, totals = thin(effects, counts, most)
    return values.iloc[kept], totals / totals.sum()


def _effects(fit: "LossFit", rows: pd.DataFrame) -> Array:
    eta = fit.severity._rows(rows).eta(fit.severity._solution.coef)
    return np.array([*eta, np.log1p(fit.severity._thresholds.at(rows))])


def _check_ground_up(fit: "LossFit", groups: list[Cells]) -> None:
    most = max(
        float(np.max(cells.annual().frequency.mean / cells.rate(cells.fitted())))
        for cells in groups
    )
    if most > _MOST_UNSEEN or not fit.severity.converged:
        raise CovriskError(
            f"The severity ({fit.severity.status}) implies up to {most:.3g} losses for each one "
            f"recorded, so ground-up capital would mean nothing. Use recorded losses, or another "
            f"family."
        )
