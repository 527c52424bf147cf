"""The rows that a formula is evaluated on, and what it remembers from the fitting data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.errors import CovriskError, unknown


def label_text(value: Any) -> str:
    """A label as text, so that 1, 1.0 and "1" are one level."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def looks_numeric(is_number: Array) -> bool:
    """Whether a text column's distinct values are really numbers, perhaps with stray text."""
    return bool(
        is_number.size > 10 if is_number.all() else is_number.sum() >= max(3, 0.3 * is_number.size)
    )


@dataclass(frozen=True)
class Labels:
    """A categorical column: `codes` index the `levels`, all of which occur."""

    codes: Array
    levels: list[str]
    declared: bool = False

    @classmethod
    def of(cls, values: Any) -> "Labels":
        """Labels from any column, in its own order if it has one and otherwise sorted."""
        if isinstance(values, Labels):
            return values
        codes, distinct = pd.factorize(values, sort=True)
        texts = [label_text(value) for value in distinct]
        position = {text: i for i, text in enumerate(dict.fromkeys(texts))}
        merged = np.array([position[text] for text in texts], dtype=int)[codes]
        declared = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
        return cls(merged, list(position), declared)

    @property
    def texts(self) -> Array:
        """Each row's label."""
        return np.array(self.levels, dtype=object)[self.codes]

    def as_numbers(self) -> Array:
        """Each level as a number, or NaN."""
        return pd.to_numeric(np.array(self.levels, dtype=object), errors="coerce").astype(float)

    def numbers(self, name: str) -> Array:
        """The labels as numbers, where a formula needs numbers."""
        values = self.as_numbers()
        if np.isnan(values).any():
            text = self.levels[int(np.isnan(values).argmax())]
            raise CovriskError(f"{name} must hold numbers here, but it holds the text {text!r}.")
        return values[self.codes]

    def recode(self, name: str, levels: Sequence[str]) -> Array:
        """Each row's position among `levels`; a label that is not there is refused."""
        position = {level: i for i, level in enumerate(levels)}
        for level in self.levels:
            if level not in position:
                raise unknown(f"level of {name}", level, levels)
        return np.array([position[level] for level in self.levels], dtype=int)[self.codes]


def column_values(column: pd.Series) -> Array | Labels:
    """A column with no missing values, as floats, booleans or labels."""
    if column.dtype == object:
        column = column.infer_objects()
    if pd.api.types.is_bool_dtype(column.dtype) and column.dtype != "category":
        return column.to_numpy(dtype=bool)
    if pd.api.types.is_numeric_dtype(column.dtype):
        return column.to_numpy(dtype=float)
    if column.dtype.kind in "Mm":
        raise CovriskError(
            f"Column {column.name!r} holds dates. A formula needs a number, such as decimal "
            "years; LossData supplies that as `time`."
        )
    return Labels.of(column)


@dataclass(frozen=True)
class Context:
    """Columns, with each row's weight, and the formula's memory.

    `state` holds what evaluating on the fitting data found (levels, knots, means), so later
    rows are encoded the same way. `elsewhere` holds rows that have no data but must be predictable.
    """

    columns: Mapping[str, Array | Labels]
    weights: Array
    state: dict[str, Any]
    elsewhere: "Context | None" = None

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.weights.size

    def column(self, name: str) -> Array | Labels:
        """One column."""
        return self.columns[name]

    def learn(self, key: str, compute: Callable[[], Any]) -> Any:
        """What `compute` gave the first time that `key` was asked for."""
        if key not in self.state:
            self.state[key] = compute()
        return self.state[key]

    def moments(self, values: Array) -> list[float]:
        """The mean and standard deviation over all the rows that these stand for."""
        total = self.weights.sum()
        mean = self.weights @ values / total
        variance = self.weights @ (values - mean) ** 2 / max(total - 1, 1)
        return [float(mean), float(np.sqrt(variance)) if np.ptp(values) else 0.0]

    def describe(self, row: int) -> str:
        """A row, by its values."""
        return ", ".join(
            f"{name}={values.levels[values.codes[row]]}"
            if isinstance(values, Labels)
            else f"{name}={values[row]:g}"
            for name, values in self.columns.items()
        )
