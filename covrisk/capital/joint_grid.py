"""The total of several units by FFT: independent ones, or ones whose counts are dependent."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from covrisk.arrays import Array, chunks, quiet
from covrisk.capital import lattice
from covrisk.capital.compound import Compound
from covrisk.distributions.counts import Counts, SharedCounts, log_pgf
from covrisk.distributions.parametric import take

#: Bounds the memory taken by years times frequencies.
_BATCH_VALUES = 2**18


def count_quantiles(counts: Counts, uniforms: Array) -> Array:
    """The quantiles of one count distribution."""
    mean = float(np.ravel(counts.mean)[0])
    deviation = float(np.ravel(counts.var())[0]) ** 0.5
    # Counts are skewed to the right, so the table reaches much further above the mean than below.
    values = np.arange(max(int(mean - 8 * deviation), 0), int(mean + 30 * deviation + 30))
    return values[np.minimum(np.searchsorted(counts.cdf(values), uniforms), values.size - 1)]


@dataclass(frozen=True)
class JointGrid:
    """Units with flat parameters of one length.

    With `numbers`, a row of the units' counts for each of some equally likely years, the losses'
    sizes are still integrated exactly, so the tail carries almost no sampling error.
    """

    units: Sequence[Compound]
    numbers: Array | None = None

    def _joined(self, counts: list[Counts], less_one: list[Array], slopes: bool) -> list[Array]:
        """The total's transform from the severities', and then its slope in each if asked."""
        if self.numbers is None:
            return _independent(counts, less_one, slopes)
        return _averaged(self.numbers, counts, np.concatenate(less_one), slopes)

    def _transforms(
        self, cells: Array, step: Array, points: int
    ) -> tuple[list[Counts], list[Array], list[Array]]:
        """The units' counts, and their severities' transforms less one: fine, then coarse."""
        taken = [take(unit, unit.batch_shape, cells) for unit in self.units]
        pairs = [lattice.mean_survivals(unit.severity, step, points) for unit in taken]
        fine, coarse = (list(map(lattice.less_one, grids)) for grids in zip(*pairs, strict=True))
        return [unit.frequency for unit in taken], fine, coarse

    def __call__(self, cells: Array, step: Array, points: int) -> tuple[Array, Array]:
        """As a `lattice.Engine`."""
        counts, *grids = self._transforms(cells, step, points)
        fine, coarse = (lattice.masses(self._joined(counts, grid, False)[0]) for grid in grids)
        return np.cumsum(fine, axis=1), np.cumsum(coarse, axis=1)

    def no_loss(self) -> Array:
        """The probability of a total of zero."""
        if self.numbers is None:
            none = [
                -np.broadcast_to(u.severity.sf(0.0), u.batch_shape)[:, None] for u in self.units
            ]
            return _independent([unit.frequency for unit in self.units], none, False)[0][:, 0]
        return np.array([np.mean(~self.numbers.any(axis=1))])

    def contributions(self, var: float) -> Array:
        """E[each unit's loss | the total is `var`], up to a common factor."""
        # One fixed grid with `var` half way along is enough for shares. Sampled counts cost more.
        points = 2**13 if self.numbers is None else 2**11
        step, parts = np.array([2 * var / points]), []
        with quiet():
            counts, less_one, _ = self._transforms(np.zeros(1, dtype=int), step, points)
            for phi, slope in zip(less_one, self._joined(counts, less_one, True)[1:], strict=True):
                # A severity's masses times their amounts pick out that unit's part of the total.
                sized = fft.rfft(fft.irfft(phi, axis=1) * np.arange(points), axis=1)
                parts.append(lattice.masses(slope * sized)[0, points // 2])
        return np.array(parts)


def _independent(counts: list[Counts], less_one: list[Array], slopes: bool) -> list[Array]:
    """The product of the units' transforms, and of those of any shocks that they share."""
    shared = [n.shared if isinstance(n, SharedCounts) else {} for n in counts]
    # A shared gamma variable has one shape, which must fit within the size of each of its units.
    shapes: dict[str, Array] = {}
    arguments: dict[str, Array] = {}
    for n, phi, shares in zip(counts, less_one, shared, strict=True):
        for name, share in shares.items():
            shapes[name] = np.minimum(shapes.get(name, np.inf), share * n.size)
            arguments[name] = arguments.get(name, 0.0) + n.mean / n.size * phi.T
    logs, rates = [-shapes[name] * special.log1p(-arguments[name]) for name in shapes], []
    for n, phi, shares in zip(counts, less_one, shared, strict=True):
        own = 1 - sum(shapes[name] / n.size for name in shares)
        logs.append(own * log_pgf(n, phi.T))
        if slopes:
            common = sum(shapes[name] / n.size / (1 - arguments[name]) for name in shares)
            rates.append(n.mean * (own / (1 - n.mean * phi.T / n.size) + common))
    total = np.exp(sum(logs)).T
    return [total, *(total * rate.T for rate in rates)]


def _averaged(numbers: Array, counts: list[Counts], phis: Array, slopes: bool) -> list[Array]:
    """Given a year's counts, the transform is a product of powers. This is its mean over years."""
    logs = special.log1p(phis + 1e-300)
    # The first row sums the transform, and each other one the transform times a unit's count.
    sums = np.zeros((1 + len(phis) if slopes else 1, phis.shape[1]), complex)
    for part in chunks(len(numbers), _BATCH_VALUES / phis.shape[1]):
        years = numbers[part].astype(float)
        weights = np.column_stack([np.ones(len(years)), years])[:, : len(sums)]
        sums += weights.T @ np.exp(years @ logs.real + 1j * (years @ logs.imag)) / len(numbers)
    # What the sample's mean counts lack is made up by Poisson ones.
    sums *= np.exp((np.ravel([n.mean for n in counts]) - numbers.mean(axis=0)) @ phis)
    return [sums[:1], *(sums[1:] / (1 + phis))[:, None]] if slopes else [sums]
