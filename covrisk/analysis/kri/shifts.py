"""Ways to move a KRI, and what the move does to capital."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.capital.compound import check_levels
from covrisk.data.rows import conform_rows
from covrisk.errors import CovriskError, listing, unknown
from covrisk.model.fit import LossFit
from covrisk.model.planning import Change, plan
from covrisk.parallel import single_threaded
from covrisk.regression.binding import warn_outside
from covrisk.uncertainty.bootstrap import Bootstrap, split_source
from covrisk.uncertainty.intervals import capital_draws
from covrisk.uncertainty.pivots import REPLICATE_VALUES, draw_predictors

#: Columns of the calendar, which are no KRIs unless the user names them.
CLOCK = ("period", "time", "year", "quarter", "month")


@dataclass(frozen=True, kw_only=True)
class Shift:
    """A move of one KRI. Give exactly one argument.

    Parameters
    ----------
    sd : float
        Standard deviations of the KRI, taken over all units and periods.
    by : float
        An amount in the KRI's own units.
    percent : float
        Per cent of the present value: -10 is a tenth lower.
    to : float or label
        A value, or a level of a categorical KRI.
    """

    sd: float | None = None
    by: float | None = None
    percent: float | None = None
    to: Any = None

    def __post_init__(self) -> None:
        sizes = [value for value in (self.sd, self.by, self.percent) if value is not None]
        finite = all(isinstance(value, Real) and np.isfinite(float(value)) for value in sizes)
        if len(sizes) + (self.to is not None) != 1 or not finite:
            raise CovriskError("A Shift takes exactly one of sd=, by=, percent= (numbers) and to=.")


def observed(fit: LossFit, kri: str) -> pd.Series:
    """A KRI's values: over the cells, or over the fitted losses if it is known only per loss."""
    if kri not in fit._variables:
        if kri in fit.data.losses:
            raise CovriskError(
                f"{kri!r} is in the data but not in the model, so it moves nothing. Add it to a "
                f"formula."
            )
        raise unknown("KRI", kri, fit._variables)
    if kri in fit.data.by:
        raise CovriskError(f"{kri!r} defines the units, so it cannot be shifted.")
    return (fit.data.cells if kri in fit.data.cells else fit._internal)[kri]


def is_numeric(values: pd.Series) -> bool:
    """Whether a KRI is a quantity, and not a label."""
    return values.dtype.kind in "iuf"


def kris_of(fit: LossFit) -> list[str]:
    """The model's numeric covariates, other than time and exposure."""
    names = [
        name for name in fit._variables if name not in (*CLOCK, *fit.data.by, fit.data.exposure)
    ]
    return [name for name in names if is_numeric(observed(fit, name))]


def as_shifts(kris: Any, default: Any = None) -> dict[str, Shift]:
    """A shift for each KRI, from a name, a list or a dict. A plain number is an amount."""
    given = (
        kris
        if isinstance(kris, Mapping)
        else dict.fromkeys([kris] if isinstance(kris, str) else kris, default)
    )
    if not given:
        raise CovriskError("Name at least one KRI that is in the model.")

    def as_shift(value: Any) -> Shift:
        if value is None or isinstance(value, Shift):
            return value or Shift(sd=1)
        return Shift(to=value) if isinstance(value, str | bool) else Shift(by=value)

    return {name: as_shift(value) for name, value in given.items()}


def _mover(fit: LossFit, kri: str, shift: Shift) -> Callable[[pd.Series], Any]:
    values = observed(fit, kri)
    if not is_numeric(values):
        if shift.to is None:
            raise CovriskError(
                f"{kri!r} is categorical, so move it to a level with Shift(to=...): "
                f"{listing(values.unique())}."
            )
        level = conform_rows(fit.data, fit.data.cells[fit.data.by][:1].assign(**{kri: shift.to}))[
            kri
        ]
        return lambda column: level.array.take(np.zeros(len(column), dtype=int))
    if shift.to is not None and not isinstance(shift.to, Real):
        raise CovriskError(f"{kri!r} is a number, so it cannot move to {shift.to!r}.")
    if shift.to is not None:
        return lambda column: column * 0 + shift.to
    amount = (shift.by or 0.0) + (shift.sd or 0.0) * values.std()
    return lambda column: column * (1 + (shift.percent or 0.0) / 100) + amount


def change_of(fit: LossFit, shifts: Mapping[str, Shift]) -> Change:
    """The function that applies the shifts to a table of covariates."""
    movers = {kri: _mover(fit, kri, shift) for kri, shift in shifts.items()}
    return lambda frame: frame.assign(
        **{kri: move(frame[kri]) for kri, move in movers.items() if kri in frame}
    )


def warn_of_range(fit: LossFit, rows: pd.DataFrame, change: Change, kris: Sequence[str]) -> None:
    """Warn where a move takes a KRI outside the range that the model was fitted to."""
    for kri in kris:
        moved = change(rows if kri in rows else fit._internal)[[kri]]
        warn_outside(moved, fit.frequency._ranges, fit.severity._ranges)


def _ends(
    boot: Bootstrap,
    rows: pd.DataFrame,
    change: Change,
    values: Array,
    level: float,
    confidence: float,
) -> Array:
    interval = boot._check(confidence, None)
    ends = np.empty((2, len(rows)))
    for before in boot._parts(plan(boot.fit, rows, change=change, most_values=REPLICATE_VALUES)):
        start, end = (
            capital_draws(
                cells,
                draw_predictors(cells, boot._refits, interval, base),
                var[cells.positions],
                level,
            )
            for cells, base, var in (
                (before, None, values[0]),
                (before.between()[3], before, values[3]),
            )
        )
        ends[:, before.positions] = (end - start).ends(confidence)
    return ends


def channels(values: Array, ends: Array) -> dict[str, Array]:
    """The money columns, from VaR at the four steps of `Cells.between` and an interval."""
    neither, counts, sizes, both = values
    # Each channel is averaged over going first and going second, so the two sum to the change.
    return {
        **{
            "var": neither,
            "var_shifted": both,
            "change": both - neither,
            "lower": ends[0],
            "upper": ends[1],
        },
        "via_frequency": ((counts - neither) + (both - sizes)) / 2,
        "via_severity": ((sizes - neither) + (both - counts)) / 2,
    }


def effect_of(
    source: Any, rows: pd.DataFrame, change: Change, level: float, confidence: float
) -> dict[str, Array]:
    """What a change does to each row's VaR."""
    (fit, boot) = split_source(source)
    (level,) = check_levels(float(level))
    values = np.empty((4, len(rows)))
    with single_threaded():
        for cells in plan(fit, rows, change=change):
            values[:, cells.positions] = [
                step.annual().value_at_risk(level) for step in cells.between()
            ]
        if fit._per_loss:
            # The change has its own bins of per-loss values; the level stays that of `capital`.
            var = fit._capital(rows, [level])["var"].to_numpy()
            values *= np.divide(var, values[0], out=np.ones(var.size), where=values[0] > 0)
        ends = (
            np.full((2, len(rows)), np.nan)
            if boot is None
            else _ends(boot, rows, change, values, level, confidence)
        )
    return channels(values, ends)
