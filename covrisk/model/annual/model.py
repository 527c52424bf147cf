"""Design rows to annual-loss distributions, at the fitted coefficients or any others."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from covrisk.arrays import Array
from covrisk.capital.compound import Compound
from covrisk.distributions.counts import NegativeBinomial
from covrisk.distributions.mixture import Averaged, Mixture
from covrisk.model.adapters import CountModel
from covrisk.model.annual.body import Body
from covrisk.model.annual.predictors import Predictors
from covrisk.regression.problem import Rows
from covrisk.regression.sizes import SizeEstimate

#: Logs are capped here, so that their exponentials stay finite.
_LARGEST_LOG = 600.0


@dataclass(frozen=True)
class AnnualModel:
    """Some rows of one unit, which lie at `positions` among the rows that were asked for.

    A row's losses mix the values of any per-loss KRIs in the shares `weights`, so `severity_rows`
    and `thresholds` have an entry for each row and value. `after` holds the same rows with
    changed covariates.
    """

    frequency: CountModel
    severity: SizeEstimate
    per_year: int
    positions: Array
    count_rows: Rows
    severity_rows: Rows
    thresholds: Array
    weights: Array
    body: Body | None
    ground_up: bool
    after: "Self | None" = None

    def __len__(self) -> int:
        return self.positions.size

    def take(self, index: slice | list[int]) -> Self:
        """Some of the rows."""
        spread = np.arange(self.thresholds.size).reshape(self.thresholds.shape)[index].ravel()
        return replace(
            self,
            positions=self.positions[index],
            count_rows=self.count_rows.take(np.arange(len(self))[index]),
            severity_rows=self.severity_rows.take(spread),
            thresholds=self.thresholds[index],
            after=self.after.take(index) if self.after else None,
        )

    def predictors(self, count_coef: Array, severity_coef: Array) -> Predictors:
        """The predictors at some coefficients, whose leading axes carry over."""
        leading = count_coef.shape[:-1]
        log_rate, *log_size = self.count_rows.eta(count_coef)
        ratio = self.body.offset + count_coef @ self.body.slope if self.body else np.zeros(leading)
        shape = (*leading, *self.thresholds.shape)
        return Predictors(
            log_rate,
            log_size[0] if log_size else None,
            np.broadcast_to(np.asarray(ratio)[..., None], log_rate.shape),
            [eta.reshape(shape) for eta in self.severity_rows.eta(severity_coef)],
        )

    def fitted(self) -> Predictors:
        """The predictors at the fitted coefficients."""
        return self.predictors(self.frequency.solution.coef, self.severity.solution.coef)

    def annual(self, predictors: Predictors | None = None) -> Compound:
        """A year's loss, by default at the fitted coefficients."""
        predictors = predictors or self.fitted()
        counts = self.frequency.parameters(predictors.counts)
        mean = counts["mean"] * self.per_year
        size = counts.get("size", np.inf) * self.per_year
        eta, threshold, weights = predictors.severity, self.thresholds, self.weights
        mixed = weights.size > 1
        if not mixed:
            eta, threshold = [values[..., 0] for values in eta], threshold[..., 0]
        severity = self.severity.distribution(eta, threshold, self.ground_up)
        if self.ground_up:
            per_recorded = np.exp(np.minimum(-severity.logsf(threshold), _LARGEST_LOG))
            per_recorded = per_recorded * weights if mixed else per_recorded[..., None]
            mean = mean * per_recorded.sum(axis=-1)
            weights = per_recorded / per_recorded.sum(axis=-1, keepdims=True)
        if mixed:
            severity = Averaged(severity, weights)
        if self.body:
            ratio = np.exp(np.minimum(predictors.log_body, _LARGEST_LOG))
            shares = [ratio / (1 + ratio), 1 / (1 + ratio)]
            severity = Mixture([self.body.amounts, severity], shares)
            mean = mean * (1 + ratio)
        return Compound(NegativeBinomial(mean, size), severity)

    def period(self, observed: Array) -> Compound:
        """The loss over one period, of which the share `observed` is observed."""
        year = self.annual()
        counts = NegativeBinomial(
            year.frequency.mean * observed / self.per_year, year.frequency.size / self.per_year
        )
        return Compound(counts, year.severity)

    def between(self) -> tuple[Self, Self, Self, Self]:
        """Steps toward `after`: neither half moved, only the counts, only the severity, both."""
        after = self.after or self
        counts_moved = replace(self, count_rows=after.count_rows)
        return self, counts_moved, replace(after, count_rows=self.count_rows), after

    def rate(self, predictors: Predictors | None = None) -> Array:
        """The expected number of losses above the threshold in a year."""
        return np.exp((predictors or self.fitted()).log_rate) * self.per_year

    def parameters(self, predictors: Predictors | None = None) -> dict[str, Array]:
        """The `rate`, and the severity's parameters at the average of each predictor."""
        predictors = predictors or self.fitted()
        averaged = [values @ self.weights for values in predictors.severity]
        reported = self.severity.regression.linked.reported(self.severity.parameters(averaged))
        return {"rate": self.rate(predictors)} | {k: np.asarray(v) for k, v in reported.items()}
