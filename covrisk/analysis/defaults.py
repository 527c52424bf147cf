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


def _unit_terms(data: LossData, shrunk: bool) -> tuple[list[str], list[str]]:
    """Terms for the shape, and for the rate and the scale."""
    by = [quoted(name) for name in data.by if data.cells[name].nunique() > 1]
    if len(by) == 1 and not shrunk:
        return by, by
    shape = [f"re({name})" for name in by]
    return shape, shape + [f"re({', '.join(by[:3])})"] * (len(by) > 1)


def _joined(*terms: str) -> str:
    return " + ".join(terms) or "1"


def shrunk_severity(data: LossData) -> Severity:
    """A GPD that can be fitted above any threshold, however few excesses some units keep."""
    shape = _joined(*_unit_terms(data, shrunk=True)[0])
    return Severity("gpd", xi=shape, nu=shape)


def first_model(data: LossData, threshold: float, kris: Sequence[str] = ()) -> LossModel:
    """Negative binomial counts and a GPD, by unit, smooth in time and linear in the KRIs."""
    excesses = np.bincount(data._unit_of(data.cells), data.counts(threshold)["count"])
    shape, units = _unit_terms(data, shrunk=excesses.min() < _ENOUGH)
    periods, smooth = len(data.periods), len(data.periods) >= 10
    trend = ["s(time)" if smooth else "time"] * bool(periods >= 4 and excesses.sum() >= _ENOUGH)
    both = _joined(*units, *map(quoted, kris), *trend)
    counted = _joined(*units, *(quoted(name) for name in kris if name in data.cells), *trend)
    severity = Severity("gpd", threshold=threshold, xi=_joined(*shape), nu=both)
    return LossModel(Frequency(counted, "negbin"), severity)
