"""`Cells`: design rows to annual-loss distributions, at the fitted coefficients or any others."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from covrisk.arrays import Array
from covrisk.capital.compound import Compound
from covrisk.distributions.counts import NegativeBinomial
from covrisk.distributions.mixture import Averaged, Mixture
from covrisk.model.body import Body
from covrisk.regression.problem import Rows

if TYPE_CHECKING:
    from covrisk.model.fit import LossFit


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
    after: "Cells | None" = None

    def __len__(self) -> int:
        return self.positions.size

    def take(self, index: Any) -> "Cells":
        """Some of the rows."""
        spread = np.arange(self.thresholds.size).reshape(self.thresholds.shape)[index].ravel()
        counts = self.counts.take(index)
        sizes = self.sizes.take(spread)
        return replace(
            self,
            positions=self.positions[index],
            counts=counts,
            sizes=sizes,
            thresholds=self.thresholds[index],
            after=self.after.take(index) if self.after else None,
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
        eta = self.fitted() if eta is None else eta
        split = len(self.counts.matrices)
        per_year = self.fit.data._calendar.per_year
        threshold = self.thresholds[rows]
        counts = self.fit.frequency._parameters([values[..., 0] for values in eta[:split]])
        mean = counts["mean"] * per_year
        size = counts.get("size", np.inf) * per_year
        sizes, weights = eta[split + 1 :], self.weights
        if weights.size == 1:
            sizes = [values[..., 0] for values in sizes]
            threshold = threshold[..., 0]
        severity = self.fit.severity._distribution(sizes, threshold, self.ground_up)
        if self.ground_up:
            each = np.exp(np.minimum(-severity.logsf(threshold), 600.0))
            each = each[..., None] if weights.size == 1 else each * weights
            mean = mean * each.sum(axis=-1)
            weights = each / each.sum(axis=-1, keepdims=True)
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
        year = self.annual()
        per_year = self.fit.data._calendar.per_year
        counts = NegativeBinomial(
            year.frequency.mean * observed / per_year, year.frequency.size / per_year
        )
        return Compound(counts, year.severity)

    def between(self) -> tuple["Cells", ...]:
        """Steps toward `after`: neither half moved, only the counts, only the sizes, both."""
        after = self.after or self
        return self, replace(self, counts=after.counts), replace(after, counts=self.counts), after

    def rate(self, eta: list[Array]) -> Array:
        """The expected number of losses above the threshold in a year."""
        return np.exp(eta[0][..., 0]) * self.fit.data._calendar.per_year
