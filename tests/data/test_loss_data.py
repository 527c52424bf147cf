from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import covrisk as cr
from tests.support import REFERENCE, yearly_losses

LOSSES = pd.DataFrame(
    {
        "line": ["A", "A", "B"],
        "date": ["2011-02-01", "2013-11-30", "2012-05-05"],
        "loss": [1.0, 2.0, 3.0],
    }
)
KRIS = pd.DataFrame(
    {"line": list("AAABBB"), "year": [2011, 2012, 2013] * 2, "x": [1.0, 2, 5, 4, 5, 6]}
)


def data(losses=LOSSES, **options):
    return cr.LossData(losses, by="line", **options)


def test_empty_cells_count_as_zero():
    losses, panel = (pd.read_csv(REFERENCE / f"bank_{name}.csv") for name in ("losses", "panel"))
    found = data(
        losses, date="period", period="quarter", covariates=panel.drop(columns=["count", "time"])
    )
    columns = ["period", "time", "downtime", "count"]
    pd.testing.assert_frame_equal(found.counts()[columns], panel[columns])


@pytest.mark.parametrize(
    "dates",
    [
        ["2011Q1", "2013Q4", "2012Q2"],
        ["Q1 2011", "q4 2013", "2012-Q2"],
        ["01/02/2011", "30/11/2013", "05/05/2012"],
        [40575, 41608, 41034],
        [20110201, 20131130, 20120505],
        [2011.125, 2013.875, 2012.375],
        pd.PeriodIndex(["2011-02", "2013-11", "2012-05"], freq="M"),
        pd.to_datetime(["2011-01-01 00:30", "2013-11-30 09:00", "2012-04-01 00:10"]).tz_localize(
            "Asia/Tokyo"
        ),
    ],
)
def test_ways_to_give_a_date(dates):
    assert data(LOSSES.assign(date=dates), period="quarter").losses["period"].tolist() == [
        "2011Q1",
        "2013Q4",
        "2012Q2",
    ]


def test_a_partly_observed_period_is_prorated():
    losses = pd.DataFrame(
        {"date": pd.date_range("2011-01-01", "2013-06-30"), "loss": 1.0 + np.arange(912) ** 2}
    )
    model = cr.LossModel(cr.Frequency(), cr.Severity("lognormal"))
    with pytest.warns(cr.CovriskWarning, match='seem to stop.*end="2013-06-30"'):
        cr.LossData(losses)
    prorated = cr.LossData(losses, end="2013-06-30")
    assert not prorated.warnings
    assert_allclose(model.fit(prorated).capital()["rate"], 912 / (2 + 181 / 365))


def test_a_mistyped_year_that_stretches_the_window_draws_a_warning():
    with pytest.warns(cr.CovriskWarning, match="No unit has a loss from 2007 to 2010"):
        data(pd.concat([yearly_losses({"A": 200}), LOSSES.head(1).assign(date=2006)]))


def test_unusual_column_types():
    days = pd.to_datetime(LOSSES["date"]).dt.date.astype("date32[pyarrow]")
    found = data(
        LOSSES.assign(date=days, tags=[["a"], [], {"b": 1}]),
        covariates=KRIS.assign(x=KRIS["x"].map(Decimal)),
    )
    assert found.losses["x"].tolist() == [1, 5, 5]


def test_a_kri_with_much_stray_text_is_no_factor():
    mixed = data(covariates=KRIS.assign(x=["<5", "<5", "<5", "6", "7", "8"]))
    with pytest.raises(cr.CovriskError, match="stored as text, such as '<5'"):
        cr.LossModel(cr.Frequency("x"), cr.Severity("exponential")).fit(mixed)


def test_the_account_adds_up():
    extra = pd.DataFrame(
        {
            "line": ["A", "A", "A", "A", None, "A", "A"],
            "date": ["2011-03-01"] * 3 + [None, "2011-03-01", "1900-01-01", "2014-01-01"],
            "loss": [None, 0, -4, 1, 1, 1, 1],
        }
    )
    account = data(pd.concat([LOSSES, extra], ignore_index=True), end=2013).account
    reasons = [
        "missing amount",
        "zero amount",
        "negative",
        "missing date",
        "missing line",
        "placeholder",
        "outside",
    ]
    assert (account.read, account.used) == (10, 3)
    assert account.rows()["row"].tolist() == list(range(3, 10))
    assert all(map(str.startswith, account.rows()["reason"], reasons))


def test_labels_and_headers_match_across_tables():
    kris = KRIS.assign(line=[" a", "a", "A ", "b", "b", "B"]).rename(columns=str.upper)
    with pytest.warns(cr.CovriskWarning, match="Labels merged"):
        found = data(covariates=kris)
    assert found.losses["X"].tolist() == [1, 5, 5]
    assert cr.LossModel(cr.Frequency("x"), cr.Severity("exponential")).fit(found).converged


def test_covariates_without_units_serve_all():
    assert data(covariates=KRIS.head(3).drop(columns="line")).cells["x"].tolist() == [1, 2, 5] * 2


def test_a_unit_is_observed_only_where_it_has_exposure():
    for kris in (
        KRIS.drop(3),
        KRIS.assign(x=[1, 1, 1, 0, 1, 1]),
        KRIS.assign(x=[1, 1, 1, None, 1, 1]),
    ):
        assert data(covariates=kris, exposure="x").cells["period"].tolist() == [
            2011,
            2012,
            2013,
            2012,
            2013,
        ]


@pytest.mark.parametrize(("fill", "value"), [("previous", 1), ("interpolate", 3), ("mean", 3)])
def test_fill_rules(fill, value):
    with pytest.warns(cr.CovriskWarning, match="Filled 'x'.*A in 2012"):
        assert data(covariates=KRIS.drop(1), fill=fill).cells["x"][1] == value


def test_doubled_cells_by_rule():
    kris = pd.concat([KRIS, KRIS.head(1).assign(x=2.0)])
    assert data(covariates=kris, doubled="mean").cells["x"][0] == 1.5


def test_numeric_unit_codes_are_labels():
    losses = yearly_losses({1: 50, 2: 200, 3: 60})
    fit = cr.LossModel(cr.Frequency("line"), cr.Severity("gpd")).fit(data(losses))
    assert_allclose(fit.capital().groupby("line")["rate"].first(), [5, 20, 6])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": KRIS.drop(1)}, "no row for A in 2012"),
        ({"covariates": pd.concat([KRIS, KRIS.tail(1)])}, "more than one row for B in 2013"),
        ({"covariates": KRIS, "losses": LOSSES.assign(x=[1, 5, 7])}, "'x' is in both.*row 2"),
        ({"covariates": KRIS.drop(0), "exposure": "x"}, "losses but no exposure for A in 2011"),
        (
            {"covariates": KRIS.assign(x=[1, None, 1, 1, 1, 1]), "exposure": "x"},
            "no value for A in 2012",
        ),
        ({"losses": LOSSES.assign(date=[2011, 2012, 2013]), "period": "quarter"}, "too coarse"),
        (
            {"losses": LOSSES.assign(date=["2011-01-01", "2011-02-30", "2012"])},
            "row 1 holds '2011-02-30'",
        ),
        ({"losses": LOSSES.assign(date="03/04/2020")}, "ambiguous.*date_order"),
        ({"losses": LOSSES.assign(loss=["1", "2", "lots"])}, "row 2 holds 'lots'"),
        ({"losses": LOSSES.assign(date=[2020.01, 2020.05, 2020.12])}, "numbered periods"),
        ({"covariates": KRIS.rename(columns={"line": "unit"})}, "no column 'line'"),
        ({"amount": "los"}, "nearest is 'loss'"),
        ({"start": 2015, "end": 2014}, "window is empty"),
        ({"losses": pd.DataFrame({"line": range(5000), "date": 2011, "loss": 1})}, "limit"),
    ],
)
def test_bad_tables_are_named(options, message):
    with pytest.raises(cr.CovriskError, match=message):
        data(**options)
