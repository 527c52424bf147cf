"""Bootstrap intervals for any statistic of the cells.

Each replicate gives one draw of where the truth could lie. Studentised, that is the estimate
less the replicate's error, rescaled from its standard error to the main fit's. Draws are first
made with a rough quantile; only those near an end of the interval are then made exact.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from covrisk.arrays import Array, quiet
from covrisk.capital.approximations import APPROXIMATIONS
from covrisk.capital.rough import rough_quantile
from covrisk.model.cells import Cells

INTERVALS = ("studentised", "percentile")
#: Per-loss KRI values are binned to this many in replicates, where only ratios to the fit matter.
REPLICATE_VALUES = 24
_STEP = 1e-5
_FLOOR = 1e-300
#: A cell with more replicates than this that cannot be studentised takes percentile intervals.
_MOST_DEGENERATE = 0.01

#: Exact values for pairs of a replicate and a cell.
Exact = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Replicates:
    """Coefficients and covariance roots of the counts and of the sizes. Row 0 is the main fit."""

    coefs: tuple[Array, Array]
    roots: tuple[Array, Array]

    def __len__(self) -> int:
        return len(self.coefs[0]) - 1

    @property
    def cells_at_once(self) -> float:
        """How many cells can be worked on together in bounded memory."""
        return 2**21 / sum(coef.size for coef in self.coefs)


@dataclass(frozen=True)
class Draws:
    """Rough draws, a row for each replicate and a column for each cell, and their exact values."""

    rough: Array
    exact: Exact | None = None

    def join(self, other: "Draws", function: Callable[[Array, Array, Array], Array]) -> "Draws":
        """`function(own, other's, cell)` of draws from the same replicates."""
        mine, theirs = self.exact, other.exact
        exact = mine and theirs and (lambda r, c: function(mine(r, c), theirs(r, c), c))
        return Draws(function(self.rough, other.rough, np.arange(self.rough.shape[1])), exact)

    def ends(self, confidence: float) -> tuple[Array, Array]:
        """The central interval of each cell's draws."""
        with quiet():
            return self._quantile((1 - confidence) / 2), self._quantile((1 + confidence) / 2)

    def _quantile(self, probability: float) -> Array:
        count = len(self.rough)
        position = np.clip((count + 1) * probability - 1, 0, count - 1)
        below, above, share = int(position), int(np.ceil(position)), position % 1
        best, known = self.rough.copy(), np.zeros(self.rough.shape, dtype=bool)
        margin = np.zeros(best.shape[1])
        while True:
            ordered = np.sort(best, axis=0)
            end = ordered[below] + share * np.nan_to_num(ordered[above] - ordered[below])
            low = np.minimum(ordered[max(below - 2, 0)], ordered[below] - margin)
            high = np.maximum(ordered[min(above + 2, count - 1)], ordered[above] + margin)
            needed = (best >= low) & (best <= high) & ~known & (ordered[0] < ordered[-1])
            if self.exact is None or not needed.any():
                return end
            best[needed], known = self.exact(*np.nonzero(needed)), known | needed
            # The errors found so far shift the other draws, and say how near is near.
            errors, found = (
                np.where(known, best - self.rough, 0.0),
                np.maximum(known.sum(axis=0), 1),
            )
            shift = np.nan_to_num(errors.sum(axis=0) / found, posinf=0.0, neginf=0.0)
            margin = 3 * np.sqrt(np.nan_to_num(((errors - shift) ** 2 * known).sum(axis=0) / found))
            best = np.where(known, best, self.rough + shift)


@dataclass(frozen=True)
class Spread:
    """How far a statistic moves in each replicate, with its gradients in the fit and in each.

    `degenerate` marks replicates that lost all of a cell's losses, and have no standard error.
    """

    moves: Draws
    gradients: tuple[Array, Array]
    degenerate: Array

    def __sub__(self, other: "Spread") -> "Spread":
        counts, sizes = (a - b for a, b in zip(self.gradients, other.gradients, strict=True))
        moves = self.moves.join(other.moves, lambda own, others, _: own - others)
        return Spread(moves, (counts, sizes), self.degenerate | other.degenerate)

    def regular(self) -> "Spread":
        """The spread of a statistic that does not depend on the counts."""
        return Spread(self.moves, self.gradients, np.zeros_like(self.degenerate))

    @property
    def unstable(self) -> Array:
        """The cells that cannot be studentised."""
        return self.degenerate.mean(axis=0) > _MOST_DEGENERATE

    def draws(self, replicates: Replicates, interval: str, beyond: float = 50.0) -> Draws:
        """Draws of the truth less the estimate. The odd degenerate replicate counts as `beyond`."""
        if interval == "percentile":
            return self.moves
        with quiet():
            pairs = zip(self.gradients, replicates.roots, strict=True)
            error = np.sqrt(
                sum(np.square(gradient @ root).sum(axis=-1) for gradient, root in pairs)
            )
            scale = np.where(self.unstable, 1.0, -np.nan_to_num(error[0] / error[1:], posinf=0.0))
        odd, moved = self.degenerate & ~self.unstable, self.moves.exact
        exact = moved and (lambda r, c: np.where(odd[r, c], beyond, scale[r, c] * moved(r, c)))
        return Draws(np.where(odd, beyond, scale * self.moves.rough), exact)


def spread_of(
    statistic: Callable[[list[Array]], Array], cells: Cells, eta: list[Array], least_rate: float
) -> Spread:
    """The spread of a smooth function of the predictors `eta`, whose first row is the main fit."""
    with quiet():
        values, slopes = statistic(eta), []
        for i, predictor in enumerate(eta):
            unused = i == len(cells.counts.matrices) and cells.body is None
            nudged = values if unused else statistic([*eta[:i], predictor + _STEP, *eta[i + 1 :]])
            slopes.append(np.nan_to_num((nudged - values) / _STEP, posinf=0.0, neginf=0.0))
        rate = cells.rate(eta)
        degenerate = (rate[1:] < least_rate) | (rate[0] < least_rate) | (rate[1:] < 0.01 * rate[0])
        return Spread(Draws(values[1:] - values[0]), cells.chain(slopes), degenerate)


def safe_log(values: Array) -> Array:
    """The log, kept finite at zero and at infinity."""
    return np.log(np.clip(np.nan_to_num(values, nan=np.inf), _FLOOR, 1 / _FLOOR))


def safe_exp(logs: Array) -> Array:
    """The inverse of `safe_log`."""
    with quiet():
        return np.where(logs < -600, 0.0, np.where(logs > 600, np.inf, np.exp(logs)))


@dataclass
class _ExactMoves:
    """Log VaR by FFT in chosen replicates, less the main fit's. Each is worked out once."""

    cells: Cells
    eta: list[Array]
    level: float
    known: Array = field(init=False)

    def __post_init__(self) -> None:
        self.known = np.full(self.eta[0].shape[:2], np.nan)

    def __call__(self, replicate: Array, cell: Array) -> Array:
        wanted = np.zeros(self.known.shape, dtype=bool)
        wanted[replicate + 1, cell] = wanted[0, cell] = True
        r, c = np.nonzero(wanted & np.isnan(self.known))
        if r.size:
            annual = self.cells.annual([values[r, c] for values in self.eta], c)
            self.known[r, c] = safe_log(annual.value_at_risk(self.level))
        return self.known[replicate + 1, cell] - self.known[0, cell]


def log_capital_spread(
    cells: Cells, replicates: Replicates, level: float, method: str = "fft"
) -> Spread:
    """The spread of each cell's log VaR."""
    quantile = APPROXIMATIONS.get(method, rough_quantile)

    def statistic(eta: list[Array]) -> Array:
        annual = cells.annual(eta)
        return safe_log(quantile(annual.frequency, annual.severity, level))

    eta = cells.predictors(*replicates.coefs)
    spread = spread_of(statistic, cells, eta, 2 * (1 - level))
    exact = None if method in APPROXIMATIONS else _ExactMoves(cells, eta, level)
    return Spread(Draws(spread.moves.rough, exact), spread.gradients, spread.degenerate)
