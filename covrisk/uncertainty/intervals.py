"""Intervals from draws. Draws of VaR are first rough; those near an end are then made exact."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from covrisk.arrays import Array, quiet
from covrisk.capital.approximations import APPROXIMATIONS
from covrisk.capital.rough import rough_quantile
from covrisk.model.cells import Cells

_LARGEST = 1e150

#: Exact values for pairs of a replicate and a cell.
Exact = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Draws:
    """Rough draws, a row for each replicate and a column for each cell, and their exact values."""

    rough: Array
    exact: Exact | None = None

    def __sub__(self, other: "Draws") -> "Draws":
        """Differences between draws from the same replicates."""
        mine, theirs = self.exact, other.exact
        exact = mine and theirs and (lambda r, c: mine(r, c) - theirs(r, c))
        return Draws(self.rough - other.rough, exact)

    def ends(self, confidence: float) -> tuple[Array, Array]:
        """The central interval of each cell's draws."""
        with quiet():
            return self._quantile((1 - confidence) / 2), self._quantile((1 + confidence) / 2)

    def _quantile(self, probability: float) -> Array:
        count = len(self.rough)
        position = np.clip((count + 1) * probability - 1, 0, count - 1)
        below = int(position)
        above = int(np.ceil(position))
        share = position % 1
        best = self.rough.copy()
        known = np.zeros(self.rough.shape, dtype=bool)
        margin = np.zeros(best.shape[1])
        while True:
            ordered = np.sort(best, axis=0)
            end = ordered[below] + share * (ordered[above] - ordered[below])
            low = np.minimum(ordered[max(below - 2, 0)], ordered[below] - margin)
            high = np.maximum(ordered[min(above + 2, count - 1)], ordered[above] + margin)
            needed = (best >= low) & (best <= high) & ~known & (ordered[0] < ordered[-1])
            if self.exact is None or not needed.any():
                return end
            best[needed] = self.exact(*np.nonzero(needed))
            known = known | needed
            # The errors found so far shift the other draws, and say how near is near.
            errors = np.where(known, best - self.rough, 0.0)
            found = np.maximum(known.sum(axis=0), 1)
            shift = errors.sum(axis=0) / found
            margin = 3 * np.sqrt(((errors - shift) ** 2 * known).sum(axis=0) / found)
            best = np.where(known, best, self.rough + shift)


def capital_draws(
    cells: Cells, eta: list[Array], var: Array, level: float, method: str = "fft"
) -> Draws:
    """Draws of each cell's VaR: its estimate `var`, times each draw's ratio to the fit in `eta`."""
    annual = cells.annual(eta)
    quantile = APPROXIMATIONS.get(method, rough_quantile)
    known = np.full(eta[0].shape[:2], np.nan)

    def scaled(values: Array, fitted: Array, estimate: Array) -> Array:
        with quiet():
            ratio = np.where((fitted > 0) & (estimate > 0), estimate / fitted, 1.0)
            return np.clip(np.nan_to_num(values * ratio, nan=_LARGEST), 0.0, _LARGEST)

    def exact(replicate: Array, cell: Array) -> Array:
        wanted = np.zeros(known.shape, dtype=bool)
        wanted[replicate + 1, cell] = wanted[0, cell] = True
        r, c = np.nonzero(wanted & np.isnan(known))
        if r.size:
            known[r, c] = cells.annual([values[r, c] for values in eta], c).value_at_risk(level)
        return scaled(known[replicate + 1, cell], known[0, cell], var[cell])

    rough = quantile(annual.frequency, annual.severity, level)
    return Draws(scaled(rough[1:], rough[0], var), None if method in APPROXIMATIONS else exact)
