"""The total of several units by FFT: independent ones, or ones whose counts are dependent."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from covrisk.arrays import Array, chunks, quiet
from covrisk.capital import lattice
from covrisk.capital.compound import Compound
from covrisk.distributions.counts import Counts


def count_quantiles(counts: Counts, uniforms: Array) -> Array:
    """The quantiles of one count distribution."""
    mean = float(np.ravel(counts.mean)[0])
    deviation = float(np.ravel(counts.var())[0]) ** 0.5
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

    def _joined(
        self, counts: list[Counts], less_one: list[Array], slopes: bool
    ) -> tuple[Array, list[Array]]:
        """The total's transform, from the severities' less one, and its slope in each of those."""
        if self.numbers is None:
            total = np.exp(
                sum(n._log_pgf(phi.T).T for n, phi in zip(counts, less_one, strict=True))
            )
            rates = (
                (n.mean / (1 - n.mean * phi.T / n.size)).T
                for n, phi in zip(counts, less_one, strict=True)
            )
            return total, [total * rate for rate in rates] if slopes else []
        phis = np.concatenate(less_one)
        logs = special.log1p(phis + 1e-300)
        sums = np.zeros((1 + slopes * len(phis), phis.shape[1]), complex)
        for part in chunks(len(self.numbers), 2**18 / phis.shape[1]):
            years = self.numbers[part].astype(float)
            weights = np.column_stack([np.ones(len(years)), years])[:, : len(sums)]
            sums += (
                weights.T @ np.exp(years @ logs.real + 1j * (years @ logs.imag)) / len(self.numbers)
            )
        # What the sample's mean counts lack is made up by Poisson ones.
        sums *= np.exp((np.ravel([n.mean for n in counts]) - self.numbers.mean(axis=0)) @ phis)
        return sums[:1], list((sums[1:] / (1 + phis))[:, None]) if slopes else []

    def _survivals(
        self, cells: Array, step: Array, points: int
    ) -> tuple[list[Counts], list[tuple[Array, Array]]]:
        taken = [unit._take(unit.batch_shape, cells) for unit in self.units]
        return [unit.frequency for unit in taken], [
            lattice.mean_survivals(unit.severity, step, points) for unit in taken
        ]

    def __call__(self, cells: Array, step: Array, points: int) -> tuple[Array, Array]:
        """As a `lattice.Engine`."""
        counts, survivals = self._survivals(cells, step, points)
        fine, coarse = (
            np.cumsum(
                lattice.masses(
                    self._joined(counts, [lattice.less_one(pair[i]) for pair in survivals], False)[
                        0
                    ]
                ),
                axis=1,
            )
            for i in (0, 1)
        )
        return fine, coarse

    def no_loss(self) -> Array:
        """The probability of a total of zero."""
        if self.numbers is None:
            return np.prod([unit._no_loss() for unit in self.units], axis=0)
        return np.array([np.mean(~self.numbers.any(axis=1))])

    def contributions(self, var: float) -> Array:
        """E[each unit's loss | the total is `var`], up to a common factor."""
        points = 2**13 if self.numbers is None else 2**11
        with quiet():
            counts, survivals = self._survivals(
                np.zeros(1, dtype=int), np.array([2 * var / points]), points
            )
            less_one = [lattice.less_one(fine) for fine, _ in survivals]
            slopes = self._joined(counts, less_one, True)[1]
            # A severity's masses times their amounts pick out that unit's part of the total.
            sized = [
                fft.rfft(fft.irfft(phi, axis=1) * np.arange(points), axis=1) for phi in less_one
            ]
            return np.array(
                [
                    lattice.masses(slope * own)[0, points // 2]
                    for slope, own in zip(slopes, sized, strict=True)
                ]
            )
