"""Smoothness selection on the quadratic approximation of the log-likelihood.

With the other coefficients integrated out, one penalty's REML criterion is a sum over the
eigenvalues of its information, so it can be searched whole at no cost in data passes. The
fixed point is that of the extended Fellner–Schall update, reached in a few steps.
"""

import numpy as np

from covrisk.arrays import Array, Values
from covrisk.regression.families.counts import NegativeBinomialFamily
from covrisk.regression.linalg import diagonal, inverse, make_positive, multiply, plus_diagonal
from covrisk.regression.problem import Point, Problem

#: Strengths range from this much below a term's least information to this much above its most,
#: which is from practically no penalty to practically no term.
_BELOW, _ABOVE = 1e-4, 1e5
#: The widest range of log strengths, about all that double precision can tell apart.
_WIDEST = 40
#: The criterion can have two optima, so a grid finds the better before Newton steps polish it.
_GRID, _POLISHING_STEPS = np.linspace(0.0, 1.0, 41), 4
#: A first strength, as a share of the term's largest information.
_FIRST_SHARE = 0.05
#: The solver's steps during which a strength may move any distance.
_FREE_STEPS = 12
#: The strength for a term with no information, and a guard against log 0 and division by 0.
_LEAST_STRENGTH, _TINY = 1e-8, 1e-300


def initial_strengths(problem: Problem, information: Array) -> Array:
    """Strengths that leave each penalised term a few degrees of freedom."""
    largest = [np.abs(diagonal(information)[:, p.columns]).max(axis=1) for p in problem.penalties]
    by_problem = np.array(largest).reshape(len(largest), len(information)).T
    return _FIRST_SHARE * by_problem + _LEAST_STRENGTH


def reach_at(step: int) -> float:
    """How far a log strength may move at one of the solver's steps.

    A narrowing search stops the choice from swapping between two optima for ever.
    """
    return 50.0 if step <= _FREE_STEPS else max(2.0 * 0.8 ** (step - _FREE_STEPS), 1e-9)


def select(problem: Problem, point: Point, strengths: Array, reach: float) -> tuple[Array, Array]:
    """Update each penalty in turn, by at most `reach` in logs.

    Returns the strengths, and how far any term's degrees of freedom moved.
    """
    information = make_positive(problem.information(point, walls=True))
    covariance = inverse(plus_diagonal(information, problem.ridge(strengths)))
    # The quadratic approximation's gradient at zero, so that its maximum is covariance @ score.
    score = multiply(information, point.coef) + point.gradient
    strengths, moved = strengths.copy(), np.zeros(len(strengths))
    for i, penalty in enumerate(problem.penalties):
        own, old = penalty.columns, strengths[:, i, None].copy()
        # Along these directions the term is a set of independent normal means. In each, the data
        # give the information `known` and the score `signal`.
        root = np.sqrt(np.reshape(penalty.weights, (-1, 1)))
        weighted = np.nan_to_num(root * covariance[:, own, own] * root.T)
        variances, vectors = np.linalg.eigh(weighted)
        variances, vectors = np.maximum(variances, 1e-200), root * vectors
        known = np.maximum(1 / variances - old, 0.0)
        coef = multiply(covariance[:, own], score)
        others: Values = 0.0
        if np.ndim(penalty.weights):
            others = np.maximum(problem.ridge(strengths)[:, own] / penalty.weights - old, 0.0)
        signal = multiply(vectors.transpose(0, 2, 1), coef) / variances

        low, high = _log_range(
            diagonal(information)[:, own] / penalty.weights, np.log(old[:, 0]), reach
        )
        new = np.exp(_search(known, signal**2, others, penalty.df, low, high))[:, None]
        strengths[:, i] = new[:, 0]
        # A direction's degrees of freedom are known / (known + strength).
        moved = np.maximum(moved, np.abs((known / (known + new) - known * variances).sum(axis=1)))
        if i + 1 < len(problem.penalties):
            # Woodbury's identity gives the next term the new covariance without an inversion.
            through = covariance[:, :, own] @ vectors
            shrink = (new - old) / (variances**2 * (known + new))
            covariance -= (through * (shrink * variances)[:, None]) @ through.transpose(0, 2, 1)
    return strengths, moved


def log_evidence(
    information: Array, score: Array, ridge: Array, place: slice, strengths: Array
) -> Array:
    """The restricted log-likelihood, up to a constant, at each of `strengths` for one term.

    `score` is the quadratic approximation's gradient at zero. The other terms keep their `ridge`.
    """
    covariance = inverse(plus_diagonal(information, ridge)[None])[0]
    variances, vectors = np.linalg.eigh(covariance[place, place])
    variances = np.maximum(variances, 1e-200)
    known = np.maximum(1 / variances - ridge[place][0], 0.0)
    signal = vectors.T @ covariance[place] @ score / variances
    total = known + strengths[:, None]
    return (signal**2 / total + np.log(strengths[:, None] / total)).sum(axis=1) / 2


def _log_range(information: Array, now: Array, reach: float) -> tuple[Array, Array]:
    """The log strengths to search, given the information on each of a term's coefficients."""
    high = np.log(_ABOVE * information.max(axis=1) + _LEAST_STRENGTH)
    low = np.maximum(np.log(_BELOW * information.min(axis=1) + _TINY), high - _WIDEST)
    return np.clip(low, now - reach, now + reach), np.clip(high, now - reach, now + reach)


def _search(
    known: Array, signal: Array, others: Values, df: float | None, low: Array, high: Array
) -> Array:
    """The best log strength: from a grid, then by Newton steps within its neighbours.

    The best gives `df` degrees of freedom, or failing that maximises twice the restricted
    log-likelihood: the sum of signal / (known + strength) + log(strength / (known + strength)).
    `signal` is the squared score. The prior's precision is the strength plus `others`, which is
    what overlapping penalties add; that sum is then the numerator in the logarithm.
    """
    grid = low[:, None] + (high - low)[:, None] * _GRID
    strength = np.exp(grid)[:, :, None]
    spread = 1 / (known[:, None] + strength)
    if df is None:
        merit = (
            signal[:, None] * spread + np.log((strength + np.atleast_2d(others)[:, None]) * spread)
        ).sum(axis=2)
    else:
        merit = -np.abs((known[:, None] * spread).sum(axis=2) - df)
    best = grid[np.arange(len(grid)), merit.argmax(axis=1)]
    gap = (high - low) * _GRID[1]
    low = np.maximum(low, best - gap)
    high = np.minimum(high, best + gap)
    for _ in range(_POLISHING_STEPS):
        strength = np.exp(best)[:, None]
        spread = 1 / (known + strength)
        # The shares of each direction that the penalty keeps and shrinks away.
        kept, lost = known * spread, strength * spread
        if df is None:
            cost = signal * spread * lost
            shared = others / (strength + others)
            slope = (kept - cost - shared).sum(axis=1)
            bend = (kept * lost + cost * (kept - lost) - shared * (1 - shared)).sum(axis=1)
        else:
            slope, bend = kept.sum(axis=1) - df, (kept * lost).sum(axis=1)
        best = np.clip(best + slope / (np.abs(bend) + _TINY), low, high)
    return best


def restriction(problem: Problem, point: Point, ridge: Array) -> Array:
    """Slope and curvature of the REML correction to a dispersion, the last coefficient.

    Like the penalties, the negative binomial size is chosen by REML when anything is.
    """
    linked = problem.likelihood.linked
    by_reml = any(penalty.df is None for penalty in problem.penalties)
    if not (by_reml and isinstance(linked.family, NegativeBinomialFamily)):
        return np.zeros((len(ridge), 2))
    own, matrix = problem.rows.blocks[0], problem.rows.matrices[0]
    covariance = inverse(plus_diagonal(point.curvature[:, own, own], ridge[:, own]))
    variance = np.einsum("bmp,mp->bm", matrix @ covariance, matrix)
    parts = linked.family.restriction(variance, **linked.parameters(problem.rows.eta(point.coef)))
    return np.column_stack([part @ problem.likelihood.counts for part in parts])
