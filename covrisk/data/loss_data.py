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
from covrisk.data.columns import check_conventions, fold
from covrisk.data.covariates import Join, check_complete
from covrisk.data.inflation import PRICE_FACTOR, price_factors
from covrisk.data.labels import conform, find_column, respell, unit_keys, unit_names
from covrisk.data.periods import PERIOD_COLUMNS, Calendar, one_span, period_column, read_spans
from covrisk.data.tables import source_of
from covrisk.data.window import Window
from covrisk.errors import CovriskError, listing, unknown, warn
from covrisk.regression.result import as_rows, numeric_column, set_aside
from covrisk.regression.threshold import Quantile, Thresholds, check_threshold

SOURCE = "source"
FLOOR = "reported_above"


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
        self.amount, self.date, self.period, self.exposure = amount, date, period, exposure
        self.fill = fill
        self.by = [by] if isinstance(by, str) else list(by or [])
        self._check_names(covariates is not None)
        given = {"losses": losses, "covariates": covariates, "external losses": external}
        tables = self._numbered(
            {role: t for role, t in given.items() if t is not None or role == "losses"}
        )
        sources = [
            source_of(t) for t in (*given.values(), inflation) if isinstance(t, pd.DataFrame)
        ]
        self._files = {source["file"]: source["sha256"] for source in sources if source}
        notes = [
            f"{source['file']}: {note}" for source in sources if source for note in source["notes"]
        ]
        caveats = assemble.unify_labels(
            list(tables.values()), self.by, [amount, date, *PERIOD_COLUMNS]
        )

        table = tables["losses"]
        amounts, spans = assemble.read_amounts(table, amount), read_spans(table[date], date_order)
        reasons = assemble.unplaceable(table, self.by, spans)
        window = Window.around(
            self._calendar, spans.first[set_aside(reasons)[0]], start, end, date_order
        )
        placed, kept, left_out = assemble.sort_out(table, amounts, spans, reasons, window)
        if not kept.any():
            raise CovriskError(
                f"No row is a positive loss in the window. {Account(len(table), left_out, ())}"
            )
        caveats += window.empty_stretch(spans.first[placed])
        if not spans.months[placed].any():
            caveats += window.quiet_ends(spans.first[placed], start, end)
            caveats += assemble.duplicate_note(table[kept])
        else:
            notes += assemble.duplicate_note(table[kept])
        if table[date].dtype.kind in "if" and 10_000 <= table[date].median() <= 80_000:
            notes.append(f"The numbers in {date!r} were read as Excel serial dates.")

        listed = [tables["covariates"]] if "covariates" in tables else []
        self.cells = assemble.make_cells([table.loc[placed, self.by], *listed], self.by, window)
        join = Join(self._calendar, self.by, date, date_order, exposure, fill, doubled, caveats)
        for covariate_table in listed:
            self.cells = join.onto(self.cells, covariate_table)
        if exposure is not None:
            check_complete(self.cells, self.by, exposure)
        self._observed = window.observed(self._calendar.of_time(self.cells["time"]))
        dated = self._dated(
            table[kept], amounts[kept], self._calendar.within(spans, repr(date))[kept], caveats
        )
        self.losses, self._cell = assemble.join_cells(dated, self.cells, self.by, self._calendar)
        self.external: pd.DataFrame | None = None
        if external is not None:
            self._add_external(tables["external losses"], external_threshold, date_order, caveats)
        if inflation is not None:
            self._restate(assemble.numbered(inflation, "price indices", []), date_order)
            notes.append(f"Amounts and thresholds are in the prices of {self.periods[-1]}.")
        self.account = Account(len(table), left_out, (*notes, *caveats))
        self.warnings = (*_left_out_messages(left_out, len(table), "rows"), *caveats)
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
            required = [self.amount, self.date, *self.by]
            if role == "covariates":
                required = [self.exposure] if self.exposure else []
            known = [name for earlier in tables.values() for name in earlier.columns]
            tables[role] = assemble.numbered(table, role, required, [*known, self.exposure or ""])
        return tables

    def _dated(
        self, table: pd.DataFrame, amounts: Array, periods: Array, caveats: list[str]
    ) -> pd.DataFrame:
        """The table with numeric amounts and the calendar's columns."""
        supplied = self._calendar.columns(periods)
        if (
            "time" in table
            and self.date != "time"
            and table["time"].dtype.kind == "f"
            and not np.allclose(table["time"], supplied["time"], 0, 1e-3)
        ):
            caveats.append(
                "The losses' own column 'time' is replaced by the middle of each period."
            )
        return table.assign(**{self.amount: amounts}, **supplied)

    def _add_external(
        self, table: pd.DataFrame, threshold: Any, date_order: str | None, caveats: list[str]
    ) -> None:
        if threshold is None:
            raise CovriskError(
                "Give external_threshold: the amount above which external losses were collected, "
                "or 0."
            )
        if SOURCE in self.losses or SOURCE in table:
            raise CovriskError(
                f"With external losses, LossData supplies {SOURCE!r}. Rename that column."
            )
        amounts, spans = (
            assemble.read_amounts(table, self.amount),
            read_spans(table[self.date], date_order),
        )
        valid = amounts > 0
        floors = np.zeros(len(table))
        floors[valid] = Thresholds.learn(
            check_threshold(threshold), table[valid], amounts[valid]
        ).at(table[valid])
        reasons = assemble.unplaceable(table, self.by, spans) | {
            "at or below their threshold": valid & (amounts <= floors)
        }
        _, kept, left_out = assemble.sort_out(table, amounts, spans, reasons, None)
        caveats += _left_out_messages(left_out, len(table), "external rows")
        periods = self._calendar.within(spans, f"The external {self.date!r}")[kept]
        external = self._dated(table[kept], amounts[kept], periods, caveats).assign(
            **{FLOOR: floors[kept]}
        )
        self.cells, self.losses, self.external = (
            frame.assign(
                **{
                    SOURCE: pd.Categorical.from_codes(
                        np.full(len(frame), code), ["internal", "external"]
                    )
                }
            )
            for frame, code in ((self.cells, 0), (self.losses, 0), (external, 1))
        )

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
        data, kept = copy.copy(self), cells[self._cell] & (True if losses is None else losses)
        data.cells, data._observed = self.cells[cells].reset_index(drop=True), self._observed[cells]
        data.losses, data._cell = self.losses[kept], (np.cumsum(cells) - 1)[self._cell[kept]]
        if self.external is not None and not cells.all():
            data.external = self.external[self.external["time"] <= data.cells["time"].max()]
        return data

    def _conform(self, rows: Any) -> pd.DataFrame:
        """A user's rows in the form of the cells: their spelling, labels and calendar columns."""
        rows = respell(respell(as_rows(rows), self.by, "the rows"), self.losses.columns)
        labelled = [
            n
            for n in rows.columns
            if n in self.losses and isinstance(self.losses[n].dtype, pd.CategoricalDtype)
        ]
        rows = rows.assign(**{n: conform(rows[n], self.losses[n].cat.categories) for n in labelled})
        if (unplaced := rows[self.by].isna().any(axis=1)).any():
            raise CovriskError(f"Row {listing(rows.index[unplaced])} names no unit. Fill it in.")
        if SOURCE in self.cells and self.external is not None and SOURCE not in rows:
            rows[SOURCE] = self.cells[SOURCE].array.take(np.zeros(len(rows), dtype=int))
        used, spans = period_column(rows.drop(columns="time", errors="ignore"), self.date, None)
        if "time" in rows:
            time = numeric_column(rows, "time")
            periods = self._calendar.of_time(np.nan_to_num(time))
            if spans is not None and np.any(
                (self._calendar.number(spans.first) > periods)
                | (self._calendar.number(spans.after - 1) < periods)
            ):
                raise CovriskError(
                    f"In the rows, 'time' and {used[0]!r} disagree. Give only one of them."
                )
            rows = rows.assign(
                **self._calendar.columns(periods)
                | {"time": time}
                | {n: rows[n] for n in ("year",) if n in rows}
            )
        elif spans is not None:
            if spans.missing.any():
                raise CovriskError(
                    f"Row {listing(rows.index[spans.missing])} has no period. Fill it in."
                )
            rows = rows.assign(
                **self._calendar.columns(self._calendar.within(spans, repr(used[0])))
            )
        if PRICE_FACTOR in self.cells and PRICE_FACTOR not in rows:
            factors = self.cells.groupby("period")[PRICE_FACTOR].first()
            rows[PRICE_FACTOR] = (
                rows["period"].map(factors).fillna(1.0) if "period" in rows else 1.0
            )
        return rows

    def __repr__(self) -> str:
        units, periods = len(self._first_cells), self.periods
        return f"LossData: {units:,} units, {periods[0]} to {periods[-1]}\n{self.account!r}"


def _left_out_messages(left_out: dict[str, Array], read: int, what: str) -> list[str]:
    """Rows outside a window that the user chose are accounted for, but are no surprise."""
    return [
        f"Left out {len(rows):,} of {read:,} {what}, {why}: row {listing(rows)}."
        + (" If those dates are real, give start= or end=." if why == assemble.PLACEHOLDER else "")
        for why, rows in left_out.items()
        if why != assemble.OUTSIDE
    ]
