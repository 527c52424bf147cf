"""Numbers and labels as a reader wants them."""

import math
from typing import Any

import pandas as pd

from covrisk.data.labels import unit_names

_SUFFIXES = ("", "k", "m", "bn", "tn")


def money(value: Any) -> str:
    """An amount to three figures, as 12.4m."""
    if pd.isna(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    size, sign = float(f"{abs(value):.3g}"), "−" * bool(value < 0)
    power = int(math.log10(size) // 3) if size >= 1000 else 0
    if power >= len(_SUFFIXES):
        return f"{sign}{size:.3g}"
    return f"{sign}{size / 1000**power:.3g}{_SUFFIXES[power]}"


def by_unit(table: pd.DataFrame, before: str) -> list[tuple[str, pd.DataFrame]]:
    """A result table split by unit, whose columns are those ahead of the column `before`."""
    by = list(table.columns[: table.columns.get_loc(before)])
    names = pd.Series(unit_names(table, by), index=table.index)
    return [(str(name), part) for name, part in table.groupby(names.to_numpy(), sort=False)]
