"""A sensible first model for data, for users who give no formulas."""

import keyword
from collections.abc import Sequence

import numpy as np

from covrisk.data.loss_data import LossData
from covrisk.errors import CovriskError
from covrisk.model.loss_model import LossModel
from covrisk.regression.frequency import Frequency
from covrisk.regression.severity import Severity

#: Units all of which have this many excesses get their own parameters; others are shrunk together.
_ENOUGH = 30


def quoted(name: str) -> str:
    """A column's name as a formula must spell it."""
    if (
        name.isascii()
        and name.isidentifier()
        and not keyword.iskeyword(name)
        and name.title() not in ("True", "False")
    ):
        return name
    for opening, closing in (("`", "`"), ('Q("', '")'), ("Q('", "')")):
        if closing[0] not in name:
            return f"{opening}{name}{closing}"
    raise CovriskError(f"The column {name!r} has every kind of quote in its name. Rename it.")


def first_model(data: LossData, threshold: float, kris: Sequence[str] = ()) -> LossModel:
    """Negative binomial counts and a GPD, by unit, smooth in time and linear in the KRIs."""
    by = [quoted(name) for name in data.by if data.cells[name].nunique() > 1]
    excesses = np.bincount(data._unit_of(data.cells), data.counts(threshold)["count"])
    if len(by) == 1 and excesses.min() >= _ENOUGH:
        shape = units = by
    else:
        shape = [f"re({name})" for name in by]
        units = shape + [f"re({', '.join(by[:3])})"] * (len(by) > 1)
    periods = len(data.periods)
    trend = (
        [] if periods < 4 or excesses.sum() < _ENOUGH else ["s(time)" if periods >= 10 else "time"]
    )
    both = " + ".join([*units, *map(quoted, kris), *trend]) or "1"
    severity = Severity("gpd", threshold=threshold, xi=" + ".join(shape) or "1", nu=both)
    return LossModel(Frequency(both, "negbin"), severity)
