"""Other packages' spellings, and dates where a formula needs numbers."""

import datetime as dt
import re

import pandas as pd
import pytest

import covrisk as cr

DAYS = [dt.date(2020, 1, 1) + dt.timedelta(i % 20) for i in range(40)]
TABLE = pd.DataFrame({"x": [1, 2, 3, 4] * 10, "count": range(1, 41)})


@pytest.mark.parametrize("formula", ["factor(x)", "as.factor(x)"])
def test_a_factor_of_r_is_one_here(formula):
    found, right = (cr.Frequency(f).fit(TABLE).coefficients for f in (formula, "C(x)"))
    pd.testing.assert_frame_equal(found, right)


@pytest.mark.parametrize(
    ("make", "given", "ours"),
    [
        (cr.Frequency, 's(g, bs="re")', "re(group)"),
        (cr.Frequency, 's(x, g, bs="re")', "re(group, x)"),
        (cr.Frequency, "x + (1|g)", "re(group)"),
        (cr.Frequency, "(1 + x || g)", "re(group, x)"),
        (cr.Frequency, "ns(x, 3)", "cr(x, df=4)"),
        (cr.Frequency, "I(x^2)", "x**2"),
        (cr.Severity, "pareto", 'Write "gpd"'),
        (cr.Severity, "fisk", 'Write "loglogistic"'),
        (lambda name: cr.Frequency("1", name), "quasipoisson", 'Write "negbin"'),
    ],
)
def test_our_equivalent_is_named(make, given, ours):
    with pytest.raises(cr.CovriskError, match=re.escape(ours)):
        make(given)


def test_nothing_is_suggested_when_nothing_is_near():
    with pytest.raises(cr.CovriskError, match=r"'tweedie'\. Known: gpd"):
        cr.Severity("tweedie")


@pytest.mark.parametrize("formula", ["day", "x:day", "s(x, by=day)"])
@pytest.mark.parametrize(
    "days", [DAYS, list(map(str, DAYS)), pd.Categorical(DAYS), pd.PeriodIndex(DAYS, freq="D")]
)
def test_dates_are_levels_only_when_asked(formula, days):
    table = TABLE.assign(day=days)
    with pytest.raises(cr.CovriskError, match="'day' holds dates"):
        cr.Frequency(formula).fit(table)
    assert len(cr.Frequency("C(day)").fit(table).coefficients) == 20
