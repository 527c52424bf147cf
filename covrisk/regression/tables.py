"""Users' tables, read strictly: numeric columns, rows to predict at, and rows set aside."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.errors import CovriskError, listing
from covrisk.formula.design import get_column


def as_rows(rows: Any) -> pd.DataFrame:
    """A table from a DataFrame, a dict of columns, or one row as a dict or Series."""
    if isinstance(rows, pd.Series) or (isinstance(rows, Mapping) and is_one_row(rows)):
        return pd.DataFrame([dict(rows)])
    if isinstance(rows, Mapping | list):
        rows = pd.DataFrame(rows)
    if not isinstance(rows, pd.DataFrame) or not len(rows):
        raise CovriskError("Give the rows as a DataFrame with at least one row, or as a dict.")
    return rows


def is_one_row(rows: Any) -> bool:
    """Whether `rows` is a single row of scalars, and not a table."""
    return isinstance(rows, pd.Series) or (
        isinstance(rows, Mapping) and all(np.ndim(value) == 0 for value in rows.values())
    )


def numeric_column(frame: pd.DataFrame, name: str) -> Array:
    """A column as floats, NaN where it is missing; text and infinities are refused."""
    column = get_column(frame, name)
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    bad = (~np.isfinite(numbers) | (column.dtype.kind in "Mmb")) & column.notna().to_numpy()
    if bad.any():
        raise CovriskError(
            f"Column {name!r} must hold numbers, but row {frame.index[bad][0]} holds "
            f"{column[bad].iloc[0]!r}. Correct it, or leave it empty."
        )
    return numbers


def set_aside(reasons: Mapping[str, Array]) -> tuple[Array, dict[str, Array]]:
    """The rows that no reason applies to, and for each reason the rows it is the first for."""
    kept = np.ones(len(next(iter(reasons.values()))), dtype=bool)
    found = {}
    for reason, applies in reasons.items():
        if (first := applies & kept).any():
            found[reason], kept = first, kept & ~applies
    return kept, found


def account_for(
    frame: pd.DataFrame, found: Mapping[str, Array]
) -> tuple[dict[str, int], list[str]]:
    """The number of rows set aside for each reason, and a warning for each."""
    counts = {reason: int(rows.sum()) for reason, rows in found.items()}
    return counts, [
        left_out_message(frame.index[rows], len(frame), reason) for reason, rows in found.items()
    ]


def left_out_message(rows: Collection[Any], read: int, reason: str, what: str = "rows") -> str:
    """A sentence on rows that were left out."""
    return f"Left out {len(rows):,} of {read:,} {what}, {reason}: row {listing(rows)}."
