"""From refits to draws of where the true predictors could lie.

A studentised draw is the estimate less one refit's error, rescaled from that refit's standard
error to the main fit's. It is done on each predictor, where errors are close to pivotal, and any
statistic is then computed from the draws. Log VaR itself is a poor pivot: where ξ happens to be
underestimated it hardly depends on ξ, so its standard error is far too small.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from covrisk.arrays import Array, quiet
from covrisk.model.cells import Cells
from covrisk.parallel import stream
from covrisk.regression.problem import Rows
from covrisk.regression.severity import SeverityFit
from covrisk.regression.solver import Status

INTERVALS = ("studentised", "percentile")
#: Per-loss KRI values are binned to this many in replicates, where only ratios to the fit matter.
REPLICATE_VALUES = 32
_MOST_RESCALING = 5.0
#: The draw of a log rate, above the estimate, from a refit that lost all of a unit's losses.
#: Its standard error is infinite, but its signed likelihood root is −√(2n), which gives this.
_NO_LOSSES = np.sqrt(2)
_STEP = 1e-5
#: The random stream of the bodies, after those of the counts and the sizes.
_BODIES = 2


@dataclass(frozen=True)
class Replicates:
    """Coefficients and covariance roots of the counts and of the sizes. Row 0 is the main fit."""

    coefs: tuple[Array, Array]
    roots: tuple[Array, Array]
    seed: int

    def __len__(self) -> int:
        return len(self.coefs[0]) - 1

    @property
    def cells_at_once(self) -> float:
        """How many cells can be worked on together in bounded memory."""
        return 2**21 / sum(coef.size for coef in self.coefs)


@dataclass(frozen=True)
class _Statistic:
    """Values in the fit and each refit, a column a row, and their gradient in the coefficients."""

    values: Array
    gradient: Array

    def reflected(self, root: Array) -> Array:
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


def _count_draws(cells: Cells, base: Cells | None, coef: Array, root: Array) -> list[Array]:
    """The log rate, any log size, and the body's log ratio."""
    rate = _predictor(cells.counts, coef, 0)
    before = _predictor(base.counts, coef, 0) if base else None
    lost = rate.values < rate.values[0] - np.log(100)
    draws = np.where(lost, rate.values[0] + _NO_LOSSES, rate.draws(root, before))
    ratio = np.zeros(draws.shape)
    if body := cells.body:
        shift = body.offset + coef @ body.slope[:, None]
        earlier = (
            _Statistic(before.values + shift, before.gradient + body.slope) if before else None
        )
        ratio = (
            _Statistic(rate.values + shift, rate.gradient + body.slope).draws(root, earlier) - draws
        )
    # The size has no usable standard error near the Poisson limit, so it keeps its refitted value.
    return [draws, *cells.counts.eta(coef)[1:], ratio]


def _in_range(fit: SeverityFit, eta: list[Array]) -> list[Array]:
    """The predictors within their bounds, and within their parameters' natural range."""
    linked = fit._regression.linked
    bounds = fit._regression.problem.bounds
    kept = []
    for i, (name, link) in enumerate(linked.links.items()):
        low, high = bounds.get(i, (-np.inf, np.inf))
        if link.shift is None and linked.family.links[name] != "identity":
            low = max(low, 1e-8 - (linked.family.links[name] == "log1p"))
        kept.append(np.clip(eta[i], np.fmax(low, -650) if link.shift is not None else low, high))
    return kept


def _linearised(
    function: Callable[[list[Array]], Array], eta: list[Array], free: list[int]
) -> tuple[Array, Array]:
    """A function's values, and its slopes in the free predictors along a last axis."""
    values = function(eta)
    nudged = (
        function([e + _STEP * (j == i) for j, e in enumerate(eta)]) if i in free else values
        for i in range(len(eta))
    )
    return values, np.nan_to_num(
        np.stack([(each - values) / _STEP for each in nudged], axis=-1), posinf=0.0, neginf=0.0
    )


def _onto_ridge(
    cells: Cells, base: Cells | None, coef: Array, root: Array, draws: list[Array]
) -> list[Array]:
    """Draws moved back onto the curved ridge of a truncated likelihood, which reflection leaves.

    The data fix the recorded losses' survival function well, so that is studentised too, at one
    point fewer than there are parameters, and each draw takes the least step that matches it.
    """
    fit, threshold = cells.fit.severity, cells.thresholds.ravel()
    free = [i for i, matrix in enumerate(cells.sizes.matrices) if matrix.shape[1]]
    centre = (base or cells).sizes.eta(coef[0])
    marks = fit._distribution(centre, threshold).isf(
        0.5 * 0.2 ** np.arange(len(free) - 1)[:, None]
    )[:, None]
    family, linked = fit.model.family, fit._regression.linked

    def hazards(eta: list[Array]) -> Array:
        parameters = linked.parameters(eta)
        seen = np.where(threshold > family.lowest, family.logsf(threshold, **parameters), 0.0)
        return np.moveaxis(np.log(seen - family.logsf(marks, **parameters)), 0, -1)

    def statistics(of: Cells) -> list[_Statistic]:
        values, slopes = _linearised(hazards, of.sizes.eta(coef), free)
        return [
            _Statistic(values[..., k], of.sizes.chain(list(np.moveaxis(slopes[..., k, :], -1, 0))))
            for k in range(len(marks))
        ]

    earlier: list[_Statistic | None] = [*statistics(base)] if base else [None] * len(marks)
    target = np.stack(
        [own.draws(root, before) for own, before in zip(statistics(cells), earlier, strict=True)],
        axis=-1,
    )
    for _ in range(12):
        values, slopes = _linearised(hazards, draws, free)
        gap = np.nan_to_num(target - values, nan=1.0)
        if np.abs(gap).max() < 1e-4:
            break
        gram = slopes @ np.swapaxes(slopes, -1, -2) + 1e-10 * np.eye(len(marks))
        weights = np.clip(gap, -1, 1)[..., None]
        step = (
            slopes * (weights / gram if len(marks) == 1 else np.linalg.solve(gram, weights))
        ).sum(axis=-2)
        draws = _in_range(fit, [eta + step[..., i] for i, eta in enumerate(draws)])
    # Where no such distribution exists, the refit itself is the draw.
    missed = ~(np.abs(target - hazards(draws)).max(axis=-1) < 0.05)
    return [
        np.where(missed, refit, eta)
        for refit, eta in zip(cells.sizes.eta(coef), draws, strict=True)
    ]


def _size_draws(cells: Cells, base: Cells | None, coef: Array, root: Array) -> list[Array]:
    fit, refits = cells.fit.severity, cells.sizes.eta(coef)
    if fit._solution.status == Status.NO_MAXIMUM:
        return refits
    draws = [
        _predictor(cells.sizes, coef, i).draws(
            root, _predictor(base.sizes, coef, i) if base else None
        )
        for i in range(len(refits))
    ]
    draws = _in_range(fit, draws)
    if (
        fit.model.treatment == "truncated"
        and np.any(cells.thresholds > fit.model.family.lowest)
        and sum(x.size > 0 for x in cells.sizes.matrices) > 1
    ):
        draws = _onto_ridge(cells, base, coef, root, draws)
    # An estimate on its bound has refits on one side only, and reflecting those would hide them.
    centre = (base or cells).sizes.eta(coef[0])
    bound = np.any(
        [distance != 0 for distance in fit._regression.problem.overshoot(centre).values()], axis=0
    )
    chosen = [np.where(bound, refit, eta) for refit, eta in zip(refits, draws, strict=True)]
    return [np.vstack([refit[:1], eta[1:]]) for refit, eta in zip(refits, chosen, strict=True)]


def draw_predictors(
    cells: Cells, replicates: Replicates, interval: str, base: Cells | None = None
) -> list[Array]:
    """Predictors as `Cells.predictors` gives them: the fit's first, then a draw for each refit.

    `base` holds the same cells before a change of covariates, whose draws these are paired with.
    """
    if interval == "percentile":
        eta = cells.predictors(*replicates.coefs)
    else:
        with quiet():
            counts = _count_draws(cells, base, replicates.coefs[0], replicates.roots[0])
            sizes = _size_draws(cells, base, replicates.coefs[1], replicates.roots[1])
        eta = [values[..., None] for values in counts]
        eta += [values.reshape(-1, *cells.thresholds.shape) for values in sizes]
    if cells.body:
        # The body is not refitted, so its own sampling error is added here.
        noise = stream(replicates.seed, _BODIES, cells.body.regime).standard_normal(len(replicates))
        split = len(cells.counts.matrices)
        eta[split] = eta[split] + cells.body.error * np.append(0.0, noise)[:, None, None]
    return eta
