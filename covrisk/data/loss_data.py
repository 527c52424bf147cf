"""`LossData`: losses, their cells and their covariates, checked and accounted for."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.data import assemble
from covrisk.data.account import Account
from covrisk.data.covariates import Join, check_complete
from covrisk.data.external import FLOOR, tidy_external, with_source
from covrisk.data.inflation import PRICE_FACTOR, price_factors
from covrisk.data.labels import find_column, respell, unit_keys, unit_names
from covrisk.data.periods import PERIOD_COLUMNS, Calendar, one_span, read_spans
from covrisk.data.reading.columns import check_conventions
from covrisk.data.reading.tables import source_of
from covrisk.data.window import Window
from covrisk.errors import CovriskError, unknown, warn
from covrisk.tables.labels import fold
from covrisk.tables.reasons import set_aside
from covrisk.tables.thresholds import Quantile, Thresholds, check_threshold


class LossData:
    """Losses arranged in cells, one for each unit and period, empty ones included.

    Parameters
    ----------
    losses : DataFrame
        One row for each loss.
    amount, date : str
        Its columns of amounts, and of dates, years or labels such as 2011Q1.
    by : str or list of str, optional
        The columns whose combinations are the units.
    period : {"year", "quarter", "month"}
    covariates : DataFrame, optional
        One row for each unit and period. Without the `by` columns it applies to every unit.
    exposure : str, optional
        A column of `covariates` that the count is proportional to. A unit is observed only
        where it has exposure.
    start, end : date, year or label, optional
        The window, both ends included. By default, the first and last period with a loss.
    fill : {"previous", "interpolate", "mean"}, optional
        How to fill missing covariates within a unit. By default they are refused.
    doubled : {"first", "last", "mean"}, optional
        How to combine several covariate rows for one cell. By default they are refused.
    date_order : {"dmy", "mdy", "ymd"}, optional
        For dates that are still text, and ambiguous.
    external : DataFrame, optional
        Other firms' losses, with the same columns. They inform severity and never frequency;
        formulas can use `source`, which is "internal" or "external".
    external_threshold : float or str
        The amount, or a column of `external`, above which those losses were collected.
    inflation : DataFrame, optional
        A period and a price index. Amounts and thresholds are restated in the last period's prices.

    Attributes
    ----------
    cells, losses : DataFrame
        With the covariates and `period`, `time`, `year`, and `quarter` or `month`.
        `losses` is indexed by row number.
    account : Account
    warnings : tuple of str
    """

    cells: pd.DataFrame
    losses: pd.DataFrame

    def __init__(
        self,
        losses: pd.DataFrame,
        amount: str = "loss",
        date: str = "date",
        by: str | Sequence[str] | None = None,
        period: str = "year",
        covariates: pd.DataFrame | None = None,
        exposure: str | None = None,
        *,
        start: Any = None,
        end: Any = None,
        fill: str | None = None,
        doubled: str | None = None,
        date_order: str | None = None,
        external: pd.DataFrame | None = None,
        external_threshold: float | str | None = None,
        inflation: pd.DataFrame | None = None,
    ) -> None:
        check_conventions(None, date_order)
        self.amount = amount
        self.date = date
        self.period = period
        self.exposure = exposure
        self.fill = fill
        self.by = [by] if isinstance(by, str) else list(by or [])
        self._check_names(covariates is not None)
        files = [
            source_of(t)
            for t in (losses, covariates, external, inflation)
            if isinstance(t, pd.DataFrame)
        ]
        notes = [f"{file['file']}: {note}" for file in files for note in file.get("notes", ())]
        tables = self._numbered(
            {"losses": losses, "covariates": covariates, "external losses": external}
        )
        caveats = assemble.unify_labels(
            list(tables.values()), self.by, [amount, date, *PERIOD_COLUMNS]
        )
        join = Join(self._calendar, self.by, date, date_order, exposure, fill, doubled, caveats)
        left_out = self._arrange(
            tables["losses"], tables.get("covariates"), join, start, end, notes
        )
        self.external: pd.DataFrame | None = None
        if external is not None:
            table = tables["external losses"]
            spans = read_spans(table[date], date_order)
            self.external, more = tidy_external(
                table, amount, spans, self.by, self._calendar, external_threshold
            )
            self.cells = with_source(self.cells, "internal")
            self.losses = with_source(self.losses, "internal")
            caveats += more
        if inflation is not None:
            self._restate(assemble.numbered(inflation, "price indices", []), date_order)
            notes.append(f"Amounts and thresholds are in the prices of {self.periods[-1]}.")
        self.account = Account(len(losses), left_out, (*notes, *caveats))
        self.warnings = (*assemble.left_out_messages(left_out, len(losses), "rows"), *caveats)
        for message in self.warnings:
            warn(message)

    def _check_names(self, has_covariates: bool) -> None:
        names = [self.amount, self.date, *self.by]
        if not all(isinstance(name, str) for name in names) or len(set(map(fold, names))) < len(
            names
        ):
            raise CovriskError("amount, date and by must each name a different column.")
        if taken := [
            n for n in (self.amount, *self.by) if n in self._calendar.columns(np.zeros(1, int))
        ]:
            raise CovriskError(f"LossData supplies the column {taken[0]!r} itself. Rename yours.")
        if self.exposure is not None and not has_covariates:
            raise CovriskError("exposure names a column of covariates, so give covariates too.")

    def _numbered(self, given: dict[str, Any]) -> dict[str, pd.DataFrame]:
        tables: dict[str, pd.DataFrame] = {}
        for role, table in given.items():
            if table is None and role != "losses":
                continue
            required = [self.amount, self.date, *self.by]
            if role == "covariates":
                required = [self.exposure] if self.exposure else []
            known = [name for earlier in tables.values() for name in earlier.columns]
            tables[role] = assemble.numbered(table, role, required, [*known, self.exposure or ""])
        return tables

    def _arrange(
        self,
        table: pd.DataFrame,
        covariates: pd.DataFrame | None,
        join: Join,
        start: Any,
        end: Any,
        notes: list[str],
    ) -> dict[str, Array]:
        """Make the cells and the losses; returns the rows left out. Warnings go to `join.notes`."""
        calendar, caveats = self._calendar, join.notes
        amounts = assemble.read_amounts(table, self.amount)
        spans = read_spans(table[self.date], join.date_order)
        reasons = assemble.unplaceable(table, self.by, spans)
        window = Window.around(
            calendar, spans.first[set_aside(reasons)[0]], start, end, join.date_order
        )
        placed, kept, left_out = assemble.sort_out(table, amounts, spans, reasons, window)
        if not kept.any():
            raise CovriskError(
                f"No row is a positive loss in the window. {Account(len(table), left_out, ())}"
            )
        caveats += window.empty_stretch(spans.first[placed])
        to_the_day = not spans.months[placed].any()
        caveats += window.quiet_ends(spans.first[placed], start, end) * to_the_day
        # Equal rows are unremarkable when only the year or the quarter is known.
        (caveats if to_the_day else notes).extend(assemble.duplicate_note(table[kept]))
        if table[self.date].dtype.kind in "if" and 10_000 <= table[self.date].median() <= 80_000:
            notes.append(f"The numbers in {self.date!r} were read as Excel serial dates.")

        if covariates is None:
            self.cells = assemble.make_cells([table.loc[placed, self.by]], self.by, window)
        else:
            cells = assemble.make_cells([table.loc[placed, self.by], covariates], self.by, window)
            self.cells = join.onto(cells, covariates)
        if self.exposure is not None:
            check_complete(self.cells, self.by, self.exposure)
        self._observed = window.observed(calendar.of_time(self.cells["time"]))

        clock = calendar.columns(calendar.within(spans, repr(self.date))[kept])
        own_time = "time" in table and self.date != "time" and table["time"].dtype.kind == "f"
        if own_time and not np.allclose(table["time"][kept], clock["time"], 0, 1e-3):
            caveats.append("The losses' own 'time' is replaced by the middle of each period.")
        dated = table[kept].assign(**{self.amount: amounts[kept]}, **clock)
        self.losses, self._cell = assemble.join_cells(dated, self.cells, self.by, calendar)
        return left_out

    def _restate(self, index: pd.DataFrame, date_order: str | None) -> None:
        base = int(self._calendar.of_time(self.cells["time"].max()))
        for frame in (self.cells, self.losses, self.external):
            if frame is not None:
                periods = self._calendar.of_time(frame["time"])
                frame[PRICE_FACTOR] = price_factors(
                    index, self._calendar, periods, base, self.date, date_order
                )
                for name in {self.amount, FLOOR} & set(frame.columns):
                    frame[name] *= frame[PRICE_FACTOR]

    @property
    def _calendar(self) -> Calendar:
        return Calendar(self.period)

    @property
    def periods(self) -> list[Any]:
        """The periods' labels, in order."""
        return [
            self._calendar.label(n) for n in np.unique(self._calendar.of_time(self.cells["time"]))
        ]

    def counts(self, threshold: Any = None) -> pd.DataFrame:
        """The cells, with the `count` of losses above `threshold`: a table for any count model."""
        amounts = self.losses[self.amount].to_numpy()
        above = amounts > self._thresholds(check_threshold(threshold)).at(self.losses)
        return self.cells.assign(count=np.bincount(self._cell[above], minlength=len(self.cells)))

    def _thresholds(self, threshold: float | str | Quantile) -> Thresholds:
        """Amounts and columns are in the prices of the day, so they move with the losses."""
        found = Thresholds.learn(threshold, self.losses, self.losses[self.amount].to_numpy())
        restated = PRICE_FACTOR in self.cells and not isinstance(threshold, Quantile)
        return replace(found, scale=PRICE_FACTOR) if restated else found

    @property
    def _first_cells(self) -> pd.DataFrame:
        """The first cell of each unit."""
        return self.cells.iloc[np.unique(unit_keys(self.cells, self.by), return_index=True)[1]]

    def _unit_of(self, rows: pd.DataFrame) -> Array:
        """Each row's unit, numbered in the order of the cells."""
        known = self._first_cells
        units = pd.Index(unit_keys(known, self.by)).get_indexer(unit_keys(rows, self.by))
        if (units < 0).any():
            raise unknown(
                "unit", unit_names(rows[units < 0], self.by)[0], unit_names(known, self.by)
            )
        return units

    def _in_period(self, period: Any = None) -> pd.DataFrame:
        """The cells of one period, by default the last."""
        label = self.periods[-1]
        if period is not None:
            label = self._calendar.label(
                self._calendar.within(one_span("period", period), "period")[0]
            )
        if label not in self.periods:
            raise CovriskError(
                f"The data have no period {label}; they run from {self.periods[0]} to "
                f"{self.periods[-1]}."
            )
        return self.cells[self.cells["period"] == label]

    def _spelt(self, names: Iterable[str]) -> "LossData":
        """The data with columns spelt as in `names`, all of which must be somewhere."""
        names, data = list(dict.fromkeys(names)), copy.copy(self)
        own = [*self.by, self.amount, self.exposure]
        for name in names:
            spelling = find_column(self.losses, name)
            if spelling is None:
                raise unknown("column", name, self.losses.columns)
            if spelling != name and spelling in own:
                raise CovriskError(f"Spell {name!r} as LossData was given it: {spelling!r}.")
        data.cells, data.losses = respell(self.cells, names), respell(self.losses, names)
        data.external = None if self.external is None else respell(self.external, names)
        return data

    def _select(self, cells: Array, losses: Array | None = None) -> "LossData":
        """Some of the cells with their losses, less any not in the mask `losses`."""
        data = copy.copy(self)
        kept = cells[self._cell] & (True if losses is None else losses)
        data.cells, data._observed = self.cells[cells].reset_index(drop=True), self._observed[cells]
        data.losses, data._cell = self.losses[kept], (np.cumsum(cells) - 1)[self._cell[kept]]
        if self.external is not None and not cells.all():
            data.external = self.external[self.external["time"] <= data.cells["time"].max()]
        return data

    def __repr__(self) -> str:
        units, periods = len(self._first_cells), self.periods
        return f"LossData: {units:,} units, {periods[0]} to {periods[-1]}\n{self.account!r}"
