"""``poly()``: polynomials that are orthonormal over the fitting data, as in R and patsy."""

from typing import TypedDict

import numpy as np
from formulaic.transforms import poly

from covrisk.arrays import Array
from covrisk.errors import CovriskError
from covrisk.formula.context import Context
from covrisk.formula.expression import Factor


class _Recurrence(TypedDict):
    """formulaic's constants for the polynomials of (x − mean) / deviation."""

    mean: float
    deviation: float
    alpha: list[float]
    norms2: list[float]


def polynomials(factor: Factor, x: Array, degree: int, context: Context) -> Array:
    """A column for each degree from 1 up."""
    powers = np.arange(1, degree + 1)
    raw = factor.option("raw", False)
    if raw not in (True, False):
        raise CovriskError(f"In {factor.label}, raw is True or False.")
    if raw:
        return x[:, None] ** powers
    if factor.label in context.state:
        # Models saved by 0.1.0 hold coefficients for the powers of the standardised variable.
        mean, deviation = context.state[factor.label]
        return ((x - mean) / (deviation or 1.0))[:, None] ** powers
    learnt = context.learn(f"recurrence of {factor.label}", lambda: _learn(x, degree, context))
    # Degrees that too few distinct values cannot support stay zero, and the design sheds them.
    matrix = np.zeros((x.size, degree))
    if supported := len(learnt["alpha"]):
        state = {
            "alpha": dict(enumerate(learnt["alpha"])),
            "norms2": dict(enumerate(learnt["norms2"])),
        }
        standard = (x - learnt["mean"]) / learnt["deviation"]
        matrix[:, :supported] = poly(standard, supported, _state=state)
    return matrix


def _learn(x: Array, degree: int, context: Context) -> _Recurrence:
    mean, deviation = context.moments(x)
    state: dict[str, dict[int, float]] = {}
    if supported := min(degree, np.unique(x).size - 1):
        every_row = np.repeat((x - mean) / deviation, context.weights.astype(int))
        poly(every_row, supported, _state=state)
    alpha, norms2 = (
        [float(value) for _, value in sorted(state.get(name, {}).items())]
        for name in ("alpha", "norms2")
    )
    return _Recurrence(mean=mean, deviation=deviation, alpha=alpha, norms2=norms2)
