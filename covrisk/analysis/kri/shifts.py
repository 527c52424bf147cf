"""Ways to move a KRI, and what the move does to capital."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.capital.compound import check_levels
from covrisk.data.rows import conform_rows
from covrisk.errors import CovriskError, listing
from covrisk.model.results import value_at_risk
from covrisk.model.scope import Change, Scope, is_numeric
from covrisk.model.source import Source, check_confidence
from covrisk.parallel import single_threaded
from covrisk.regression.binding import warn_outside
from covrisk.tables.labels import Label
from covrisk.uncertainty.intervals import capital_draws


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
    to: Label | None = None

    def __post_init__(self) -> None:
        sizes = [value for value in (self.sd, self.by, self.percent) if value is not None]
        finite = all(isinstance(value, Real) and np.isfinite(float(value)) for value in sizes)
        if len(sizes) + (self.to is not None) != 1 or not finite:
            raise CovriskError("A Shift takes exactly one of sd=, by=, percent= (numbers) and to=.")


ShiftLike = Shift | float | str | bool | None
#: One KRI's name, several, or a dict from each to its move.
Kris = str | Iterable[str] | Mapping[str, ShiftLike]


def as_shifts(kris: Kris, default: ShiftLike = None) -> dict[str, Shift]:
    """A shift for each KRI, from a name, a list or a dict. A plain number is an amount."""
    given = (
        kris
        if isinstance(kris, Mapping)
        else dict.fromkeys([kris] if isinstance(kris, str) else kris, default)
    )
    if not given:
        raise CovriskError("Name at least one KRI that is in the model.")

    def as_shift(value: ShiftLike) -> Shift:
        if value is None or isinstance(value, Shift):
            return value or Shift(sd=1)
        return Shift(to=value) if isinstance(value, str | bool) else Shift(by=value)

    return {name: as_shift(value) for name, value in given.items()}


def _mover(scope: Scope, kri: str, shift: Shift) -> Callable[[pd.Series], pd.Series]:
    values, data, to = scope.observed(kri), scope.data, shift.to
    if not is_numeric(values):
        if to is None:
            raise CovriskError(
                f"{kri!r} is categorical, so move it to a level with Shift(to=...): "
                f"{listing(values.unique())}."
            )
        level = conform_rows(data, data.cells[data.by][:1].assign(**{kri: pd.Index([to])}))[kri]
        return lambda column: level.repeat(len(column)).set_axis(column.index)
    if to is None:
        amount = (shift.by or 0.0) + (shift.sd or 0.0) * values.std()
        return lambda column: column * (1 + (shift.percent or 0.0) / 100) + amount
    if not isinstance(to, Real):
        raise CovriskError(f"{kri!r} is a number, so it cannot move to {to!r}.")
    return lambda column: column * 0 + float(to)


def change_of(scope: Scope, shifts: Mapping[str, Shift]) -> Change:
    """The function that applies the shifts to a table of covariates."""
    movers = {kri: _mover(scope, kri, shift) for kri, shift in shifts.items()}
    return lambda frame: frame.assign(
        **{kri: move(frame[kri]) for kri, move in movers.items() if kri in frame}
    )


def warn_of_range(scope: Scope, rows: pd.DataFrame, change: Change, kris: Sequence[str]) -> None:
    """Warn where a move takes a KRI outside the range that the model was fitted to."""
    for kri in kris:
        warn_outside(change(rows if kri in rows else scope.losses)[[kri]], scope.ranges)


def _ends(
    source: Source,
    rows: pd.DataFrame,
    change: Change,
    values: Array,
    level: float,
    confidence: float,
) -> Array:
    ends = np.full((2, len(rows)), np.nan)
    if source.replicates:
        check_confidence(source, confidence)
    for drawn in source.draws(rows, change=change):
        start = capital_draws(drawn.before, values[0, drawn.positions], level)
        end = capital_draws(drawn.after, values[3, drawn.positions], level)
        ends[:, drawn.positions] = (end - start).ends(confidence)
    return ends


def channels(values: Array, ends: Array) -> dict[str, Array]:
    """The money columns, from VaR at the four steps of `Annual.between` and an interval."""
    neither, counts, sizes, both = values
    return {
        "var": neither,
        "var_shifted": both,
        "change": both - neither,
        "lower": ends[0],
        "upper": ends[1],
        # Each channel is averaged over going first and going second, so the two sum to the change.
        "via_frequency": ((counts - neither) + (both - sizes)) / 2,
        "via_severity": ((sizes - neither) + (both - counts)) / 2,
    }


def effect_of(
    source: Source, rows: pd.DataFrame, change: Change, level: float, confidence: float
) -> dict[str, Array]:
    """What a change does to each row's VaR."""
    (level,) = check_levels(float(level))
    values = np.empty((4, len(rows)))
    with single_threaded():
        for model in source.estimate(rows, change=change):
            steps = model.between()
            values[:, model.positions] = [step.annual().value_at_risk(level) for step in steps]
        if source.scope.per_loss:
            # The change has its own bins of per-loss values; the level stays that of `capital`.
            var = value_at_risk(source, rows, level)
            values *= np.divide(var, values[0], out=np.ones(var.size), where=values[0] > 0)
        return channels(values, _ends(source, rows, change, values, level, confidence))
