"""A cheap, smooth guess at a quantile of annual loss."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from covrisk.arrays import Array, Values, quiet
from covrisk.distributions.base import Distribution, amount_at, rough_moments
from covrisk.distributions.counts import Counts

#: Where losses are too rare to reach the level, a small loss stands in for the year's largest.
_MOST_CHANCE = 0.9
#: Tails are nearly straight on log scales, so a few steps along chords find where they cross.
_CHORDS = 5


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
        return _around(largest, [(counts, severity)], level)


def rough_total(units: Sequence[tuple[Counts, Distribution]], level: float) -> Array:
    """The same for the total of independent units."""
    with quiet():
        rate = sum(counts.mean for counts, _ in units)
        chance = np.minimum(-np.log(level), _MOST_CHANCE * rate)

        def highest(shares: list[Values]) -> Array:
            each = [
                np.where(chance * share < n.mean, amount_at(x, np.log(chance * share / n.mean)), 0)
                for (n, x), share in zip(units, shares, strict=True)
            ]
            return np.log(np.clip(np.max(np.broadcast_arrays(*each), axis=0), 1e-300, 1e300))

        def gap(log_x: Array) -> Array:
            above = sum(n.mean * x.sf(np.exp(log_x)) for n, x in units)
            return np.log(np.maximum(above / chance, 1e-3))

        # The total's largest loss lies above every unit's own, and not above all of these.
        high = highest([counts.mean / rate for counts, _ in units])
        low = np.maximum(highest([1.0] * len(units)), high - 30)
        at_low, at_high = gap(low), gap(high)
        for _ in range(_CHORDS):
            middle = low + (high - low) * np.clip(np.nan_to_num(at_low / (at_low - at_high)), 0, 1)
            found = gap(middle)
            low, at_low = np.where(found > 0, (middle, found), (low, at_low))
            high, at_high = np.where(found > 0, (high, at_high), (middle, found))
        return _around(np.exp(middle), units, level)


def _around(largest: Array, units: Sequence[tuple[Counts, Distribution]], level: Values) -> Array:
    mean: Values = 0.0
    variance: Values = 0.0
    for counts, severity in units:
        # The ordinary losses are capped at the largest, so their moments exist for any tail.
        first, second = rough_moments(severity, largest)
        own = counts.mean * first
        mean, variance = mean + own, variance + counts.mean * second + own**2 / counts.size
    spread = np.maximum(special.ndtri(level), 0.0) * np.sqrt(variance)
    # The cube root of the sum of their cubes is a smooth maximum of the two.
    return mean + largest * np.cbrt(1 + (spread / largest) ** 3)
