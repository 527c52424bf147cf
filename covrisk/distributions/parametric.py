"""What count and loss distributions share: arrays of checked parameters."""

import copy
from collections.abc import Callable
from dataclasses import Field, fields
from types import EllipsisType
from typing import Any, ClassVar, Self, TypeVar, overload

import numpy as np

from covrisk.arrays import Array, Values
from covrisk.errors import CovriskError

#: The ways in which distributions are picked out of an array of them.
Index = int | slice | Array | tuple[int | slice | Array | EllipsisType, ...]
_P = TypeVar("_P", bound="Parametric")

_RANGES: dict[str, Callable[[Array], Array]] = {
    "finite": np.isfinite,
    "positive and finite": lambda value: np.isfinite(value) & (value > 0),
    "zero or more, and finite": lambda value: np.isfinite(value) & (value >= 0),
    "positive": lambda value: value > 0,
    "between 0 and 1": lambda value: (value >= 0) & (value <= 1),
}
FINITE, POSITIVE, NON_NEGATIVE, POSITIVE_OR_INFINITE, SHARE = _RANGES


def checked(owner: str, name: str, value: object, valid: str) -> Array:
    """`value` as an array of floats, refused unless all of it is in the range `valid`."""
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise CovriskError(f"{owner}: {name} must be a number; got {value!r}.") from None
    good = _RANGES[valid](array)
    if not good.all():
        raise CovriskError(f"{owner}: {name} must be {valid}; got {array[~good].flat[0]}.")
    return array


class Parametric:
    """A frozen dataclass whose parameters broadcast: one object holds many distributions."""

    #: The valid range of each array parameter.
    _ranges: ClassVar[dict[str, str]] = {}
    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]

    def __post_init__(self) -> None:
        for name, valid in self._ranges.items():
            value = checked(type(self).__name__, name, getattr(self, name), valid)
            object.__setattr__(self, name, value)
        try:
            _ = self.batch_shape
        except ValueError:
            raise CovriskError(
                f"{type(self).__name__}: the parameters' shapes do not broadcast together."
            ) from None

    def _varying(self) -> "dict[str, Parametric | Array]":
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {k: v for k, v in values.items() if k in self._ranges or isinstance(v, Parametric)}

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape that the parameters broadcast to."""
        values = self._varying().values()
        shapes = (v.batch_shape if isinstance(v, Parametric) else v.shape for v in values)
        return np.broadcast_shapes(*shapes)

    def _take(self, shape: tuple[int, ...], index: Index) -> Self:
        """The distributions at `index`, once the parameters are broadcast to `shape`."""
        return replaced(self, **{k: take(v, shape, index) for k, v in self._varying().items()})


@overload
def take(value: _P, shape: tuple[int, ...], index: Index) -> _P: ...
@overload
def take(value: Values, shape: tuple[int, ...], index: Index) -> Array: ...
def take(value: Parametric | Values, shape: tuple[int, ...], index: Index) -> Parametric | Array:
    """Index an array or a distribution as if it had the full `shape`."""
    if isinstance(value, Parametric):
        return value._take(shape, index)
    return np.broadcast_to(value, shape)[index]


def flatten(value: _P, shape: tuple[int, ...]) -> _P:
    """The same distributions along one axis, once they are broadcast to `shape`."""
    shape = shape or (1,)
    return take(value, shape, np.unravel_index(np.arange(np.prod(shape)), shape))


def replaced(original: _P, /, **changes: object) -> _P:
    """A copy with some parameters changed. They are not checked, and must be arrays already."""
    clone = copy.copy(original)
    vars(clone).update(changes)
    return clone
