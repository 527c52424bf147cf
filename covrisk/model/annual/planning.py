"""Rows of covariates to an `AnnualModel` for each unit: design rows, per-loss values and body."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.data.panel import Panel
from covrisk.errors import CovriskError
from covrisk.model.adapters import CountModel
from covrisk.model.annual.binning import matching_moments, nearest_means
from covrisk.model.annual.body import Body, find_bodies
from covrisk.model.annual.model import AnnualModel
from covrisk.model.annual.regimes import Regimes
from covrisk.model.scope import Change, Scope
from covrisk.regression.problem import Rows
from covrisk.regression.sizes import SizeEstimate
from covrisk.tables.labels import distinct_rows

#: Per-loss KRI values beyond this many are thinned.
MIXED_VALUES = 400
#: Work that needs only ratios to the fit, as replicates do, thins them to this many.
ROUGH_VALUES = 32
#: Ground-up capital is refused if it implies more losses than this for each one recorded.
_MOST_UNSEEN = 1e5


@dataclass(frozen=True, eq=False)
class Planner:
    """The two fitted halves, and what joining them takes. `above` marks the tail's losses."""

    scope: Scope
    frequency: CountModel
    severity: SizeEstimate
    above: Array
    has_body: bool

    @property
    def data(self) -> Panel:
        """The data that were fitted."""
        return self.scope.data

    @cached_property
    def regimes(self) -> Regimes:
        """The stretches of each unit that share a threshold."""
        return Regimes(self.data, self.severity.thresholds)

    @cached_property
    def expected(self) -> tuple[Rows, Array, float]:
        """The cells' count design, their fitted counts, and the negative binomial size."""
        rows = self.frequency.rows(self.data.cells)
        found = self.frequency.parameters(rows.eta(self.frequency.solution.coef))
        return rows, found["mean"] * self.data.observed, float(np.max(found.get("size", np.inf)))

    @cached_property
    def bodies(self) -> dict[int, Body]:
        """The body of each regime that has one."""
        data, below = self.data, ~self.above
        if not self.has_body or not below.any():
            return {}
        rows, expected, size = self.expected
        regimes = self.regimes.of_cells
        amounts = data.losses[data.amount].to_numpy()[below]
        of_losses = regimes[data.cell_of_loss[below]]
        coef = self.frequency.solution.coef
        return find_bodies(amounts, of_losses, regimes, rows, expected, coef, size)

    def plan(
        self,
        rows: pd.DataFrame,
        *,
        body: bool = True,
        ground_up: bool = False,
        change: Change | None = None,
        most_values: int = MIXED_VALUES,
    ) -> list[AnnualModel]:
        """Prepare conformed rows for evaluation, in groups of one unit and regime.

        With `change`, each group's `after` has the changed covariates, per-loss ones included.
        """
        regimes = self.regimes
        rows, nearest = regimes.filled(rows), regimes.nearest_cells(rows)
        mixed = [name for name in self.scope.per_loss if name not in rows]
        regime = regimes.of_cells[nearest]
        bodies = self.bodies if body else {}
        key = regime if bodies or regimes.per_loss in mixed else self.data.unit_of(rows)
        groups = [np.flatnonzero(key == value) for value in np.unique(key)]

        spread = rows.iloc[np.concatenate(groups)]
        weights: list[Array] = [np.ones(1)] * len(groups)
        if mixed:
            found = [
                self._observed_values(rows.iloc[at[:1]], nearest[at[0]], mixed, most_values, change)
                for at in groups
            ]
            crossed = zip(groups, found, strict=True)
            spread = pd.concat([_cross(rows.iloc[at], values) for at, (values, _) in crossed])
            weights = [shares for _, shares in found]

        def models(rows: pd.DataFrame, spread: pd.DataFrame) -> list[AnnualModel]:
            count_rows, severity_rows = self.frequency.rows(rows), self.severity.rows(spread)
            thresholds = self.severity.thresholds.at(spread)
            made, start = [], 0
            for at, shares in zip(groups, weights, strict=True):
                part = slice(start, start + at.size * shares.size)
                start = part.stop
                model = AnnualModel(
                    self.frequency,
                    self.severity,
                    self.data.calendar.per_year,
                    at,
                    count_rows.take(at),
                    severity_rows.take(part),
                    thresholds[part].reshape(at.size, -1),
                    shares,
                    bodies.get(regime[at[0]]),
                    ground_up,
                )
                made.append(model)
            return made

        before = models(rows, spread)
        if ground_up:
            self._check_ground_up(before)
        if change is None:
            return before
        after = models(change(rows), change(spread))
        return [replace(one, after=moved) for one, moved in zip(before, after, strict=True)]

    def _observed_values(
        self, row: pd.DataFrame, cell: int, names: list[str], most: int, change: Change | None
    ) -> tuple[pd.DataFrame, Array]:
        """The values of per-loss KRIs among a unit's fitted losses, and the share of each."""
        losses, regimes, data = self.scope.losses, self.regimes, self.data
        chosen: Array = np.ones(len(losses), dtype=bool)
        narrowings = [self.scope.loss_units == data.unit_of(row)[0]]
        if regimes.per_loss in names:
            cells = data.cell_of_loss[data.losses.index.get_indexer(losses.index)]
            narrowings.insert(0, regimes.era[cells] == regimes.era[cell])
        # A unit with no loss of its own borrows the values of the others.
        for narrower in narrowings:
            if (chosen & narrower).any():
                chosen = chosen & narrower
        values = losses.loc[chosen, names]
        codes = [pd.factorize(column, sort=True)[0] for _, column in values.items()]
        group = distinct_rows(codes, len(values))
        counts = np.bincount(group)
        values = values.iloc[np.unique(group, return_index=True)[1]]
        if len(values) <= most:
            return values, counts / counts.sum()
        spread = _cross(row, values)
        effects = self._effects(spread)
        if change is not None:
            effects = np.vstack([effects, self._effects(change(spread)) - effects])
        thin = matching_moments if most >= MIXED_VALUES else nearest_means
        kept, totals = thin(effects, counts, most)
        return values.iloc[kept], totals / totals.sum()

    def _effects(self, rows: pd.DataFrame) -> Array:
        eta = self.severity.rows(rows).eta(self.severity.solution.coef)
        return np.array([*eta, np.log1p(self.severity.thresholds.at(rows))])

    def _check_ground_up(self, models: list[AnnualModel]) -> None:
        most = max(float(np.max(model.annual().frequency.mean / model.rate())) for model in models)
        if most > _MOST_UNSEEN or not self.severity.converged:
            raise CovriskError(
                f"The severity ({self.severity.status}) implies up to {most:.3g} losses for each "
                "one recorded, so ground-up capital would mean nothing. Use recorded losses, or "
                "another family."
            )


def _cross(rows: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
    """Every row with every set of per-loss values."""
    repeated = rows.iloc[np.repeat(np.arange(len(rows)), len(values))]
    tiled = np.tile(np.arange(len(values)), len(rows))
    return repeated.assign(**{name: values[name].array.take(tiled) for name in values.columns})
