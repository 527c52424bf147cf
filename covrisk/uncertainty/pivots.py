"""From refits to draws of where the true predictors could lie.

A studentised draw is the estimate less one refit's error, rescaled from that refit's standard
error to the main fit's. It is done on each predictor, where errors are close to pivotal, and any
statistic is then computed from the draws. Log VaR itself is a poor pivot: where ξ happens to be
underestimated it hardly depends on ξ, so its standard error is far too small.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from covrisk.arrays import Array, quiet, slopes
from covrisk.model.annual.model import AnnualModel
from covrisk.model.annual.predictors import Predictors
from covrisk.parallel import stream
from covrisk.regression.problem import Rows
from covrisk.regression.sizes import SizeEstimate
from covrisk.regression.solver import Status
from covrisk.uncertainty.refits import BODIES

INTERVALS = ("studentised", "percentile")
#: A refit at a bound can have almost no standard error, which must not blow up its draw.
_MOST_RESCALING = 5.0
#: A refit whose log rate falls this far has lost all of a unit's losses.
_RATE_LOST = np.log(100)
#: The draw of a log rate, above the estimate, from such a refit. Its standard error is infinite,
#: but its signed likelihood root is −√(2n), which gives this.
_NO_LOSSES = np.sqrt(2)
#: Logs stay above this, and parameters this far inside their range, so that neither reaches zero.
_SMALLEST_LOG, _INSIDE = -650, 1e-8
#: Steps back to the ridge end within the first gap in log hazard, and have failed past the second.
_RIDGE_STEPS, _ON_RIDGE, _OFF_RIDGE = 12, 1e-4, 0.05
_STEP = 1e-5


@dataclass(frozen=True)
class Refitted:
    """One half's coefficients and covariance roots. Row 0 is the main fit."""

    coef: Array
    root: Array


@dataclass(frozen=True)
class Replicates:
    """The refits of both halves."""

    counts: Refitted
    severity: Refitted
    seed: int

    def __len__(self) -> int:
        return len(self.counts.coef) - 1

    @property
    def cells_at_once(self) -> float:
        """How many cells can be worked on together in bounded memory."""
        return 2**21 / (self.counts.coef.size + self.severity.coef.size)


@dataclass(frozen=True)
class _Statistic:
    """Values in the fit and each refit, a column a row, and their gradient in the coefficients."""

    values: Array
    gradient: Array

    def reflected(self, root: Array) -> Array:
        """Each refit's error with its sign turned, rescaled to the main fit's standard error."""
        spread = self.gradient.astype(root.dtype) @ root
        error = np.sqrt(np.einsum("rnp,rnp->rn", spread, spread))
        scale = np.minimum(np.nan_to_num(error[0] / error, nan=1.0), _MOST_RESCALING)
        return self.values[0] - scale * (self.values - self.values[0])

    def draws(self, root: Array, base: "_Statistic | None") -> Array:
        """With `base`, its draws plus those of the difference, so that the two stay paired."""
        if base is None:
            return self.reflected(root)
        difference = _Statistic(self.values - base.values, self.gradient - base.gradient)
        return base.reflected(root) + difference.reflected(root)


def _predictor(rows: Rows, coef: Array, position: int) -> _Statistic:
    matrix, block = rows.matrices[position], rows.blocks[position]
    gradient = np.zeros((len(matrix), coef.shape[1]))
    gradient[:, block] = matrix
    return _Statistic(coef @ gradient.T + rows.offsets[position], gradient)


def _count_draws(
    model: AnnualModel, base: AnnualModel | None, coef: Array, root: Array
) -> tuple[Array, Array]:
    """The log rate and the body's log ratio."""
    rate = _predictor(model.count_rows, coef, 0)
    before = _predictor(base.count_rows, coef, 0) if base else None
    lost = rate.values < rate.values[0] - _RATE_LOST
    draws = np.where(lost, rate.values[0] + _NO_LOSSES, rate.draws(root, before))
    body = model.body
    if body is None:
        return draws, np.zeros(draws.shape)

    # The body's own count is the pivot, since its ratio moves against the tail's count.
    def of_body(tail: _Statistic) -> _Statistic:
        shift = body.offset + coef @ body.slope[:, None]
        return _Statistic(tail.values + shift, tail.gradient + body.slope)

    return draws, of_body(rate).draws(root, of_body(before) if before else None) - draws


def _in_range(fit: SizeEstimate, eta: list[Array]) -> list[Array]:
    """The predictors within their bounds, and within their parameters' natural range."""
    linked, bounds = fit.regression.linked, fit.regression.problem.bounds
    kept = []
    for i, (name, link) in enumerate(linked.links.items()):
        low, high = bounds.get(i, (-np.inf, np.inf))
        natural = linked.family.links[name]
        if link.shift is not None:
            low = np.fmax(low, _SMALLEST_LOG)
        elif natural != "identity":  # an identity link does not keep the parameter in range
            low = max(low, _INSIDE - 1 if natural == "log1p" else _INSIDE)
        kept.append(np.clip(eta[i], low, high))
    return kept


def _linearised(
    function: Callable[[list[Array]], Array], eta: list[Array], free: list[int]
) -> tuple[Array, Array]:
    """A function's values, and its slopes in the free predictors along a last axis."""
    found = np.stack(slopes(function, eta, _STEP, only=free), axis=-1)
    return function(eta), np.nan_to_num(found, posinf=0.0, neginf=0.0)


def _onto_ridge(
    model: AnnualModel, base: AnnualModel | None, coef: Array, root: Array, draws: list[Array]
) -> list[Array]:
    """Draws moved back onto the curved ridge of a truncated likelihood, which reflection leaves.

    The data fix the recorded losses' survival function well, so that is studentised too, at one
    point fewer than there are parameters, and each draw takes the least step that matches it.
    """
    fit, threshold = model.severity, model.thresholds.ravel()
    family, linked = fit.model.family, fit.regression.linked
    free = [i for i, matrix in enumerate(model.severity_rows.matrices) if matrix.shape[1]]
    centre = fit.distribution((base or model).severity_rows.eta(coef[0]), threshold)
    # The median, and with three parameters the 90th percentile too.
    marks = np.asarray(centre.isf(0.5 * 0.2 ** np.arange(len(free) - 1)[:, None]))[:, None]

    def log_hazards(eta: list[Array]) -> Array:
        parameters = linked.parameters(eta)
        seen = np.where(threshold > family.lowest, family.logsf(threshold, **parameters), 0.0)
        return np.moveaxis(np.log(seen - family.logsf(marks, **parameters)), 0, -1)

    def at_marks(rows: Rows) -> list[_Statistic]:
        values, found = _linearised(log_hazards, rows.eta(coef), free)
        return [
            _Statistic(values[..., k], rows.chain(list(np.moveaxis(found[..., k, :], -1, 0))))
            for k in range(len(marks))
        ]

    earlier = at_marks(base.severity_rows) if base else [None] * len(marks)
    paired = zip(at_marks(model.severity_rows), earlier, strict=True)
    target = np.stack([own.draws(root, before) for own, before in paired], axis=-1)
    for _ in range(_RIDGE_STEPS):
        values, found = _linearised(log_hazards, draws, free)
        gap = np.nan_to_num(target - values, nan=1.0)
        if np.abs(gap).max() < _ON_RIDGE:
            break
        step = _least_step(found, np.clip(gap, -1, 1))
        draws = _in_range(fit, [eta + step[..., i] for i, eta in enumerate(draws)])
    # Where no such distribution exists, the refit itself is the draw.
    missed = ~(np.abs(target - log_hazards(draws)).max(axis=-1) < _OFF_RIDGE)
    refits = model.severity_rows.eta(coef)
    return [np.where(missed, refit, eta) for refit, eta in zip(refits, draws, strict=True)]


def _least_step(jacobian: Array, gap: Array) -> Array:
    """The shortest step in the predictors that closes `gap`, to first order."""
    marks = gap.shape[-1]
    gram = jacobian @ np.swapaxes(jacobian, -1, -2) + 1e-10 * np.eye(marks)
    weights = gap[..., None] / gram if marks == 1 else np.linalg.solve(gram, gap[..., None])
    return (jacobian * weights).sum(axis=-2)


def _severity_draws(
    model: AnnualModel, base: AnnualModel | None, coef: Array, root: Array
) -> list[Array]:
    fit, rows = model.severity, model.severity_rows
    refits = rows.eta(coef)
    if fit.solution.status == Status.NO_MAXIMUM:
        return refits
    draws = []
    for i in range(len(refits)):
        before = _predictor(base.severity_rows, coef, i) if base else None
        draws.append(_predictor(rows, coef, i).draws(root, before))
    draws = _in_range(fit, draws)
    truncated = fit.treatment.truncates and np.any(model.thresholds > fit.model.family.lowest)
    if truncated and sum(x.size > 0 for x in rows.matrices) > 1:
        draws = _onto_ridge(model, base, coef, root, draws)
    # An estimate on its bound has refits on one side only, and reflecting those would hide them.
    beyond = fit.regression.problem.overshoot((base or model).severity_rows.eta(coef[0]))
    bound = np.any([distance != 0 for distance in beyond.values()], axis=0)
    chosen = [np.where(bound, refit, eta) for refit, eta in zip(refits, draws, strict=True)]
    return [np.vstack([refit[:1], eta[1:]]) for refit, eta in zip(refits, chosen, strict=True)]


def draw_predictors(
    model: AnnualModel, replicates: Replicates, interval: str, base: AnnualModel | None = None
) -> Predictors:
    """The fit's predictors and then a draw for each refit, along a first axis.

    `base` holds the same rows before a change of covariates, whose draws these are paired with.
    """
    counts, sizes = replicates.counts, replicates.severity
    drawn = model.predictors(counts.coef, sizes.coef)
    if interval == "studentised":
        with quiet():
            log_rate, log_body = _count_draws(model, base, counts.coef, counts.root)
            eta = _severity_draws(model, base, sizes.coef, sizes.root)
        # The size has no usable standard error near the Poisson limit, so it keeps its refits.
        severity = [values.reshape(-1, *model.thresholds.shape) for values in eta]
        drawn = Predictors(log_rate, drawn.log_size, log_body, severity)
    if model.body:
        # The body is not refitted, so its own sampling error is added here.
        noise = stream(replicates.seed, BODIES, model.body.regime).standard_normal(len(replicates))
        error = model.body.error * np.append(0.0, noise)[:, None]
        drawn = replace(drawn, log_body=drawn.log_body + error)
    return drawn
