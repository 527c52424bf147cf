"""Rows of covariates to annual-loss distributions, at the fitted coefficients or any others."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.capital.compound import Compound
from covrisk.distributions.counts import NegativeBinomial
from covrisk.distributions.mixture import Averaged, Mixture
from covrisk.errors import CovriskError
from covrisk.model.body import Body
from covrisk.regression.binding import distinct_rows
from covrisk.regression.problem import Rows

if TYPE_CHECKING:
    from covrisk.model.fit import LossFit

#: Per-loss KRI values beyond this many are binned by their effect on the predictors.
MIXED_VALUES = 400
#: Ground-up capital is refused if it implies more losses than this for each one recorded.
_MOST_UNSEEN = 1e5


@dataclass(frozen=True)
class Cells:
    """Rows of one unit. With per-loss KRIs, `sizes` has one row for each of them and each weight.

    Predictors come as a list: those of the counts, the body's log ratio, then the severity's.
    """

    fit: "LossFit"
    positions: Array
    counts: Rows
    sizes: Rows
    thresholds: Array
    weights: Array
    body: Body | None
    ground_up: bool

    def __len__(self) -> int:
        return self.positions.size

    def take(self, index: Any) -> "Cells":
        """Some of the rows."""
        spread = np.arange(self.thresholds.size).reshape(self.thresholds.shape)[index].ravel()
        counts, sizes = self.counts.take(index), self.sizes.take(spread)
        return replace(
            self,
            positions=self.positions[index],
            counts=counts,
            sizes=sizes,
            thresholds=self.thresholds[index],
        )

    def predictors(self, count_coef: Array, size_coef: Array) -> list[Array]:
        """Predictors with the coefficients' leading axes, then the rows, then the mixed values."""
        leading = count_coef.shape[:-1]
        counts = [eta[..., None] for eta in self.counts.eta(count_coef)]
        ratio = self.body.offset + count_coef @ self.body.slope if self.body else np.zeros(leading)
        sizes = [eta.reshape(*leading, *self.thresholds.shape) for eta in self.sizes.eta(size_coef)]
        return [
            *counts,
            np.broadcast_to(np.asarray(ratio)[..., None, None], counts[0].shape),
            *sizes,
        ]

    def fitted(self) -> list[Array]:
        """The predictors at the fitted coefficients."""
        return self.predictors(self.fit.frequency._solution.coef, self.fit.severity._solution.coef)

    def annual(self, eta: list[Array] | None = None, rows: Any = slice(None)) -> Compound:
        """A year's loss. `rows` says which rows the last axis but one of `eta` holds."""
        eta, split = self.fitted() if eta is None else eta, len(self.counts.matrices)
        per_year, threshold = self.fit.data._calendar.per_year, self.thresholds[rows]
        counts = self.fit.frequency._parameters([values[..., 0] for values in eta[:split]])
        mean, size = counts["mean"] * per_year, counts.get("size", np.inf) * per_year
        sizes, weights = eta[split + 1 :], self.weights
        if weights.size == 1:
            sizes, threshold = [values[..., 0] for values in sizes], threshold[..., 0]
        severity = self.fit.severity._distribution(sizes, threshold, self.ground_up)
        if self.ground_up:
            each = np.exp(np.minimum(-severity.logsf(threshold), 600.0))
            each = each[..., None] if weights.size == 1 else each * weights
            mean, weights = mean * each.sum(axis=-1), each / each.sum(axis=-1, keepdims=True)
        if self.weights.size > 1:
            severity = Averaged(severity, weights)
        if self.body:
            ratio = np.exp(np.minimum(eta[split][..., 0], 600.0))
            severity = Mixture(
                [self.body.amounts, severity], [ratio / (1 + ratio), 1 / (1 + ratio)]
            )
            mean = mean * (1 + ratio)
        return Compound(NegativeBinomial(mean, size), severity)

    def period(self, observed: Array) -> Compound:
        """The loss over one period, of which the share `observed` is observed."""
        year, per_year = self.annual(), self.fit.data._calendar.per_year
        counts = NegativeBinomial(
            year.frequency.mean * observed / per_year, year.frequency.size / per_year
        )
        return Compound(counts, year.severity)

    def between(self, after: "Cells") -> tuple["Cells", ...]:
        """Steps toward `after`: neither half moved, only the counts, only the sizes, both."""
        return self, replace(self, counts=after.counts), replace(after, counts=self.counts), after

    def rate(self, eta: list[Array]) -> Array:
        """The expected number of losses above the threshold in a year."""
        return np.exp(eta[0][..., 0]) * self.fit.data._calendar.per_year


def plan(
    fit: "LossFit",
    rows: pd.DataFrame,
    *,
    body: bool = True,
    ground_up: bool = False,
    change: Any = None,
    most_values: int = MIXED_VALUES,
) -> list[Cells]:
    """Prepare conformed rows for evaluation, unit by unit.

    `change(frame)` alters the covariates last of all, so that it reaches per-loss KRIs too.
    """
    change = change or (lambda frame: frame)
    units, severity = fit.data._unit_of(rows), fit.severity
    rows = fit._with_thresholds(rows)
    mixed = [name for name in fit._per_loss if name not in rows]
    counts = fit.frequency._rows(change(rows))
    own = [np.flatnonzero(units == unit) for unit in np.unique(units)]
    frames, weights = [], []
    for positions in own:
        values, shares = _observed_values(fit, rows.iloc[positions[:1]], mixed, most_values)
        frames.append(_cross(rows.iloc[positions], values))
        weights.append(shares)
    spread = change(pd.concat(frames))
    sizes, thresholds = severity._rows(spread), severity._thresholds.at(spread)
    groups, start = [], 0
    for positions, shares in zip(own, weights, strict=True):
        part = slice(start, start := start + positions.size * shares.size)
        own_body = fit._bodies.get(int(units[positions[0]])) if body else None
        own_thresholds = thresholds[part].reshape(positions.size, -1)
        groups.append(
            Cells(
                fit,
                positions,
                counts.take(positions),
                sizes.take(part),
                own_thresholds,
                shares,
                own_body,
                ground_up,
            )
        )
    if ground_up:
        _check_ground_up(fit, groups)
    return groups


def _cross(rows: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
    """Every row with every set of per-loss values."""
    if values.empty:
        return rows
    repeated = rows.iloc[np.repeat(np.arange(len(rows)), len(values))]
    tiled = np.tile(np.arange(len(values)), len(rows))
    return repeated.assign(**{name: column.array.take(tiled) for name, column in values.items()})


def _observed_values(
    fit: "LossFit", row: pd.DataFrame, names: list[str], most: int
) -> tuple[pd.DataFrame, Array]:
    """The values of per-loss KRIs among a unit's fitted losses, and the share of each."""
    if not names:
        return pd.DataFrame(), np.ones(1)
    losses = fit._internal
    own = fit._internal_units == fit.data._unit_of(row)[0]
    values = (losses[own] if own.any() else losses)[names]
    group = distinct_rows(
        [pd.factorize(column, sort=True)[0] for _, column in values.items()], len(values)
    )
    counts, values = np.bincount(group), values.iloc[np.unique(group, return_index=True)[1]]
    if len(values) <= most:
        return values, counts / counts.sum()
    spread = _cross(row, values)
    effects = [
        *fit.severity._rows(spread).eta(fit.severity._solution.coef),
        np.log1p(fit.severity._thresholds.at(spread)),
    ]
    scaled = [(e - e.min()) / np.ptp(e) for e in effects if np.ptp(e) > 1e-12] or [
        np.zeros(len(values))
    ]
    bins = max(round(most ** (1 / len(scaled))), 4)
    group = distinct_rows([np.floor(effect * bins) for effect in scaled], len(values))
    totals = np.bincount(group, counts)
    # Each bin is stood for by the observed value nearest its mean.
    distance: Any = sum((e - (np.bincount(group, counts * e) / totals)[group]) ** 2 for e in scaled)
    order = np.lexsort((distance, group))
    return values.iloc[order[np.unique(group[order], return_index=True)[1]]], totals / totals.sum()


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
