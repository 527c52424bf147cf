"""The seasons that a year passes through, while its trend and its KRIs are held."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.data.panel import Panel
from covrisk.errors import CovriskError
from covrisk.model.adapters import CountModel
from covrisk.model.annual.followers import unmixing
from covrisk.model.scope import is_numeric
from covrisk.regression.estimate import Estimate
from covrisk.regression.sizes import SizeEstimate
from covrisk.regression.solving.problem import Rows
from covrisk.tables.labels import CLOCK

#: The time that terms with a yearly cycle read, while every other term reads `time`.
_SEASON_TIME = " time of the season"
#: A covariate is a season if it has repeated itself exactly in this many years.
_REPEATS = 3
#: A term has a yearly cycle if a year moves it by less than this share of what a period does.
#: It is not zero, since people write 2π as 6.28.
_CYCLE = 0.02


def season_of(data: Panel, rows: pd.DataFrame) -> Array | None:
    """Each row's period within its year, counted from 0, if the rows say."""
    if "time" in rows:
        return data.calendar.of_time(rows["time"]) % data.calendar.per_year
    return None


def _repeating(data: Panel, name: str) -> pd.Series | None:
    """A covariate's value by unit and season, if it is the same every year but not all year."""
    cells, per_year = data.cells, data.calendar.per_year
    units = data.unit_of(cells)
    places = units * per_year + season_of(data, cells)
    # Most covariates already differ between the years of the first cell's unit and season.
    if len(set(cells[name].array[places == places[0]].dropna())) > 1:
        return None
    values = cells[name].groupby(places)
    if values.size().median() < _REPEATS or values.nunique().max() > 1:
        return None
    return values.first() if cells[name].groupby(units).nunique().max() > 1 else None


@dataclass(frozen=True, eq=False)
class SeasonalColumns:
    """The columns that change within a year, among the `variables` that a model reads."""

    data: Panel
    variables: tuple[str, ...]

    @cached_property
    def covariates(self) -> dict[str, pd.Series]:
        """Users' own columns that stand for the season, such as a flag for December."""
        data = self.data
        names = [n for n in self.variables if n in data.cells and n not in (*CLOCK, *data.by)]
        found = {name: _repeating(data, name) for name in names}
        return {name: values for name, values in found.items() if values is not None}

    @cached_property
    def matter(self) -> bool:
        """Whether the model differs from season to season."""
        within_years = self.data.calendar.per_year > 1
        return within_years and (self.data.period in self.variables or bool(self.covariates))

    def through_the_year(self, rows: pd.DataFrame, season: Array) -> pd.DataFrame:
        """The rows, each moved to the given season of its own year."""
        data, per_year = self.data, self.data.calendar.per_year
        own = season_of(data, rows)
        moved = rows.assign(**{data.period: data.calendar.columns(season)[data.period]})
        if own is not None:
            moved[_SEASON_TIME] = rows["time"] + (season - own) / per_year
        for name, values in self.covariates.items():
            first = data.unit_of(rows) * per_year
            there = values.reindex(first + season).set_axis(rows.index)
            if name in rows and own is not None and is_numeric(values):
                # A value that the user gave keeps its distance from the usual one.
                usual = values.reindex(first + own).to_numpy()
                given = rows[name]
                there = given * there / usual if name == data.exposure else given + there - usual
            moved[name] = there.fillna(rows[name]) if name in rows else there
        return moved


def _only_trends(half: CountModel | SizeEstimate) -> bool:
    """Whether time enters only as `time` or `s(time)`, which have no yearly cycle."""
    if not isinstance(half, Estimate):
        return False
    formulas = [design.formula for design in half.regression.designs.values()]
    factors = [f for formula in formulas for f in (*formula.factors.values(), *formula.smooths)]
    return all(f.label in ("time", "s(time)") for f in factors if "time" in f.variables)


@dataclass(frozen=True, eq=False)
class Seasons(SeasonalColumns):
    """The same for one half of an explicit model, whose terms in time may have a yearly cycle."""

    half: CountModel | SizeEstimate
    sample: pd.DataFrame

    def _raw(self, frame: pd.DataFrame) -> Array:
        """The terms' own columns, and then the offsets."""
        rows = self.half.rows(frame)
        return np.column_stack([np.hstack(rows.matrices) @ unmixing(self.half), *rows.offsets])

    @cached_property
    def cyclic(self) -> Array:
        """Which columns of `_raw` are functions of time that repeat each year."""
        if "time" not in self.variables or _only_trends(self.half):
            return np.zeros(0, dtype=bool)
        times = self.sample["time"]
        sample = self.sample[times <= times.max() - 1] if np.ptp(times) >= 1 else self.sample
        now = self._raw(sample)
        try:
            period, year = (
                np.abs(self._raw(sample.assign(time=sample["time"] + step)) - now).max(axis=0)
                for step in (1 / self.data.calendar.per_year, 1.0)
            )
        except CovriskError:  # time is used as labels, or cannot be extrapolated
            return np.zeros(0, dtype=bool)
        return (period > 1e-7 * (1 + np.abs(now).max(axis=0))) & (year < _CYCLE * period)

    @cached_property
    def matter(self) -> bool:
        """Whether the half differs from season to season."""
        return super().matter or (self.data.calendar.per_year > 1 and bool(self.cyclic.any()))

    def design(self, frame: pd.DataFrame) -> Rows:
        """The half's design, with its yearly cycles at the time of each row's season."""
        rows = self.half.rows(frame)
        if _SEASON_TIME not in frame or not self.cyclic.any():
            return rows
        moves = (self._raw(frame.assign(time=frame[_SEASON_TIME])) - self._raw(frame)) * self.cyclic
        width = rows.blocks[-1].stop
        standardised = moves[:, :width] @ np.linalg.inv(unmixing(self.half))
        return Rows(
            [
                x + standardised[:, block]
                for x, block in zip(rows.matrices, rows.blocks, strict=True)
            ],
            [offset + moves[:, width + i] for i, offset in enumerate(rows.offsets)],
        )
