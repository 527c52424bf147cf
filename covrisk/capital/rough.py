"""A cheap, smooth guess at a quantile of annual loss."""

import numpy as np
from scipy import special

from covrisk.arrays import Array, quiet
from covrisk.distributions.base import Distribution
from covrisk.distributions.counts import Counts


def rough_quantile(counts: Counts, severity: Distribution, level: float | Array) -> Array:
    """The quantile to within several per cent at high levels, for any weight of tail.

    It is the mean of the ordinary losses plus a blend of the largest loss, which rules a heavy
    tail, and the normal spread, which rules a light one. It sizes the FFT's grid, and ranks
    bootstrap replicates so that only those near an interval's end need the exact quantile.
    """
    with quiet():
        chance = -np.log(level) / counts.mean
        largest = severity._from_logsf(np.log(np.minimum(chance, 0.9)))
        first, second = severity._rough_moments(largest)
        mean = counts.mean * first
        spread = np.maximum(special.ndtri(level), 0.0) * np.sqrt(
            counts.mean * second + mean**2 / counts.size
        )
        return mean + largest * np.cbrt(1 + (spread / largest) ** 3)
