"""Smoothness selection on the quadratic approximation of the log-likelihood.

With the other coefficients integrated out, one penalty's REML criterion is a sum over the
eigenvalues of its information, so it can be searched whole at no cost in data passes. The
fixed point is that of the extended Fellner–Schall update, reached in a few steps.
"""

import numpy as np

from covrisk.arrays import Array
from covrisk.regression.families.counts import NegativeBinomialFamily
from covrisk.regression.linalg import diagonal, inverse, make_positive, multiply, plus_diagonal
from covrisk.regression.problem import Point, Problem

#: Strengths range from this much below a term's least information to this much above its most.
_BELOW, _ABOVE = 1e-4, 1e5
_GRID = np.linspace(0.0, 1.0, 41)


def initial_strengths(problem: Problem, information: Array) -> Array:
    """Strengths that leave each penalised term a few degrees of freedom."""
    largest = [np.abs(diagonal(information)[:, p.columns]).max(axis=1) for p in problem.penalties]
    return 0.05 * np.array(largest).reshape(len(largest), len(information)).T + 1e-8


def select(problem: Problem, point: Point, strengths: Array, reach: float) -> tuple[Array, Array]:
    """Update each penalty in turn, by at most `reach` in logs.

    Returns the strengths, and how far any term's degrees of freedom moved.
    """
    information = make_positive(problem.information(point, walls=True))
    covariance = inverse(plus_diagonal(information, problem.ridge(strengths)))
    score = multiply(information, point.coef) + point.gradient
    strengths, moved = strengths.copy(), np.zeros(len(strengths))
    for i, penalty in enumerate(problem.penalties):
        own, old = penalty.columns, strengths[:, i, None].copy()
        variances, vectors = np.linalg.eigh(np.nan_to_num(covariance[:, own, own]))
        variances = np.maximum(variances, 1e-200)
        known = np.maximum(1 / variances - old, 0.0)
        signal = (
            multiply(vectors.transpose(0, 2, 1), multiply(covariance[:, own], score)) / variances
        )
        sizes = diagonal(information)[:, own]
        high = np.log(_ABOVE * sizes.max(axis=1) + 1e-8)
        low = np.maximum(np.log(_BELOW * sizes.min(axis=1) + 1e-300), high - 40)
        low, high = (
            np.clip(end, np.log(old[:, 0]) - reach, np.log(old[:, 0]) + reach)
            for end in (low, high)
        )
        new = np.exp(_search(known, signal**2, penalty.df, low, high))[:, None]
        moved = np.maximum(moved, np.abs((known / (known + new) - known * variances).sum(axis=1)))
        strengths[:, i] = new[:, 0]
        if i + 1 < len(problem.penalties):
            through = covariance[:, :, own] @ vectors
            shrink = (new - old) / (variances**2 * (known + new))
            covariance -= (through * (shrink * variances)[:, None]) @ through.transpose(0, 2, 1)
    return strengths, moved


def _search(known: Array, signal: Array, df: float | None, low: Array, high: Array) -> Array:
    """The best log strength: from a grid, then by Newton steps within its neighbours."""
    grid = low[:, None] + (high - low)[:, None] * _GRID
    strength = np.exp(grid)[:, :, None]
    spread = 1 / (known[:, None] + strength)
    if df is None:
        merit = (signal[:, None] * spread + np.log(strength * spread)).sum(axis=2)
    else:
        merit = -np.abs((known[:, None] * spread).sum(axis=2) - df)
    best = grid[np.arange(len(grid)), merit.argmax(axis=1)]
    gap = (high - low) * _GRID[1]
    low = np.maximum(low, best - gap)
    high = np.minimum(high, best + gap)
    for _ in range(4):
        strength = np.exp(best)[:, None]
        spread = 1 / (known + strength)
        kept, lost = known * spread, strength * spread
        if df is None:
            cost = signal * spread * lost
            slope = (kept - cost).sum(axis=1)
            bend = (kept * lost + cost * (kept - lost)).sum(axis=1)
        else:
            slope, bend = kept.sum(axis=1) - df, (kept * lost).sum(axis=1)
        best = np.clip(best + slope / (np.abs(bend) + 1e-300), low, high)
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
