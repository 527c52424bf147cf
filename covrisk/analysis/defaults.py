"""A sensible first model for data, for users who give no formulas."""

import keyword
from collections.abc import Sequence

import numpy as np

from covrisk.data.loss_data import LossData, panel_of
from covrisk.data.panel import Panel
from covrisk.errors import CovriskError
from covrisk.model.fit import LossModel
from covrisk.regression.counts import Frequency
from covrisk.regression.sizes import Severity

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


def _unit_terms(data: Panel, shrunk: bool) -> tuple[list[str], list[str]]:
    """Terms for the shape, and for the rate and the scale."""
    by = [quoted(name) for name in data.by if data.cells[name].nunique() > 1]
    if len(by) == 1 and not shrunk:
        return by, by
    shape = [f"re({name})" for name in by]
    if len(by) > 1:
        return shape, [*shape, f"re({', '.join(by[:3])})"]
    return shape, shape


def _joined(*terms: str) -> str:
    return " + ".join(terms) or "1"


def shrunk_severity(data: Panel) -> Severity:
    """A GPD that can be fitted above any threshold, however few excesses some units keep."""
    shape = _joined(*_unit_terms(data, shrunk=True)[0])
    return Severity("gpd", xi=shape, nu=shape)


def first_model(
    data: LossData, threshold: float | str, kris: Sequence[str] = (), trend: bool = True
) -> LossModel:
    """Negative binomial counts and a GPD, by unit, smooth in time and linear in the KRIs."""
    panel = panel_of(data)
    excesses = np.bincount(panel.unit_of(data.cells), data.counts(threshold)["count"])
    shape, units = _unit_terms(panel, shrunk=excesses.min() < _ENOUGH)
    periods, time = len(data.periods), []
    if trend and periods >= 4 and excesses.sum() >= _ENOUGH:
        time.append("s(time)" if periods >= 10 else "time")
    both = _joined(*units, *map(quoted, kris), *time)
    counted = _joined(*units, *(quoted(name) for name in kris if name in data.cells), *time)
    severity = Severity("gpd", threshold=threshold, xi=_joined(*shape), nu=both)
    return LossModel(Frequency(counted, "negbin"), severity)
