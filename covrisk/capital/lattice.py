"""Annual loss on a grid that adapts until the answer stops changing: by FFT or by recursion."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from covrisk.arrays import Array, chunks, quiet
from covrisk.distributions.base import Distribution
from covrisk.distributions.counts import Counts
from covrisk.errors import CovriskError, warn

#: Damping across the grid, so that mass beyond its end wraps round at e**−12. That mass is
#: below 1 − level already, and more damping would only amplify rounding.
_TILT = 12.0
_FIRST_POINTS = 512
#: The largest grids. Memory limits the FFT's, and time the recursion's, which is quadratic.
MOST_FFT_POINTS, MOST_RECURSION_POINTS = 2**22, 2**16
#: The relative change from halving the step at which an answer is accepted.
TOLERANCE = 1e-4

#: Maps the cells to work on, their steps and a number of points to the distribution function on
#: that grid and on one of twice the step, each with a row for each cell.
Engine = Callable[[Array, Array, int], tuple[Array, Array]]


def mean_survivals(severity: Distribution, step: Array, points: int) -> tuple[Array, Array]:
    """The average of S over each step, and over each double step.

    Differences of these put each loss on its two nearest points so that its mean is kept.
    """
    limited = severity._lev(np.arange(points + 1.0)[:, None] * step).T
    fine = np.diff(limited, axis=1) / step[:, None]
    return fine, (fine[:, ::2] + fine[:, 1::2]) / 2


def less_one(survival: Array) -> Array:
    """The Fourier transform of the tilted severity, less one."""
    tilt = np.exp(-_TILT * np.linspace(0, 1, survival.shape[1], endpoint=False))
    return fft.rfft(-np.diff(survival, axis=1, prepend=0.0) * tilt, axis=1)


def masses(transform: Array) -> Array:
    """The masses on the grid, from their tilted transform."""
    tilted = fft.irfft(transform, axis=1)
    return tilted * np.exp(_TILT * np.linspace(0, 1, tilted.shape[1], endpoint=False))


def by_fft(counts: Counts, survival: Array) -> Array:
    """The distribution function of annual loss on the grid."""
    return np.cumsum(masses(np.exp(counts._log_pgf(less_one(survival).T).T)), axis=1)


def by_recursion(counts: Counts, survival: Array) -> Array:
    """The same by Panjer's recursion, rescaled as it goes so that nothing underflows."""
    cells, points = survival.shape
    mass = -np.diff(survival, axis=1, prepend=1.0)
    odds = counts.mean / counts.size
    a = (odds / (1 + odds * survival[:, 0]))[:, None]
    b = (counts.mean / (1 + odds * survival[:, 0]))[:, None] - a
    plain = (a * mass)[:, ::-1].copy()
    weighted = (b * mass * np.arange(points))[:, ::-1].copy()
    total = np.zeros((cells, points))
    log_scale = counts._log_pgf(-survival[:, 0])
    total[:, 0] = 1.0
    for k in range(1, points):
        past, window = total[:, :k], slice(points - 1 - k, points - 1)
        total[:, k] = np.vecdot(past, plain[:, window]) + np.vecdot(past, weighted[:, window]) / k
        if total[:, k].max() > 1e200:
            scale = np.maximum(total[:, k], 1.0)
            total = total / scale[:, None]
            log_scale = log_scale + np.log(scale)
    return np.exp(np.log(np.cumsum(total, axis=1)) + log_scale[:, None])


def engine_for(
    counts: Counts, severity: Distribution, compound: Callable[[Counts, Array], Array]
) -> Engine:
    """An engine for flat arrays of counts and severities."""
    shape = counts.batch_shape

    def engine(cells: Array, step: Array, points: int) -> tuple[Array, Array]:
        some = counts._take(shape, cells)
        fine, coarse = mean_survivals(severity._take(shape, cells), step, points)
        return compound(some, fine), compound(some, coarse)

    return engine


def _read(cdf: Array, step: Array, level: Array, at_zero: Array) -> tuple[Array, Array]:
    """The quantile q, infinite if it is off the grid, and E[min(L, q)] − (1 − level) q."""
    rows, reached = np.arange(len(cdf)), cdf >= level[:, None]
    after = reached.argmax(axis=1)
    before = np.where(after > 0, cdf[rows, after - 1], at_zero)
    share = (level - before) / (cdf[rows, after] - before)
    # The value at a point stands for the distribution function half a step further on.
    quantile = step * np.where(after > 0, after - 0.5 + share, share / 2)
    below = np.where(np.arange(cdf.shape[1]) < after[:, None], level[:, None] - cdf, 0.0).sum(
        axis=1
    )
    return np.where(reached.any(axis=1), quantile, np.inf), step * below


@dataclass(frozen=True)
class GridResult:
    """Quantiles, and for each the mean of the loss over the outcomes up to it."""

    quantile: Array
    below: Array


def adapt(
    engine: Engine,
    guess: Array,
    at_zero: Array,
    level: float | Array,
    most_points: int,
    mean: Array | None = None,
    tolerance: float = TOLERANCE,
) -> GridResult:
    """Refine each cell's grid until its quantile settles, and its shortfall if `mean` is given."""
    quantile, below = np.zeros(guess.size), np.zeros(guess.size)
    levels = np.broadcast_to(level, guess.shape)
    span, points = 2.0 * guess, np.full(guess.size, _FIRST_POINTS)
    pending, worst = at_zero < level, 0.0
    beyond = pending & ~(span < 1e305)
    quantile[beyond], pending[beyond] = np.inf, False
    for _ in range(80):
        if not pending.any():
            break
        size = int(points[pending].min())
        waiting = np.flatnonzero(pending & (points == size))
        for part in chunks(waiting.size, 2**15 / size):
            cells = waiting[part]
            step = span[cells] / size
            with quiet():
                fine, coarse = engine(cells, step, size)
                value, under = _read(fine, step, levels[cells], at_zero[cells])
                check, check_under = _read(coarse, 2 * step, levels[cells], at_zero[cells])
                error = np.abs(check / value - 1)
                if mean is not None:
                    error = np.fmax(error, np.abs(check_under - under) / (mean[cells] - under))
            if np.isnan(fine).any():
                raise CovriskError("The severity gives NaN on the grid. Check its parameters.")
            position = value / span[cells]
            placed = (position > 0.2) & (position < 0.7)
            done = placed & ((error < tolerance) | (size >= most_points))
            worst = max(worst, error[done].max(initial=0.0))
            quantile[cells] = value
            below[cells] = under
            pending[cells] = ~done
            span[cells] = np.where(
                placed, span[cells], np.where(np.isinf(value), 4 * span[cells], 2 * value)
            )
            # The error falls fourfold with each doubling at best.
            jump = 2 ** np.clip(np.ceil(np.log2(np.nan_to_num(error) / tolerance + 1e-9) / 2), 1, 3)
            points[cells] = np.minimum(np.where(placed, size * jump, size), most_points)
    if pending.any():
        raise CovriskError(
            f'The {levels[pending][0]:g} quantile could not be placed on a grid. Use method="mc".'
        )
    if worst > 3 * tolerance:
        warn(
            f"The grid reached {most_points:,} points with an error of about {worst:.2%} remaining."
        )
    return GridResult(quantile, below)


def distribution_function(engine: Engine, amounts: Array, at_zero: Array) -> Array:
    """The probability of a total of at most each cell's amount, to about 1e-4."""
    result = np.where(amounts < 0, 0.0, np.where(np.isinf(amounts), 1.0, at_zero))
    points = _FIRST_POINTS
    pending = np.flatnonzero((amounts > 0) & np.isfinite(amounts))
    while pending.size:
        errors = []
        for part in chunks(pending.size, 2**15 / points):
            cells = pending[part]
            with quiet():
                grids = engine(cells, 2 * amounts[cells] / points, points)
            # The amount is half way along each grid, between two of its points.
            fine, coarse = (cdf[:, cdf.shape[1] // 2 - 1 :][:, :2].mean(axis=1) for cdf in grids)
            result[cells] = np.clip(fine, 0.0, 1.0)
            errors.append(np.abs(fine - coarse))
        pending = pending[(np.concatenate(errors) > TOLERANCE) & (points < 2**19)]
        points = 4 * points
    return result


def limited_mean(engine: Engine, amounts: Array, points: int = 4096) -> Array:
    """E[min(total, amount)] for each cell, where the amount lies far out in the tail."""
    step = 2 * amounts / points
    with quiet():
        cdf = engine(np.arange(amounts.size), step, points)[0]
    return np.where(amounts > 0, step * (1 - cdf[:, : points // 2]).sum(axis=1), 0.0)
