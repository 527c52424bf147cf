import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import covrisk as cr
from covrisk.formula.context import Context
from covrisk.formula.design import learn_design
from covrisk.formula.parse import parse
from covrisk.tables.labels import Labels

RNG = np.random.default_rng(0)
SLOPES, LINE, X = np.linspace(-0.5, 0.5, 6), np.arange(1200) % 6, RNG.normal(size=1200)
TABLE = pd.DataFrame({"line": LINE, "x": X, "count": RNG.poisson(np.exp(3 + SLOPES[LINE] * X))})


def fitted(formula, **columns):
    return cr.Frequency(formula).fit(TABLE.assign(**columns))


@pytest.mark.parametrize("unit", [1, 1e9, 1e-9])
def test_a_continuous_variable_gets_a_slope_for_each_level_in_any_units(unit):
    fit = fitted("re(line, x)", x=X * unit)
    assert_allclose(fit.coefficients["estimate"][1:] * unit, SLOPES, atol=0.04)
    assert fit.edf == pytest.approx(fitted("re(line, x)").edf)
    assert "random slope in x" in fit.summary()
    with pytest.warns(cr.CovriskWarning, match="outside the fitted range"):
        fit.predict({"line": 0, "x": 10 * unit})


@pytest.mark.parametrize(
    ("term", "values", "columns"),
    [
        ("re(line, x)", 2000 + np.arange(20), 120),
        ("re(line, x)", [100, 2000, 30_000], 18),
        ("re(line, x)", 100 * np.arange(20), 6),
        ("re(line, C(x))", [0.5, 1.5], 12),
        ("re(line, factor(x))", [0.5, 1.5], 12),
        ("re(line, center(x))", [1, 3], 6),
    ],
)
def test_codes_are_levels_and_either_meaning_can_be_forced(term, values, columns):
    x = np.repeat(np.resize(values, 200), 6)
    assert len(fitted(term, x=x).coefficients) == 1 + columns


def test_a_state_that_was_saved_with_levels_keeps_them():
    columns = {"line": Labels.of(np.array(["a", "a"], dtype=object)), "x": np.array([0.5, 1.5])}
    context = Context(columns, np.ones(2), {"levels of re(line, x)": ["a / 0.5", "a / 1.5"]})
    assert_allclose(learn_design(parse("0 + re(line, x)"), context)[1], np.eye(2))
