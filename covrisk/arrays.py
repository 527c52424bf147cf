"""Array types and small array helpers that every layer uses."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
#: A number or an array of numbers; results follow numpy's broadcasting.
Values = Any


def quiet() -> np.errstate:
    """Let infinities and NaNs flow through a computation whose result is checked afterwards."""
    return np.errstate(all="ignore")


def chunks(total: int, size: float) -> Iterator[slice]:
    """Consecutive slices of at most `size` items, and at least one, that cover `total`."""
    step = max(1, int(size))
    return (slice(start, min(start + step, total)) for start in range(0, total, step))


def leading(values: Array, ndim: int) -> Array:
    """A vector reshaped to run along a new first axis, ahead of `ndim` others."""
    return values.reshape(-1, *[1] * ndim)
