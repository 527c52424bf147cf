"""Columns that mark amounts as capped, or weigh them."""

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.errors import CovriskError, listing
from covrisk.tables.columns import numeric_column
from covrisk.tables.labels import fold

_YES, _NO = ("true", "yes", "y", "1", "x"), ("false", "no", "n", "0", "")


def capped_column(table: pd.DataFrame, name: str) -> Array:
    """Which amounts are known only to be at least what is written. An empty cell means no."""
    codes, distinct = pd.factorize(table[name])
    words = [fold(value) for value in distinct.tolist()]
    unread = np.append([word not in _YES + _NO for word in words], False).astype(bool)[codes]
    if unread.any():
        raise CovriskError(
            f"Column {name!r} must say whether each amount is capped, with true or false, yes or "
            f"no, or 1 or 0. Correct row {listing(table.index[unread])}."
        )
    return np.append([word in _YES for word in words], False).astype(bool)[codes]


def weight_column(table: pd.DataFrame, name: str, needed: Array | bool = True) -> Array:
    """The number of losses that each row stands for. Only the `needed` rows must have one."""
    weights = numeric_column(table, name)
    if (bad := ~(np.isfinite(weights) & (weights >= 0)) & needed).any():
        raise CovriskError(
            f"Column {name!r} must give each loss a weight of zero or more. Correct row "
            f"{listing(table.index[bad])}."
        )
    return weights
