"""A cheap, smooth guess at a quantile of annual loss."""

import numpy as np
from scipy import special

from covrisk.arrays import Array, Values, quiet
from covrisk.distributions.base import Distribution, amount_at, rough_moments
from covrisk.distributions.counts import Counts

#: Where losses are too rare to reach the level, a small loss stands in for the year's largest.
_MOST_CHANCE = 0.9


def rough_quantile(counts: Counts, severity: Distribution, level: Values) -> Array:
    """The quantile to within several per cent at high levels, for any weight of tail.

    It is the mean of the ordinary losses plus a blend of the largest loss, which rules a heavy
    tail, and the normal spread, which rules a light one. It sizes the FFT's grid, and ranks
    bootstrap replicates so that only those near an interval's end need the exact quantile.
    """
    with quiet():
        # With Poisson counts, the year's largest loss is below x with probability exp(−λ S(x)).
        chance = -np.log(level) / counts.mean
        largest = amount_at(severity, np.log(np.minimum(chance, _MOST_CHANCE)))
        # The ordinary losses are capped at the largest, so their moments exist for any tail.
        first, second = rough_moments(severity, largest)
        mean = counts.mean * first
        variance = counts.mean * second + mean**2 / counts.size
        spread = np.maximum(special.ndtri(level), 0.0) * np.sqrt(variance)
        # The cube root of the sum of their cubes is a smooth maximum of the two.
        return mean + largest * np.cbrt(1 + (spread / largest) ** 3)
