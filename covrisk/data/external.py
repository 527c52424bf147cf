"""Other firms' losses, each with the threshold that it was collected above."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from covrisk.data import assemble
from covrisk.data.periods import Calendar, Spans
from covrisk.errors import CovriskError
from covrisk.tables.thresholds import Thresholds, check_threshold

SOURCE = "source"
FLOOR = "reported_above"
_SOURCES = ["internal", "external"]


def with_source(table: pd.DataFrame, source: str) -> pd.DataFrame:
    """The table with a column that says whose losses it is about."""
    if SOURCE in table:
        raise CovriskError(f"With external losses, LossData supplies {SOURCE!r}. Rename yours.")
    codes = np.full(len(table), _SOURCES.index(source))
    return table.assign(**{SOURCE: pd.Categorical.from_codes(codes, pd.Index(_SOURCES))})


def tidy_external(
    table: pd.DataFrame,
    amount: str,
    spans: Spans,
    by: Sequence[str],
    calendar: Calendar,
    threshold: float | str | None,
) -> tuple[pd.DataFrame, list[str]]:
    """The usable external losses, and warnings on the rest."""
    if threshold is None:
        raise CovriskError(
            "Give external_threshold: the amount above which external losses were collected, or 0."
        )
    amounts = assemble.read_amounts(table, amount)
    valid, floors = amounts > 0, np.zeros(len(table))
    thresholds = Thresholds.learn(check_threshold(threshold), table[valid], amounts[valid])
    floors[valid] = thresholds.at(table[valid])
    reasons = assemble.unplaceable(table, by, spans)
    reasons["at or below their threshold"] = valid & (amounts <= floors)
    _, kept, left_out = assemble.sort_out(table, amounts, spans, reasons, None)
    clock = calendar.columns(calendar.within(spans, "The external losses' date")[kept])
    tidy = table[kept].assign(**{amount: amounts[kept], FLOOR: floors[kept]}, **clock)
    warnings = assemble.left_out_messages(left_out, len(table), "external rows")
    return with_source(tidy, "external"), warnings
