"""The body: recorded losses at or below a GPD threshold.

A unit's body keeps its observed amounts, and arrives in a fixed ratio to its tail losses, so
whatever moves the frequency moves both.
"""

from dataclasses import dataclass

import numpy as np

from covrisk.arrays import Array
from covrisk.distributions.empirical import Empirical
from covrisk.regression.problem import Rows


@dataclass(frozen=True)
class Body:
    """One unit's body. Its log ratio to the tail count is ``offset + slope @ coef``.

    The slope keeps the body's expected count at the observed one when the frequency is refitted.
    """

    amounts: Empirical
    slope: Array
    offset: float


def find_bodies(
    amounts: Array, units: Array, cell_units: Array, cells: Rows, observed: Array, coef: Array
) -> dict[int, Body]:
    """The body of each unit that has one, from the amounts below the threshold and their units."""
    expected = np.exp(cells.eta(coef)[0]) * observed
    bodies = {}
    for unit in np.unique(units).tolist():
        own, sample = cell_units == unit, amounts[units == unit]
        slope = np.zeros(coef.size)
        slope[cells.blocks[0]] = -np.average(cells.matrices[0][own], 0, expected[own])
        ratio = sample.size / expected[own].sum()
        bodies[unit] = Body(Empirical(sample), slope, float(np.log(ratio) - slope @ coef))
    return bodies
