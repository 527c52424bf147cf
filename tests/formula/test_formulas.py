import contextlib

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import covrisk as cr
from covrisk.formula.splines import cubic_spline, curvature_and_penalty
from tests.support import REFERENCE

PANEL = pd.read_csv(REFERENCE / "bank_panel.csv")
KNOTS = np.array([0.0, 0.4, 1.5, 2.0, 3.7])


def fitted(formula, table=PANEL):
    return cr.Frequency(formula).fit(table)


def test_natural_spline_is_patsys_beyond_the_knots_too():
    x = np.linspace(-1, 5, 50)
    theirs = patsy.cr(x, knots=KNOTS[1:-1], lower_bound=0, upper_bound=3.7)
    assert_allclose(cubic_spline(x, KNOTS, np.eye(5)), theirs, atol=1e-12)


@pytest.mark.parametrize("cyclic", [False, True])
def test_penalty_is_the_integrated_squared_curvature(cyclic):
    values, x = np.array([1.0, -2.0, 0.5, 3.0, 1.0]), np.linspace(0, 3.7, 100_001)
    spline = CubicSpline(KNOTS, values, bc_type="periodic" if cyclic else "natural")
    free = values[: 5 - cyclic]
    penalty = free @ curvature_and_penalty(KNOTS, cyclic)[1] @ free
    assert penalty == pytest.approx(np.trapezoid(spline(x, 2) ** 2, x), rel=1e-6)
    assert_allclose(cubic_spline(x, KNOTS, free[:, None], cyclic)[:, 0], spline(x), atol=1e-12)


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


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("downtime + copy", "copy cannot be estimated: it is aliased with downtime"),
        ("downtime + s(copy)", r"s\(copy\).*aliased with downtime"),
        ("line + flat", "flat cannot be estimated: it is constant"),
        ("s(flat)", "constant"),
        ("log(downtime)", r"log\(downtime\) is not a finite number at downtime=-"),
        ("s(line)", "holds the text"),
        ("text", "stored as text"),
        ("s(time):line", "by=group"),
        ("s(time, kk=3)", "nearest is 'k'"),
        ("count ~ line", "right-hand side"),
        ("C(line, Treatment('Retail'))", "nearest is 'RetailBanking'"),
    ],
)
def test_terms_that_cannot_work_are_named(formula, message):
    table = PANEL.assign(
        copy=2 * PANEL["downtime"] + 1, flat=0.1, text=PANEL["downtime"].astype(str)
    )
    with pytest.raises(cr.CovriskError, match=message):
        fitted(formula, table)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("s", "s(s)"),
        ("C", "s(I(C))"),
        ("log", "s(log(exp(log)))"),
        ("np", "s(np)"),
        ("lambda", "s(lambda)"),
        ("kri.1", "s(kri.1)"),
        ("größe", "s(größe)"),
        ("down time (h)", "s(`down time (h)`)"),
        ("it's ~ a)", 's(Q("it\'s ~ a)"))'),
        ("x", "s(log10(exp10(x)))"),
    ],
)
def test_awkward_column_names(name, formula):
    table = PANEL.rename(columns={"downtime": name})
    assert fitted(formula, table).loglik == pytest.approx(fitted("s(downtime)").loglik)


@pytest.mark.parametrize(
    "formula",
    [
        "I(open('{}', 'w'))",
        "{{open('{}', 'w')}}",
        "np.save('{}', downtime)",
        "log(downtime.tofile('{}'))",
        "C(line, open('{}', 'w'))",
        "s(time, k=open('{}', 'w'))",
        "I([open('{}', 'w') for x in downtime])",
        "I(f\"{{open('{}', 'w')}}\")",
        "`open('{}', 'w')`",
    ],
)
def test_a_formula_cannot_run_code(formula, tmp_path):
    with pytest.raises(cr.CovriskError):
        fitted(formula.format(tmp_path / "made"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "formula",
    [
        "x + " * 2000 + "x",
        "(" * 50 + "time" + ")" * 50,
        "*".join("abcdefghijklmnopqrstuvwxyz"),
        "(" + "+".join("abcdefghijklmnopqrstuvwxyz") + ")**6",
        "I(" + "-" * 200 + "time)",
        "s(time, k=100000)",
        "bs(time, df=100000)",
        "id",
        "re(id)",
        "s(time, by=id)",
        "line:period:C(time)",
    ],
)
def test_limits(formula):
    table = pd.concat([PANEL] * 50).assign(id=[f"id{i}" for i in range(24_000)])
    with pytest.raises(cr.CovriskError, match="limit"):
        fitted(formula, table)


PIECES = [*"+-*:/()`'\",=~^|.01 ", "**", "%in%", "time", "line", "2", "1e999", "True", "[", "]"]
PIECES += [
    "s(",
    "re(",
    "C(",
    "I(",
    "Q(",
    "bs(",
    "cr(",
    "log(",
    "poly(",
    "k=",
    "df=",
    "by=",
    "knots=",
]
VALUES = st.sampled_from(
    ["time", "line", "0", "-1", "3", "2.5", "'cc'", "True", "[1, 'a']", "[]", "time > 0"]
)
OPTIONS = [
    "k",
    "df",
    "fx",
    "by",
    "bs",
    "period",
    "knots",
    "degree",
    "levels",
    "contrast",
    "y",
    "lower_bound",
    "constraints",
]
CALLS = st.builds(
    "{}({}, {}={})".format,
    st.sampled_from(["s", "re", "C", "bs", "cr", "poly", "power"]),
    VALUES,
    st.sampled_from(OPTIONS),
    VALUES,
)


@settings(max_examples=1500)
@given(st.text(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=10).map("".join) | CALLS)
def test_any_text_gives_a_fit_or_a_refusal(formula):
    with contextlib.suppress(cr.CovriskError):
        assert np.isfinite(fitted(formula, PANEL.iloc[::7]).loglik)
