"""The order of the steps that turn a user's tables into a `Panel`."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from covrisk.data import assemble
from covrisk.data.account import Account
from covrisk.data.clock import clashing, replaced_message
from covrisk.data.covariates import Join, check_complete
from covrisk.data.external import FLOOR, tidy_external, with_source
from covrisk.data.inflation import PRICE_FACTOR, price_factors
from covrisk.data.panel import Panel
from covrisk.data.periods import PERIOD_COLUMNS, Calendar, PeriodLike, read_spans
from covrisk.data.reading.conversion import check_conventions
from covrisk.data.reading.dates import SERIALS
from covrisk.data.reading.tables import source_of
from covrisk.data.window import Window
from covrisk.errors import CovriskError
from covrisk.tables.labels import fold
from covrisk.tables.reasons import set_aside

#: Decimal years this close, under half a day, are one time that was rounded.
_SAME_TIME = 1e-3


@dataclass(frozen=True)
class Options:
    """The arguments of `LossData` that say how to arrange the tables."""

    amount: str
    date: str
    by: list[str]
    period: str
    exposure: str | None
    start: PeriodLike | None
    end: PeriodLike | None
    fill: str | None
    doubled: str | None
    date_order: str | None


def build_panel(
    options: Options,
    losses: pd.DataFrame,
    covariates: pd.DataFrame | None,
    external: pd.DataFrame | None,
    external_threshold: float | str | None,
    inflation: pd.DataFrame | None,
) -> Panel:
    """Check the tables and arrange them. Notes go in the account; caveats are warnings too."""
    _check_options(options, covariates is not None)
    given = (losses, covariates, external, inflation)
    files = [source_of(table) for table in given if isinstance(table, pd.DataFrame)]
    notes = [f"{file['file']}: {note}" for file in files for note in file.get("notes", ())]
    tables = _numbered(
        options, {"losses": losses, "covariates": covariates, "external losses": external}
    )
    not_labels = [options.amount, options.date, *PERIOD_COLUMNS]
    caveats = assemble.unify_labels(list(tables.values()), options.by, not_labels)
    panel = _arrange(options, tables["losses"], tables.get("covariates"), notes, caveats)
    if external is not None:
        table = tables["external losses"]
        spans = read_spans(table[panel.date], options.date_order)
        external, left_out = tidy_external(
            table, panel.amount, spans, panel.by, panel.calendar, external_threshold
        )
        caveats += left_out
        dated = ~spans.missing
        replaced = clashing(
            table[dated], spans.take(dated), panel.calendar, [panel.date], options.date_order
        )
        caveats += [replaced_message(name, "external losses") for name in replaced]
        cells, losses = with_source(panel.cells, "internal"), with_source(panel.losses, "internal")
        panel = replace(panel, cells=cells, losses=losses, external=external)
    if inflation is not None:
        _restate(panel, assemble.numbered(inflation, "price indices", []), options.date_order)
        notes.append(f"Amounts and thresholds are in the prices of {panel.periods[-1]}.")
    account = replace(panel.account, notes=(*notes, *caveats))
    return replace(panel, account=account, warnings=(*panel.warnings, *caveats))


def _check_options(options: Options, has_covariates: bool) -> None:
    check_conventions(None, options.date_order)
    names = [options.amount, options.date, *options.by]
    if not all(isinstance(name, str) for name in names) or len(set(map(fold, names))) < len(names):
        raise CovriskError("amount, date and by must each name a different column.")
    supplied = Calendar(options.period).names
    if taken := [name for name in (options.amount, *options.by) if name in supplied]:
        raise CovriskError(f"LossData supplies the column {taken[0]!r} itself. Rename yours.")
    if options.exposure is not None and not has_covariates:
        raise CovriskError("exposure names a column of covariates, so give covariates too.")


def _numbered(options: Options, given: dict[str, pd.DataFrame | None]) -> dict[str, pd.DataFrame]:
    """Copies of the tables by role, each with its headers spelt as the earlier ones spell them."""
    tables: dict[str, pd.DataFrame] = {}
    for role, table in given.items():
        if table is None and role != "losses":
            continue
        required = [options.amount, options.date, *options.by]
        if role == "covariates":
            required = [options.exposure] if options.exposure else []
        known = [name for earlier in tables.values() for name in earlier.columns]
        tables[role] = assemble.numbered(table, role, required, [*known, options.exposure or ""])
    return tables


def _arrange(
    options: Options,
    table: pd.DataFrame,
    covariates: pd.DataFrame | None,
    notes: list[str],
    caveats: list[str],
) -> Panel:
    """The cells and the firm's own losses. What is noticed is added to `notes` and `caveats`."""
    by, date, order = options.by, options.date, options.date_order
    calendar = Calendar(options.period)
    join = Join(calendar, by, date, order, options.exposure, options.fill, options.doubled, caveats)
    amounts = assemble.read_amounts(table, options.amount)
    spans = read_spans(table[date], order)
    reasons = assemble.unplaceable(table, by, spans)
    days = spans.first[set_aside(reasons)[0]]
    window = Window.around(calendar, days, options.start, options.end, order)
    placed, kept, left_out = assemble.sort_out(table, amounts, spans, reasons, window)
    account = Account(len(table), left_out, ())
    if not kept.any():
        raise CovriskError(f"No row is a positive loss in the window. {account}")

    caveats += window.empty_stretch(spans.first[placed])
    if spans.months[placed].any():
        # Equal rows are unremarkable when only the year or the quarter is known.
        notes += assemble.duplicate_note(table[kept])
    else:
        caveats += window.quiet_ends(spans.first[placed], options.start, options.end)
        caveats += assemble.duplicate_note(table[kept])
    if table[date].dtype.kind in "if" and SERIALS[0] <= table[date].median() <= SERIALS[1]:
        notes.append(f"The numbers in {date!r} were read as Excel serial dates.")

    if covariates is None:
        cells = assemble.make_cells([table.loc[placed, by]], by, window)
    else:
        cells = assemble.make_cells([table.loc[placed, by], covariates], by, window)
        cells = join.onto(cells, covariates)
    if options.exposure is not None:
        check_complete(cells, by, options.exposure)

    clock = calendar.columns(calendar.within(spans, repr(date))[kept])
    own = table.loc[kept, table.columns.intersection(list(clock))]
    replaced = clashing(own, spans.take(kept), calendar, [date], order)
    own_time = "time" in own and date != "time" and own["time"].dtype.kind == "f"
    if own_time and not np.allclose(own["time"], np.asarray(clock["time"]), 0, _SAME_TIME):
        replaced.append("time")
    caveats += [replaced_message(name, "losses") for name in dict.fromkeys(replaced)]
    if date in clock and own[date].tolist() != clock[date].tolist():
        notes.append(
            f"The dates in {date!r} placed the losses. It now holds the calendar's {date}."
        )
    dated = table[kept].assign(**{options.amount: amounts[kept]}, **clock)
    losses, cell_of_loss = assemble.join_cells(dated, cells, by, calendar)
    return Panel(
        amount=options.amount,
        date=date,
        by=by,
        period=options.period,
        exposure=options.exposure,
        fill=options.fill,
        cells=cells,
        losses=losses,
        external=None,
        account=account,
        warnings=tuple(assemble.left_out_messages(left_out, len(table), "rows")),
        observed=window.observed(calendar.of_time(cells["time"])),
        cell_of_loss=cell_of_loss,
    )


def _restate(panel: Panel, index: pd.DataFrame, date_order: str | None) -> None:
    """Put the new panel's amounts and floors in the last period's prices, in place."""
    calendar = panel.calendar
    base = int(calendar.of_time(panel.cells["time"].max()))
    for frame in (panel.cells, panel.losses, panel.external):
        if frame is not None:
            periods = calendar.of_time(frame["time"])
            factors = price_factors(index, calendar, periods, base, panel.date, date_order)
            frame[PRICE_FACTOR] = factors
            for name in {panel.amount, FLOOR} & set(frame.columns):
                frame[name] *= factors
