"""What the unknown spread between the levels of a `re()` term adds to the refits' errors.

Refits take the fitted effects as the truth. Those are shrunk, often to nothing, so the refits never
meet units that really differ. Here each refit is given a spread from its posterior and true effects
with that spread. Its error is then worked out again, on the likelihood's quadratic approximation.
"""

import numpy as np
from scipy import special

from covrisk.arrays import Array, quiet
from covrisk.regression.estimate import Estimate
from covrisk.regression.linalg import make_positive, plus_diagonal, solve_positive
from covrisk.regression.smoothing import log_evidence

#: The scale of a spread's half-Cauchy prior, in standard errors from a single observation.
_PRIOR_SCALE = 0.5
#: The spreads that are tried, as multiples of that scale.
_GRID = np.geomspace(1e-3, 1e3, 121)
#: Each term's posterior depends on the others' typical spreads, which settle in this many rounds.
_ROUNDS = 3


def unknown_spreads(fit: Estimate) -> list[int]:
    """The numbers of the penalties that belong to `re()` terms and are chosen by REML."""
    columns = {
        column
        for _, term, places in fit.regression.terms()
        if term.name.startswith("re(")
        for column in places
    }
    penalties = enumerate(fit.regression.problem.penalties)
    return [
        i for i, penalty in penalties if penalty.df is None and penalty.columns.start in columns
    ]


def _drawn_strengths(
    fit: Estimate, information: Array, count: int, rng: np.random.Generator
) -> dict[int, Array]:
    """Draws of 1 / spread² from its posterior, for each penalty whose spread is unknown."""
    problem, strengths = fit.regression.problem, fit.solution.strengths.copy()
    score = plus_diagonal(information, fit.ridge) @ fit.solution.coef
    # The grid is even in logs, so the prior's density is multiplied by the spread.
    log_prior, posteriors = np.log(_GRID / (1 + _GRID**2)), {}
    for i in unknown_spreads(fit) * _ROUNDS:
        place = problem.penalties[i].columns
        tried = np.trace(information[place, place]) / fit.n / (_PRIOR_SCALE * _GRID) ** 2
        evidence = log_evidence(information, score, problem.ridge(strengths), place, tried)
        chances = special.softmax(evidence + log_prior)
        strengths[i] = np.exp(chances @ np.log(tried))
        posteriors[i] = tried, chances
    return {i: rng.choice(tried, count, p=chances) for i, (tried, chances) in posteriors.items()}


def spread_errors(fit: Estimate, coef: Array, strengths: Array, rng: np.random.Generator) -> Array:
    """What to add to refits, whose penalties had `strengths`, before they are reflected."""
    problem, fitted, errors = fit.regression.problem, fit.solution.coef, np.zeros(coef.shape)
    if not unknown_spreads(fit):
        return errors
    with quiet():
        point = problem.evaluate(fit.regression.y[None], fitted[None])
        information = make_positive(problem.information(point, walls=False))[0]
    ridge = problem.ridge(strengths)
    # With the true effects and the spread replaced, only the penalty's part of the score changes.
    pull = np.zeros(coef.shape)
    for i, drawn in _drawn_strengths(fit, information, len(coef), rng).items():
        own, strength = problem.penalties[i].columns, drawn[:, None]
        effects = rng.standard_normal(coef[:, own].shape) / np.sqrt(strength)
        refit_moves = ridge[:, own] * coef[:, own] - strength * (
            coef[:, own] - fitted[own] + effects
        )
        estimate_moves = (fit.ridge[own] - strength) * fitted[own]
        pull[:, own], ridge[:, own] = refit_moves - estimate_moves, strength
    for row, (penalty, pulled) in enumerate(zip(ridge, pull, strict=True)):
        errors[row] = solve_positive(plus_diagonal(information, penalty)[None], pulled[None])[0][0]
    return errors
