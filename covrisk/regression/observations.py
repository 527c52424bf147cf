"""What was recorded of each response, and what that adds to the log-likelihood."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from covrisk.arrays import Array, Values
from covrisk.regression.families.base import Derivatives
from covrisk.regression.families.linked import LinkedFamily


@dataclass(frozen=True)
class Observations:
    """Responses, with the conditions under which each was recorded.

    `floors` are left-truncation points, or None if no row has one. Every field after `amounts`
    is such a condition. `bind` groups only rows whose conditions are equal, and refits keep them,
    so a new one, such as a cap or a weight, is a field here and its part in the methods below.
    """

    amounts: Array
    floors: Array | None = None

    @property
    def conditions(self) -> dict[str, Array]:
        """The conditions that are in use, by field."""
        values = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        return {name: value for name, value in values.items() if value is not None}

    def grouped(self, order: Array, first: Array) -> Self:
        """The amounts in `order`, and the conditions once for each distinct row, at `first`."""
        conditions = {name: values[first] for name, values in self.conditions.items()}
        return replace(self, amounts=self.amounts[order], **conditions)

    def loglik(
        self, linked: LinkedFamily, counts: Array, y: Array, parameters: dict[str, Array]
    ) -> list[Array]:
        """Each distinct row's log-likelihood, gradient and Hessian, in one flat list.

        The observations must be grouped. `y` holds the amounts of each problem in a batch.
        """
        each = {name: expand(values, counts) for name, values in parameters.items()}
        parts = [_full(part, y.shape) for part in _flat(linked.derivatives("logpdf", y, each))]
        if counts.size < y.shape[-1]:
            starts = np.cumsum(counts) - counts
            parts = [np.add.reduceat(part, starts, axis=-1) for part in parts]
        if self.floors is None:
            return parts
        # A truncated density is divided by the chance of being seen at all.
        cut = self.floors > linked.family.lowest
        seen = _flat(linked.derivatives("logsf", self.floors, parameters))
        return [a - counts * np.where(cut, b, 0.0) for a, b in zip(parts, seen, strict=True)]

    def information(self, linked: LinkedFamily, counts: Array, eta: list[Array]) -> list[Array]:
        """Each distinct row's expected information. The observations must be grouped."""
        entries = linked.information(self.floors, linked.parameters(eta))
        return [_full(counts * entry, eta[0].shape) for entry in entries]


def expand(per_row: Values, counts: Array) -> Array:
    """From distinct rows to observations, along the last axis."""
    return np.asarray(per_row) if counts.max() == 1 else np.repeat(per_row, counts, axis=-1)


def _flat(derivatives: Derivatives) -> tuple[Values, ...]:
    return (derivatives.value, *derivatives.gradient, *derivatives.hessian)


def _full(values: Values, shape: tuple[int, ...]) -> Array:
    return np.asarray(values) if np.shape(values) == shape else np.broadcast_to(values, shape)
