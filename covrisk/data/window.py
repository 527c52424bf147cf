"""The observation window, and dates that look wrong for it."""

from dataclasses import dataclass

import numpy as np

from covrisk.arrays import Array
from covrisk.data.periods import DAY, Calendar, PeriodLike, Spans, one_span
from covrisk.errors import CovriskError

#: Dates cut off from the rest by this many days are placeholders, if they are few.
_GAP = 3653
#: A quiet end is suspect if this many losses would be expected in it.
_EXPECTED = 7.0
_DAYS_IN_MONTH = 30.4


def placeholders(spans: Spans) -> Array:
    """The rows, such as 1900-01-01, that lie far from all the others."""
    days, known = spans.first.astype(np.int64), ~spans.missing
    distinct = np.unique(days[known])
    if distinct.size < 3:
        return np.zeros(days.size, dtype=bool)
    wide = np.flatnonzero(np.diff(distinct) > max(_GAP, 8 * np.median(np.diff(distinct))))
    # Wide gaps cut the dates into clusters. A real one has varied dates, or a fifth of the rows.
    cluster = np.searchsorted(distinct[wide], days)
    sizes = np.bincount(cluster[known], minlength=wide.size + 1)
    variety = np.bincount(np.searchsorted(distinct[wide], distinct))
    real = np.flatnonzero((variety > 3) | (sizes > max(0.2 * known.sum(), 1)))
    return known & ((cluster < real.min()) | (cluster > real.max())) if real.size else known & False


@dataclass(frozen=True)
class Window:
    """From the day `first` up to, but not including, the day `after`."""

    calendar: Calendar
    first: np.datetime64
    after: np.datetime64

    @classmethod
    def around(
        cls,
        calendar: Calendar,
        days: Array,
        start: PeriodLike | None,
        end: PeriodLike | None,
        date_order: str | None,
    ) -> "Window":
        """From `start` to `end`, which default to the first and last period among `days`."""
        if not days.size:
            raise CovriskError("No loss has a date and a unit. Check the date and by columns.")
        earliest, latest = calendar.number(np.array([days.min(), days.max()]))
        first, after = calendar.first_day(np.array([earliest, latest + 1]))
        if start is not None:
            first = one_span("start", start, date_order).first[0]
        if end is not None:
            after = one_span("end", end, date_order).after[0]
        if first >= after:
            raise CovriskError(f"The window is empty: it runs from {first} to {after - DAY}.")
        return cls(calendar, first, after)

    @property
    def periods(self) -> Array:
        """The periods that it touches."""
        first, last = self.calendar.number(np.array([self.first, self.after - DAY]))
        return np.arange(first, last + 1)

    def observed(self, periods: Array) -> Array:
        """The share of each period that lies inside."""
        first = self.calendar.first_day(periods)
        after = self.calendar.first_day(periods + 1)
        return (np.minimum(after, self.after) - np.maximum(first, self.first)) / (after - first)

    def quiet_ends(
        self, days: Array, start: PeriodLike | None, end: PeriodLike | None
    ) -> list[str]:
        """Warnings for data that seem to start or stop part-way through a period."""
        distinct, notes = np.unique(days), []
        # Dates that stand for whole months or quarters say nothing finer than their spacing.
        spacing = np.diff(distinct).min().astype(int) if distinct.size > 1 else 366
        length = self.calendar.months * _DAYS_IN_MONTH
        ends = [
            ("end", "stop", end, days.max(), self.after - DAY),
            ("start", "start", start, days.min(), self.first),
        ]
        for option, verb, given, nearest, edge in ends:
            gap = abs((edge - nearest).astype(int)) - (spacing - 1)
            recent = np.abs((days - nearest).astype(int)) < max(length, 365)
            reach = min(max(length, 365), np.ptp(days).astype(int) + 1)
            if given is None and gap > 0.1 * length and gap * recent.sum() / reach > _EXPECTED:
                notes.append(
                    f"The losses seem to {verb} on {nearest}, part-way through a "
                    f"{self.calendar.period}, "
                    f'which lowers its rate. If so, give {option}="{nearest}" to prorate it.'
                )
        return notes

    def empty_stretch(self, days: Array) -> list[str]:
        """A warning for a run of periods with no loss in any unit, too long for chance."""
        periods = self.periods
        seen = np.unique(self.calendar.number(days))
        edges = np.concatenate([[periods[0] - 1], seen, [periods[-1] + 1]])
        at = int(np.diff(edges).argmax())
        length = edges[at + 1] - edges[at] - 1
        if length * days.size / periods.size < 2 * _EXPECTED:
            return []
        first, last = (self.calendar.label(n) for n in (edges[at] + 1, edges[at + 1] - 1))
        return [
            f"No unit has a loss from {first} to {last}, and that lowers the rate. If a date is "
            f"mistyped, or losses were not collected then, correct it or give start= and end=."
        ]
