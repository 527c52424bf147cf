"""A distribution that is a power law piece by piece, and one whose losses are capped."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import special

from covrisk.arrays import Array, Values, quiet
from covrisk.distributions import base
from covrisk.distributions.base import Distribution
from covrisk.distributions.parametric import NON_NEGATIVE, POSITIVE, Index, replaced, take

#: Exponents are capped here, so that sums of the pieces stay finite.
_LARGEST_LOG = 600.0


@dataclass(frozen=True, eq=False)
class HazardCurves:
    """Distributions of y ≥ 0, a row each, with a constant hazard from each of `edges` onward."""

    edges: Array
    hazards: Array

    @cached_property
    def cumulative(self) -> Array:
        """−log S at each edge."""
        pieces = self.hazards[:, :-1] * np.diff(self.edges)
        return np.hstack([np.zeros((len(pieces), 1)), np.cumsum(pieces, axis=1)])

    def piece(self, y: Array) -> Array:
        """The piece that holds each y."""
        return np.searchsorted(self.edges[1:], y, side="right")

    def depth(self, curve: Array, y: Array) -> Array:
        """−log S(y)."""
        piece = self.piece(y)
        return self.cumulative[curve, piece] + self.hazards[curve, piece] * (y - self.edges[piece])

    def at_depth(self, curve: Array, depth: Array) -> Array:
        """The inverse of `depth`, by bisection over each curve's own edges."""
        piece = np.zeros(np.broadcast_shapes(curve.shape, depth.shape), dtype=int)
        for power in reversed(range(self.edges.size.bit_length())):
            further = np.minimum(piece + 2**power, self.edges.size - 1)
            piece = np.where(self.cumulative[curve, further] <= depth, further, piece)
        left = depth - self.cumulative[curve, piece]
        return self.edges[piece] + left / self.hazards[curve, piece]

    def _within(self, order: int, curve: Array, piece: Array, width: Array) -> Array:
        start = np.minimum(order * self.edges[piece] - self.cumulative[curve, piece], _LARGEST_LOG)
        growth = (order - self.hazards[curve, piece]) * width
        # The nudge takes the place of a test for zero, at which the ratio is one.
        growth = np.minimum(growth, _LARGEST_LOG - start) + 1e-300
        return np.exp(start) * width * (np.expm1(growth) / growth)

    def _to_edges(self, order: int) -> Array:
        curves, pieces = np.indices((len(self.hazards), self.edges.size - 1), sparse=True)
        whole = self._within(order, curves, pieces, np.diff(self.edges))
        return np.hstack([np.zeros((len(whole), 1)), np.cumsum(whole, axis=1)])

    @cached_property
    def _known(self) -> dict[int, Array]:
        return {}

    def integral(self, order: int, curve: Array, y: Array) -> Array:
        """∫ exp(order × t) S(t) dt from 0 to y."""
        if order not in self._known:
            self._known[order] = self._to_edges(order)
        piece = self.piece(y)
        inside = self._within(order, curve, piece, y - self.edges[piece])
        return self._known[order][curve, piece] + inside

    def whole_integral(self, order: int, curve: Array) -> Array:
        """The same to infinity."""
        end, decay = self.edges[-1], self.hazards[curve, -1] - order
        with quiet():
            beyond = np.exp(order * end - self.cumulative[curve, -1]) / decay
        return np.where(decay > 0, self.integral(order, curve, np.asarray(end)) + beyond, np.inf)


@dataclass(frozen=True, eq=False, repr=False)
class PiecewisePareto(base.ByLimitedMean):
    """origin + scale × (exp(Y) − 1), where Y follows the row `curve` of `curves`.

    The hazard of Y is the local Pareto index: flat for a power law, and rising for a lighter tail.
    """

    curves: HazardCurves
    curve: Array
    origin: Values
    scale: Values
    _ranges: ClassVar = {"origin": NON_NEGATIVE, "scale": POSITIVE}

    def __repr__(self) -> str:
        return f"PiecewisePareto({self.curves.edges.size} pieces, shape {self.batch_shape})"

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape that the parameters broadcast to."""
        return np.broadcast_shapes(super().batch_shape, self.curve.shape)

    def _take(self, shape: tuple[int, ...], index: Index) -> Self:
        return replaced(super()._take(shape, index), curve=take(self.curve, shape, index))

    def _y(self, x: Values) -> Array:
        return np.log1p(np.maximum(x - self.origin, 0.0) / self.scale)

    def _logpdf(self, x: Array) -> Array:
        y = self._y(x)
        hazard = self.curves.hazards[self.curve, self.curves.piece(y)]
        return np.log(hazard / self.scale) - y - self.curves.depth(self.curve, y)

    def _logsf(self, x: Array) -> Array:
        return -self.curves.depth(self.curve, self._y(x))

    def _from_logsf(self, logp: Array) -> Array:
        y = self.curves.at_depth(self.curve, -np.asarray(logp))
        return self.origin + self.scale * np.expm1(y)

    def _lower(self) -> Values:
        return self.origin

    def _tail_index(self) -> Values:
        return 1 / self.curves.hazards[self.curve, -1]

    def _with_tail_index(self, xi: float) -> Distribution:
        hazards = self.curves.hazards.copy()
        hazards[:, -1] = 1 / xi
        return replaced(self, curves=HazardCurves(self.curves.edges, hazards))

    def _lev(self, x: Values) -> Array:
        excess = self.scale * self.curves.integral(1, self.curve, self._y(x))
        return np.minimum(x, self.origin) + excess

    def _mean(self) -> Array:
        return self.origin + self.scale * self.curves.whole_integral(1, self.curve)

    def _moment(self, order: int) -> Array:
        # X is a constant plus a multiple of exp(Y), whose own moments are simple.
        powers = [1 + k * self.curves.whole_integral(k, self.curve) for k in range(1, order + 1)]
        constant = self.origin - self.scale
        total = constant**order + sum(
            special.comb(order, k) * constant ** (order - k) * self.scale**k * power
            for k, power in enumerate(powers, 1)
        )
        return np.where(np.isinf(powers[-1]), np.inf, total)

    def _rough_moments(self, x: Values) -> tuple[Array, Array]:
        y, start = self._y(x), np.minimum(x, self.origin)
        first, second = (self.curves.integral(order, self.curve, y) for order in (1, 2))
        excess = self.scale * first
        return start + excess, start * (start + 2 * excess) + 2 * self.scale**2 * (second - first)


@dataclass(frozen=True, eq=False)
class Capped(base.ByLimitedMean):
    """`uncapped`, with every loss above `limit` taken as `limit`."""

    uncapped: Distribution
    limit: Values
    _ranges: ClassVar = {"limit": POSITIVE}

    def _logpdf(self, x: Array) -> Array:
        return np.where(x < self.limit, base.logpdf_inside(self.uncapped, x), -np.inf)

    def _logsf(self, x: Array) -> Array:
        return np.where(x < self.limit, base.logsf_inside(self.uncapped, x), -np.inf)

    def _from_logsf(self, logp: Array) -> Array:
        return np.minimum(base.amount_at(self.uncapped, logp), self.limit)

    def _lower(self) -> Values:
        return base.lower_end(self.uncapped)

    def _lev(self, x: Values) -> Array:
        return base.limited_mean_of(self.uncapped, np.minimum(x, self.limit))

    def _mean(self) -> Array:
        return self._lev(self.limit)

    def _rough_moments(self, x: Values) -> tuple[Array, Array]:
        return base.rough_moments(self.uncapped, np.minimum(x, self.limit))


def through_survivals(amounts: Array, above: Array, scale: float) -> PiecewisePareto:
    """Distributions whose survival at `amounts` is in proportion to the last axis of `above`.

    They start at the first amount, and follow power laws between and beyond the others.
    """
    edges = np.log1p((amounts - amounts[0]) / scale)
    flat = above.reshape(-1, amounts.size)
    hazards = -np.diff(np.log(np.maximum(flat, 1e-300))) / np.diff(edges)
    # Where nothing is left, any steep hazard will do; where none is lost, any slight one.
    hazards = np.where(flat[:, :-1] > 1e-300, np.maximum(hazards, 1e-9), 10.0)
    curve = np.arange(len(flat)).reshape(above.shape[:-1])
    return PiecewisePareto(HazardCurves(edges[:-1], hazards), curve, amounts[0], scale)
