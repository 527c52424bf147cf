import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import covrisk as cr
from tests.support import REFERENCE

PANEL = pd.read_csv(REFERENCE / "bank_panel.csv")


def fitted(formula, table=PANEL):
    return cr.Frequency(formula).fit(table)


@pytest.mark.parametrize("df", [1, 2.5, 3, 8, 12])
def test_fixed_degrees_of_freedom(df):
    terms = fitted(f"line + s(time, df={df}) + s(downtime)").terms.set_index("term")
    assert terms["edf"][f"s(time, df={df})"] == pytest.approx(df, abs=1e-3)


def test_smooths_by_level_equal_separate_fits():
    together = fitted("line + s(time, by=line, k=4, fx=True)")
    apart = [fitted("s(time, k=4, fx=True)", part).loglik for _, part in PANEL.groupby("line")]
    assert together.loglik == pytest.approx(sum(apart))
    assert fitted("line + s(time) + s(time, by=line)").converged


def test_varying_coefficient_is_recovered():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.uniform(0, 6, 4000), "z": rng.normal(size=4000)})
    truth = np.exp(2 + 0.4 * np.sin(table["x"]) * table["z"])
    fit = fitted("z + s(x, by=z)", table.assign(count=rng.poisson(truth)))
    assert np.abs(fit.predict()["mean"] / truth - 1).mean() < 0.02


def test_december_is_next_to_january_and_not_the_same():
    month = np.tile(np.arange(1, 13), 50)
    truth = np.exp(5 + np.sin(month * np.pi / 6))
    fit = fitted('s(month, bs="cc")', pd.DataFrame({"month": month, "count": truth.round()}))
    assert_allclose(fit.predict({"month": [1, 12, 13]})["mean"], truth[[0, 11, 0]], rtol=0.01)


@pytest.mark.parametrize("term", ["s(time)", "bs(time, df=5)", "cr(time, df=5)"])
def test_beyond_the_range_is_a_straight_line_with_a_warning(term):
    with pytest.warns(cr.CovriskWarning, match="lies 3 outside"):
        means = fitted(term).predict({"time": 2025.875 + np.array([-1e-5, 0, 1, 2, 3])})["mean"]
    slopes = np.diff(np.log(means)) / [1e-5, 1, 1, 1]
    assert_allclose(slopes, slopes[-1], rtol=1e-3)


def test_a_smooth_of_three_values_shrinks():
    fit = fitted("s(x)", PANEL.assign(x=np.arange(480) % 3))
    assert fit.converged
    assert "3 knots" in fit.summary()
