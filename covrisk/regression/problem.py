"""A regression problem: linked predictors on shared rows, evaluated for many responses at once."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from covrisk.arrays import Array, Values, chunks, quiet
from covrisk.regression.families.base import pairs
from covrisk.regression.likelihood import Likelihood

#: A parameter's bound is a quadratic wall of this stiffness per observation.
_STIFFNESS = 1e4
#: Entries in one temporary array, few enough to stay in the processor's cache.
_CHUNK = 2**17
#: From this many columns on, a product is worth a loop over the problems.
_WIDE = 24
#: The weight of the log barrier that keeps a coefficient positive. It moves one by about this
#: share of a standard error, or by its square root where the coefficient would be zero.
_BARRIER = 0.01


@dataclass(frozen=True)
class Rows:
    """A design matrix and an offset for each predictor, at some rows."""

    matrices: list[Array]
    offsets: list[Array]

    @cached_property
    def blocks(self) -> list[slice]:
        """Each predictor's place in the coefficient vector."""
        ends = accumulate((matrix.shape[1] for matrix in self.matrices), initial=0)
        return [slice(start, stop) for start, stop in pairwise(ends)]

    def linear(self, coef: Array) -> list[Array]:
        """The predictors without their offsets. Leading axes of `coef` carry over."""
        return [coef[..., b] @ x.T for x, b in zip(self.matrices, self.blocks, strict=True)]

    def eta(self, coef: Array) -> list[Array]:
        """The predictors."""
        return [part + offset for part, offset in zip(self.linear(coef), self.offsets, strict=True)]

    def take(self, index: Array | slice | list[int]) -> "Rows":
        """Some of the rows."""
        return Rows([x[index] for x in self.matrices], [offset[index] for offset in self.offsets])

    def chain(self, slopes: Sequence[Values]) -> Array:
        """Each row's gradient in the coefficients, from its slopes in the predictors."""
        parts = [np.expand_dims(s, -1) * x for s, x in zip(slopes, self.matrices, strict=True)]
        return np.concatenate(parts, axis=-1)

    def gram(self, weights: Sequence[Array]) -> Array:
        """X′WX for each problem, from the upper triangle of the weights between predictors."""
        batch, size = len(weights[0]), self.blocks[-1].stop
        total = np.zeros((batch, size, size))
        for weight, (i, j) in zip(weights, pairs(len(self.blocks)), strict=True):
            if weight.any():
                block = _weighted_product(self.matrices[i], weight, self.matrices[j])
                total[:, self.blocks[i], self.blocks[j]] = block
                total[:, self.blocks[j], self.blocks[i]] = block.transpose(0, 2, 1)
        return total


def _weighted_product(left: Array, weights: Array, right: Array) -> Array:
    batch = len(weights)
    rows, width = left.shape
    other = right.shape[1]
    total = np.zeros((batch, width, other))
    if batch > other and (width < _WIDE or left is not right):
        # One product with the rows' outer products serves every problem.
        for part in chunks(rows, _CHUNK / max(width * other, 1)):
            outer = left[part, :, None] * right[part, None, :]
            total += (weights[:, part] @ outer.reshape(len(outer), -1)).reshape(total.shape)
    elif left is right and width >= _WIDE and ((weights >= 0).all() or (weights <= 0).all()):
        # A matrix times its own transpose takes half the work.
        for own, weight in zip(total, weights, strict=True):
            for part in chunks(rows, max(256, 4 * _CHUNK / width)):
                scaled = left[part] * np.sqrt(np.abs(weight[part]))[:, None]
                own += scaled.T @ scaled
        total *= np.sign(weights.sum())
    else:
        for part in chunks(rows, max(256, _CHUNK / max(batch * width, 1))):
            total += (left[part].T * weights[:, None, part]) @ right[part]
    return total


@dataclass(frozen=True)
class Penalty:
    """A ridge on some coefficients. Its strength is set by `df`, or failing that by REML.

    With `weights` the strength is multiplied by each coefficient's, and ridges may overlap.
    """

    columns: slice
    df: float | None
    positive: bool = False
    weights: Values = 1.0


@dataclass
class Point:
    """Coefficients of several problems, with the log-likelihood and its derivatives there.

    `value`, `gradient` and `curvature` include the walls at the parameters' bounds.
    """

    coef: Array
    loglik: Array
    value: Array
    gradient: Array
    curvature: Array
    walled: Array

    def take(self, index: Array) -> "Point":
        """A copy holding some of the problems."""
        return Point(*(getattr(self, field.name)[index] for field in fields(self)))

    def put(self, index: Array, other: "Point") -> None:
        """Overwrite some of the problems."""
        for field in fields(self):
            getattr(self, field.name)[index] = getattr(other, field.name)


@dataclass(frozen=True)
class Problem:
    """Everything about a regression except its responses."""

    rows: Rows
    likelihood: Likelihood
    penalties: list[Penalty]

    @cached_property
    def bounds(self) -> dict[int, tuple[float, float]]:
        """The range of each predictor that has one."""
        family = self.likelihood.linked.family
        links = self.likelihood.linked.links
        with quiet():
            return {
                i: (float(link(family.bounds[key][0])), float(link(family.bounds[key][1])))
                for i, (key, link) in enumerate(links.items())
                if key in family.bounds
            }

    @cached_property
    def positive(self) -> Array:
        """The coefficients that must stay above zero."""
        own = [range(p.columns.start, p.columns.stop) for p in self.penalties if p.positive]
        return np.array([column for columns in own for column in columns], dtype=int)

    def overshoot(self, eta: Sequence[Array]) -> dict[int, Array]:
        """How far past its bound each row lies, for the predictors that cross one."""
        beyond = {i: eta[i] - np.clip(eta[i], *bound) for i, bound in self.bounds.items()}
        return {i: distance for i, distance in beyond.items() if distance.any()}

    def wall_curvature(self, beyond: dict[int, Array]) -> Array:
        """The curvature that the walls add."""
        none = np.zeros(next(iter(beyond.values())).shape)
        stiff = {(i, i): _STIFFNESS * self.likelihood.counts * (d != 0) for i, d in beyond.items()}
        return self.rows.gram([stiff.get(pair, none) for pair in pairs(len(self.rows.blocks))])

    def evaluate(self, y: Array, coef: Array) -> Point:
        """The log-likelihood with its derivatives; −inf where any of them is not finite."""
        eta = self.rows.eta(coef)
        by_row, slopes, second = self.likelihood.evaluate(y, eta)
        loglik = by_row.sum(axis=-1)
        curvature = -self.rows.gram(second)
        value, walled = loglik.copy(), np.zeros(len(coef), dtype=bool)
        if beyond := self.overshoot(eta):
            curvature += self.wall_curvature(beyond)
            for i, distance in beyond.items():
                push = _STIFFNESS * self.likelihood.counts * distance
                value -= 0.5 * (push * distance).sum(axis=-1)
                slopes[i] = slopes[i] - push
                walled |= distance.any(axis=-1)
        gradient = np.hstack([s @ x for s, x in zip(slopes, self.rows.matrices, strict=True)])
        if self.positive.size:
            own = self.positive
            value += _BARRIER * np.log(coef[:, own]).sum(axis=1)
            gradient[:, own] += _BARRIER / coef[:, own]
            curvature[:, own, own] += _BARRIER / coef[:, own] ** 2
        finite = np.isfinite(value + gradient.sum(axis=1) + curvature.sum(axis=(1, 2)))
        return Point(coef, loglik, np.where(finite, value, -np.inf), gradient, curvature, walled)

    def information(self, point: Point, walls: bool) -> Array:
        """Expected information where the family knows it, and otherwise the observed."""
        expected = self.likelihood.has_information
        if not expected and (walls or not point.walled.any()):
            return point.curvature
        eta = self.rows.eta(point.coef)
        if not expected:
            return point.curvature - self.wall_curvature(self.overshoot(eta))
        information = self.rows.gram(self.likelihood.information(eta))
        if self.likelihood.linked.has_dispersion:
            # A dispersion's expected information is an infinite sum, so the observed stands in.
            information[:, -1, -1] = np.abs(point.curvature[:, -1, -1])
        if walls and point.walled.any():
            information += self.wall_curvature(self.overshoot(eta))
        return information

    def ridge(self, strengths: Array) -> Array:
        """The penalty on each coefficient, from the strength of each penalty."""
        diagonal = np.zeros((*strengths.shape[:-1], self.rows.blocks[-1].stop))
        for i, penalty in enumerate(self.penalties):
            diagonal[..., penalty.columns] += strengths[..., i, None] * penalty.weights
        return diagonal
