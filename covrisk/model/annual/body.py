"""The body: recorded losses at or below a GPD threshold.

Within a unit, and while its threshold stays the same, the body keeps its observed amounts and
arrives in a fixed ratio to the tail's losses, so whatever moves the frequency moves both.
"""

from dataclasses import dataclass

import numpy as np

from covrisk.arrays import Array
from covrisk.distributions.empirical import Empirical
from covrisk.regression.problem import Rows


@dataclass(frozen=True)
class Body:
    """One regime's body. Its log ratio to the tail count is ``offset + slope @ coef``.

    The slope keeps the body's expected count at the observed one when the frequency is refitted.
    `error` is the relative standard error of its total, from its own count and amounts.
    """

    regime: int
    amounts: Empirical
    slope: Array
    offset: float
    error: float


def find_bodies(
    amounts: Array,
    regimes: Array,
    cell_regimes: Array,
    cells: Rows,
    expected: Array,
    coef: Array,
    size: float,
) -> dict[int, Body]:
    """The body of each regime that has one. `expected` is each cell's fitted tail count."""
    bodies = {}
    for regime in np.unique(regimes).tolist():
        own = cell_regimes == regime
        sample = amounts[regimes == regime]
        shares = expected[own] / expected[own].sum()
        slope = np.zeros(coef.size)
        slope[cells.blocks[0]] = -shares @ cells.matrices[0][own]
        offset = np.log(sample.size / expected[own].sum()) - slope @ coef
        variance = (sample**2).sum() / sample.sum() ** 2 + (shares**2).sum() / size
        bodies[regime] = Body(regime, Empirical(sample), slope, float(offset), float(variance**0.5))
    return bodies


def drift(body_counts: Array, expected: Array, size: float) -> float:
    """How far a body's count in its later cells is from the fixed ratio's; 0 if within chance."""
    later = slice(2 * expected.size // 3, None)
    implied = expected[later] * body_counts.sum() / expected.sum()
    gap = body_counts[later].sum() - implied.sum()
    return float(gap / implied.sum()) if gap**2 > 16 * (implied + implied**2 / size).sum() else 0.0
