import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import covrisk as cr
from covrisk.analysis.bias.isodensity import CellSampler, ellipse_points
from covrisk.model.annual.planning import plan
from tests.support import gpd_losses, yearly_losses


def test_the_sum_of_vars_and_its_sensitivity_are_the_units(fit):
    firm = cr.Firm(fit, "sum")
    assert_allclose(firm.capital()["var"], fit.capital().groupby("period")["var"].sum())
    assert_allclose(
        firm.sensitivity()["change"], cr.sensitivity(fit).groupby("kri")["change"].sum()
    )


@pytest.mark.parametrize(
    ("dependence", "tolerance"), [("independent", 0.005), ("sum", 0.005), (cr.Copula(0.0), 0.05)]
)
def test_a_firm_of_one_unit_has_that_units_intervals(dependence, tolerance):
    kris = pd.DataFrame({"year": range(2011, 2021), "x": np.sin(np.arange(10))})
    data = cr.LossData(yearly_losses({"A": 400}), covariates=kris)
    boot = cr.bootstrap(cr.LossModel(cr.Frequency("x"), cr.Severity(nu="x")).fit(data), 199, seed=1)
    firm, columns = cr.Firm(boot, dependence), ["var", "lower", "upper"]
    assert_allclose(
        firm.capital(period=2020)[columns], boot.capital().tail(1)[columns], rtol=tolerance
    )
    assert_allclose(firm.sensitivity()[columns], cr.sensitivity(boot)[columns], rtol=tolerance)


def test_a_copula_at_zero_has_the_intervals_of_independence(boot):
    exact, sampled = (
        cr.Firm(boot, d).capital(period="2025Q4") for d in ("independent", cr.Copula(0.0))
    )
    assert_allclose(sampled[["var", "lower", "upper"]], exact[["var", "lower", "upper"]], rtol=0.05)
    assert 0 < exact["diversification"][0] < 1


@pytest.mark.parametrize("on", ["counts", "totals"])
def test_dependence_that_a_kri_explains_is_not_counted_again(on):
    rng, months = np.random.default_rng(0), 2001 + (np.arange(240) + 0.5) / 12
    x = rng.normal(size=240)
    shared = stats.multivariate_normal([0] * 3, [[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]])
    counts = stats.poisson.ppf(
        stats.norm.cdf(shared.rvs(240, rng)), 30 * np.exp(0.5 * x)[:, None]
    ).astype(int)
    losses = pd.DataFrame(
        {
            "date": np.repeat(np.repeat(months, 3), counts.ravel()),
            "line": np.repeat(list("ABC") * 240, counts.ravel()),
        }
    )
    losses["loss"] = rng.lognormal(0, 0.2, len(losses))
    data = cr.LossData(
        losses, by="line", period="month", covariates=pd.DataFrame({"date": months, "x": x})
    )

    def estimate(formula):
        fit = cr.LossModel(cr.Frequency(formula), cr.Severity("lognormal")).fit(data)
        return cr.Firm(fit, cr.Copula(on=on)).correlation

    assert_allclose(estimate("x").loc["A"], [1, 0.6, 0], atol=0.15)
    assert estimate("1").loc["A", "C"] > 0.7


def test_scenarios_replace_or_join_units_and_scores_are_capped(fit):
    scenarios = pd.DataFrame(
        {"line": ["retail banking", "Cyber"], "typical": 1e5, "worst": 5e7, "frequency": 0.5}
    )
    with pytest.warns(cr.CovriskWarning, match="'Cyber'.*new unit"):
        firm = cr.Firm(fit, "t", scenarios)
    table = firm.allocate("euler", scores={"Cyber": 9, "Agency Services": -1}).set_index("line")
    assert len(table) == 9
    assert table["var"]["Retail Banking"] == pytest.approx(
        cr.scenario(1e5, 5e7, 0.5).value_at_risk()
    )
    assert table["allocated"].sum() == pytest.approx(firm.capital(period="2025Q4")["var"][0])
    assert_allclose(
        (table["adjusted"] / table["allocated"])[["Cyber", "Agency Services", "Corporate Finance"]],
        [1.15, 0.95, 1],
    )


def test_external_losses_inform_severity_and_never_frequency():
    internal = yearly_losses({"A": 300}, beta=100.0).assign(loss=lambda t: t["loss"] + 50)
    external = yearly_losses({"A": 60_000}, seed=1, beta=200.0).assign(
        loss=lambda t: t["loss"] + 50
    )
    data = cr.LossData(internal, by="line", external=external, external_threshold=600)
    fit = cr.LossModel(cr.Frequency(), cr.Severity("gpd", threshold=50, nu="source")).fit(data)
    found = fit.severity.predict({"source": ["internal", "external"]})
    assert_allclose(fit.capital()["rate"], 30)
    assert fit.severity.n == 300 + (external["loss"] > 600).sum()
    assert_allclose(found["xi"], 0.5, atol=0.04)
    assert_allclose(found["beta"], [100, 200], rtol=0.2)
    assert fit.parameters()["beta"][0] == pytest.approx(found["beta"][0])


def test_pivot_scaling():
    internal = yearly_losses({"Big": 500, "Sparse": 3})
    base = gpd_losses(200, seed=2) + 1
    external = pd.DataFrame(
        {"line": np.repeat(["Big", "Sparse"], 200), "date": 2015, "loss": [*base, *(3 * base)]}
    )
    row = cr.pivot_scenarios(
        cr.LossData(internal, by="line", external=external, external_threshold=0)
    ).iloc[0]
    assert (row["line"], row["pivot"], row["frequency"]) == ("Sparse", "Big", 0.3)
    assert_allclose(
        [row["typical"], row["worst"]], 3 * internal["loss"][:500].quantile([0.5, 0.99])
    )


def test_inflation_restates_amounts_and_thresholds():
    index = pd.DataFrame({"year": range(2011, 2021), "cpi": 1.1 ** np.arange(10)})
    real = yearly_losses({"A": 800}).assign(floor=lambda t: 20 * 1.1 ** (2020 - t["date"]))
    nominal = real.assign(loss=real["loss"] * 20 / real["floor"]).drop(columns="floor")
    by_hand, restated = (
        cr.LossModel(cr.Frequency("time"), cr.Severity("lognormal", threshold=threshold)).fit(
            cr.LossData(table, **more)
        )
        for table, threshold, more in ((real, "floor", {}), (nominal, 20, {"inflation": index}))
    )
    assert_allclose(restated.capital()["var"], by_hand.capital()["var"], rtol=1e-6)
    with pytest.raises(cr.CovriskError, match="no index for 2011"):
        cr.LossData(nominal, inflation=index[1:])


def test_ellipse_points_have_equal_density():
    covariance = np.array([[4.0, -1.2], [-1.2, 1.0]])
    points = ellipse_points(np.zeros(2), covariance)
    distances = np.einsum("edk,kl,edl->ed", points, np.linalg.inv(covariance), points)
    assert_allclose(stats.chi2.cdf(distances, 2).T, [[0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99]] * 4)
    assert_allclose(np.abs(points[..., 0]), 2 * np.abs(points[..., 1]))


def iid_fit(family, size=250):
    losses = yearly_losses({"A": size}).assign(loss=cr.LogGamma(25, 2.5).rvs(size, 0))
    return cr.LossModel(cr.Frequency(), cr.Severity(family)).fit(cr.LossData(losses))


def test_information_by_quadrature_is_the_log_gammas():
    fit = iid_fit("loggamma")
    (cell,), (b, a) = plan(fit, fit.data.cells[:1]), fit.severity.predict().iloc[0]
    expected = [[a, -a], [-a, a * a * stats.loggamma.var(a)]]
    assert_allclose(CellSampler(cell, 0.999).information(np.log([[b, a]]))[0], expected, rtol=1e-6)


def test_rce_stands_beside_the_plain_estimate(fit):
    simple = iid_fit("lognormal")
    row = cr.reduced_bias(simple).iloc[0]
    assert (row["c"], row["c_from"]) == (pytest.approx(1.55), "table")
    assert row["var"] == simple.capital()["var"].iloc[-1]
    # For a lognormal estimate the bias to remove is exp(variance of log VaR / 2).
    variance = (
        simple.severity.predict()["sigma"].iloc[0] ** 2 * (1 + stats.norm.isf(4e-5) ** 2 / 2) / 250
    )
    assert row["rce"] / row["var"] == pytest.approx(np.exp(-variance / 2), abs=0.04)
    assert cr.reduced_bias(iid_fit("lognormal", 60), replicates=50)["c_from"][0] == "simulation"
    cells = cr.reduced_bias(fit, at=fit.data.cells.tail(1), replicates=50)
    assert (cells["c_from"][0], 0.3 < cells["rce"][0] / cells["var"][0] < 1.02) == (
        "simulation",
        True,
    )
