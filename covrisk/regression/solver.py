"""The penalised-likelihood solver: backfitting sweeps, then joint Newton steps.

It solves a batch of problems that share a design, so that a fit and its thousand refits run
through the same code. Every step is halved until the penalised likelihood rises.
"""

from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np

from covrisk.arrays import Array, quiet
from covrisk.regression import smoothing
from covrisk.regression.linalg import diagonal, inverse_root, plus_diagonal, solve_positive
from covrisk.regression.problem import Point, Problem

_MAX_STEPS = 200
#: The most that a predictor may move in a first step; it doubles while such steps succeed.
_FIRST_REACH = 2.0
_STRIDE = 5.0
#: A step that moves a predictor this far yet gains nothing is running off along a flat ridge.
RUNAWAY = 0.05


class Status(IntEnum):
    """How a fit ended."""

    CONVERGED = 0
    BOUNDARY = 1
    NO_MAXIMUM = 2
    FAILED = 3


@dataclass(frozen=True)
class Solution:
    """Results along a leading axis of problems. The covariance is ``root @ root.T``."""

    coef: Array
    strengths: Array
    root: Array
    loglik: Array
    status: Array
    steps: Array
    last_step: Array

    def take(self, index: Array | int) -> "Solution":
        """Some of the problems, or one without the leading axis."""
        return Solution(*(getattr(self, field.name)[index] for field in fields(self)))


@dataclass(frozen=True)
class _Objective:
    """The penalised log-likelihood, with a quadratic REML correction in the last coefficient."""

    problem: Problem
    y: Array
    ridge: Array
    correction: Array
    anchor: Array

    def take(self, index: Array) -> "_Objective":
        parts = (self.y, self.ridge, self.correction, self.anchor)
        return _Objective(self.problem, *(part[index] for part in parts))

    def value(self, point: Point) -> Array:
        moved = point.coef[:, -1] - self.anchor
        (slope, bend) = self.correction.T
        penalty = 0.5 * (self.ridge * point.coef**2).sum(axis=1)
        return point.value - penalty + moved * (slope + 0.5 * bend * moved)

    def newton(self, point: Point, curvature: Array, block: slice) -> tuple[Array, Array, Array]:
        """The Newton step in one block, its decrement, and whether the curvature was positive."""
        gradient = point.gradient - self.ridge * point.coef
        curvature = plus_diagonal(curvature, self.ridge)
        slope, bend = self.correction.T
        gradient[:, -1] += slope + bend * (point.coef[:, -1] - self.anchor)
        curvature[:, -1, -1] -= bend
        step = np.zeros_like(gradient)
        step[:, block], positive = solve_positive(curvature[:, block, block], gradient[:, block])
        return step, (step * gradient).sum(axis=1), positive


def _objective(problem: Problem, y: Array, point: Point, strengths: Array) -> _Objective:
    ridge = problem.ridge(strengths)
    correction = smoothing.restriction(problem, point, ridge)
    return _Objective(problem, y, ridge, correction, point.coef[:, -1].copy())


def _first_length(problem: Problem, coef: Array, step: Array, reach: Array) -> tuple[Array, Array]:
    """The share of a step that stays within reach and barely crosses a bound; and its size."""
    moves = problem.rows.linear(step)
    size = np.max([np.abs(move).max(axis=1) for move in moves], axis=0)
    length = np.minimum(1.0, reach / size)
    eta = problem.rows.eta(coef) if problem.bounds else []
    for i, (low, high) in problem.bounds.items():
        room = np.where(moves[i] > 0, high - eta[i], eta[i] - low)
        allowed = np.where(room >= 0, (room + 1e-3) / np.abs(moves[i]), np.inf)
        length = np.fmin(length, allowed.min(axis=1))
    return length, size


def _advance(
    objective: _Objective, point: Point, step: Array, length: Array, halvings: int, mend: bool
) -> Array:
    """Move each problem along its step, halving until it gains. Returns the lengths taken.

    With `mend`, a step that loses is first followed by a backfitting sweep. That returns it to
    a curved ridge, such as a truncated likelihood has, where plain halving would only creep.
    """
    floor = objective.value(point) - 1e-13 * np.abs(point.value) - 1e-11
    taken, pending = np.zeros(len(step)), np.arange(len(step))
    for halving in range(halvings + 1):
        part = objective if pending.size == len(step) else objective.take(pending)
        share = length[pending] / 2**halving
        trial = part.problem.evaluate(part.y, point.coef[pending] + share[:, None] * step[pending])
        gained = part.value(trial) >= floor[pending]
        lost = np.flatnonzero(~gained & np.isfinite(trial.value))
        if mend and halving < 6 and lost.size:
            mended = trial.take(lost)
            _backfit(part.take(lost), mended, halvings=0)
            trial.put(lost, mended)
            gained = part.value(trial) >= floor[pending]
        point.put(pending[gained], trial if gained.all() else trial.take(gained))
        taken[pending[gained]] = share[gained]
        pending = pending[~gained]
        if not pending.size:
            break
    return taken


def _backfit(objective: _Objective, point: Point, halvings: int) -> None:
    """One sweep: each predictor in turn takes a scoring step with the others held."""
    problem = objective.problem
    for block in problem.rows.blocks:
        if block.stop > block.start:
            step = objective.newton(point, problem.information(point, walls=True), block)[0]
            reach = np.full(len(step), _FIRST_REACH if halvings else np.inf)
            length = _first_length(problem, point.coef, step, reach)[0]
            _advance(objective, point, step, length, halvings, mend=False)


def solve(
    problem: Problem,
    y: Array,
    start: Array,
    strengths: Array | None = None,
    select: bool = True,
    tolerance: float = 1e-8,
) -> Solution:
    """Maximise the penalised likelihood for each row of `y`.

    Giving `strengths` makes it a warm start, which skips the opening sweeps. They are chosen
    again unless `select` is false, but the covariance stays that at the given ones, so that
    studentising does not cancel the noise of that choice. `tolerance` bounds the Newton decrement.
    """
    batch, several = len(y), len(problem.rows.blocks) > 1
    given = strengths
    with quiet():
        point = problem.evaluate(y, np.array(np.broadcast_to(start, (batch, start.shape[-1]))))
        if strengths is None:
            strengths = smoothing.initial_strengths(problem, problem.information(point, True))
            for _ in range(2 if several and np.isfinite(point.value).all() else 0):
                _backfit(_objective(problem, y, point, strengths), point, halvings=12)
        strengths = np.array(np.broadcast_to(strengths, (batch, len(problem.penalties))))
        status = np.full(batch, Status.FAILED)
        steps = np.zeros(batch, dtype=int)
        last_step = np.zeros_like(point.coef)
        reach = np.full(batch, _FIRST_REACH)
        active = np.flatnonzero(np.isfinite(point.value))
        for count in range(1, _MAX_STEPS + 1):
            if not active.size:
                break
            here = point.take(active)
            settled = np.ones(active.size, dtype=bool)
            if select and problem.penalties:
                # A narrowing search stops the choice from swapping between two optima for ever.
                span = 50.0 if count <= 12 else max(2.0 * 0.8 ** (count - 12), 1e-9)
                strengths[active], moved = smoothing.select(problem, here, strengths[active], span)
                settled = moved < 3 * np.sqrt(tolerance)
            objective = _objective(
                problem, y if active.size == batch else y[active], here, strengths[active]
            )
            step, decrement, positive = objective.newton(here, here.curvature, slice(None))
            if problem.likelihood.linked.has_dispersion:
                # A size on its way to the Poisson limit takes Newton steps of one, for ever.
                leaving = (np.abs(step[:, -1] - 1) < 0.1) & (last_step[active, -1] > 0.5)
                step[leaving, -1] *= _STRIDE
                reach[active[leaving]] = 2 * _STRIDE
            length, size = _first_length(problem, here.coef, step, reach[active])
            rounding = 1e-11 * np.abs(diagonal(here.curvature)).min(axis=1)
            small = decrement < tolerance + rounding
            was_walled = here.walled.copy()
            taken = _advance(
                objective, here, step, length, 0 if small.all() else 25, several and not small.all()
            )
            point.put(active, here)
            reach[active] *= np.where(taken * size >= 0.99 * reach[active], 2.0, 1.0)
            last_step[active], steps[active] = step, count
            # A step that cannot gain at all has reached the precision of the likelihood.
            stuck = taken == 0
            done = (settled & small & (here.walled == was_walled)) | (stuck & ~small)
            ending = np.where((size > RUNAWAY) | ~positive, Status.NO_MAXIMUM, Status.CONVERGED)
            ending = np.where(here.walled, Status.BOUNDARY, ending)
            status[active[done]] = np.where(small | (decrement < 1e-5), ending, Status.FAILED)[done]
            active = active[~done]
        ridge = problem.ridge(strengths if given is None else given)
        root = inverse_root(plus_diagonal(problem.information(point, False), ridge))
    return Solution(point.coef, strengths, root, point.loglik, status, steps, last_step)
