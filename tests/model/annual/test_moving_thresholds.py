"""Losses that never change, seen through thresholds that do. Capital must not move."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import covrisk as cr
from tests.support import gpd_losses, yearly_losses


def steady(sigma, size=20_000):
    rng = np.random.default_rng(0)
    dates = pd.Timestamp("2011-01-01") + pd.to_timedelta(rng.integers(3653, size=size), "D")
    losses = pd.DataFrame(
        {
            "date": dates,
            "loss": rng.lognormal(9, sigma, size),
            "source": rng.choice(["a", "b"], size),
        }
    )
    return losses, cr.Compound(cr.Poisson(size / 10), cr.LogNormal(9, sigma)).value_at_risk()


@pytest.mark.parametrize("by_source", [False, True])
def test_per_loss_thresholds_are_those_of_the_period(by_source):
    losses, truth = steady(1.5)
    losses["floor"] = np.where(losses["date"] < "2016-01-15", 3e3, 2e4) / (
        1 + by_source * (losses["source"] == "a")
    )
    fit = cr.LossModel(cr.Frequency("C(year)"), cr.Severity("lognormal", threshold="floor")).fit(
        cr.LossData(losses)
    )
    assert_allclose(fit.capital(ground_up=True)["var"], truth, rtol=0.12)


@pytest.mark.parametrize("cause", ["column", "inflation"])
def test_the_body_grows_when_its_threshold_rises(cause):
    losses, truth = steady(1.0)
    if cause == "column":
        data = cr.LossData(losses.assign(floor=np.where(losses["date"] < "2016", 2e4, 5e4)))
        frequency, severity = "I(time > 2016)", cr.Severity(threshold="floor", nu="C(floor)")
    else:
        nominal = losses.assign(loss=losses["loss"] * 1.08 ** (losses["date"].dt.year - 2020))
        data = cr.LossData(
            nominal,
            inflation=pd.DataFrame({"year": range(2011, 2021), "cpi": 1.08 ** np.arange(10)}),
        )
        frequency, severity = "s(time)", cr.Severity(threshold=3e4, nu="time")
    fit = cr.LossModel(cr.Frequency(frequency), severity).fit(data)
    assert_allclose(fit.capital()["var"], truth, rtol=0.1)
    assert_allclose(fit.capital(at={"period": [2011, 2020]})["var"], fit.capital()["var"][[0, 9]])


def test_a_body_that_leaves_its_ratio_draws_a_warning():
    losses = steady(1.0)[0]
    losses["loss"] *= 1.1 ** (losses["date"].dt.year - 2020)
    with pytest.warns(cr.CovriskWarning, match="fixed ratio"):
        cr.LossModel(cr.Frequency("time"), cr.Severity(threshold=3e4)).fit(cr.LossData(losses))


def test_intervals_allow_for_the_bodys_own_error():
    rng = np.random.default_rng(0)
    losses = yearly_losses({"A": 1030}).assign(
        loss=[*rng.uniform(0, 1e4, 1000), *(1e4 + gpd_losses(30, 0, 10))]
    )
    fit = cr.LossModel(cr.Frequency(), cr.Severity("gpd", threshold=1e4, xi="0")).fit(
        cr.LossData(losses)
    )
    row = cr.bootstrap(fit, 999, seed=1).capital(0.5).iloc[0]
    # The median is nearly the mean total, whose standard error is known.
    assert row["upper"] - row["lower"] == pytest.approx(
        2 * 1.96 * np.linalg.norm(losses["loss"]) / 10, rel=0.12
    )
    assert cr.reduced_bias(fit, c=1)["rce"][0] == pytest.approx(fit.capital()["var"][0], rel=0.005)
