import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, stats

import covrisk as cr
from covrisk.analysis.diagnostics.goodness import statistics
from tests.support import BANK_MODEL, gpd_losses, yearly_losses


def test_residuals_belong_to_their_rows(fit):
    table, p = cr.residuals(fit), fit.severity.predict()
    expected = -stats.genpareto.logsf(table["loss"] - 1e5, p["xi"], scale=p["beta"])
    assert_allclose(table["exponential"], expected)
    assert_allclose(stats.norm.cdf(table["quantile"]), stats.expon.cdf(expected))
    counts = cr.residuals(fit.frequency)
    assert_allclose(counts["observed"], fit.data.counts(1e5)["count"])
    assert stats.kstest(counts["quantile"], "norm").pvalue > 0.05


def test_qq_bands_are_those_of_order_statistics(fit):
    table = cr.qq_table(fit, by="line", scale="exponential").query("line == 'Retail Banking'")
    largest = stats.expon.ppf(np.array([0.025, 0.975]) ** (1 / len(table)))
    assert_allclose(table[["lower", "upper"]].iloc[-1], largest)
    assert table["observed"].between(table["lower"], table["upper"]).mean() > 0.9


def test_statistics_against_scipy_and_their_integrals():
    residuals = np.sort(stats.expon.rvs(size=12, random_state=0))
    uniform, (ks, ad, upper) = stats.expon.cdf(residuals), statistics(residuals)

    def distance(weight):
        def squared(u):
            return 12 * (np.mean(uniform <= u) - u) ** 2 * weight(u)

        return integrate.quad(squared, 0, 1, points=uniform)[0]

    assert ks == pytest.approx(stats.kstest(uniform, "uniform").statistic)
    assert ad == pytest.approx(distance(lambda u: 1 / (u * (1 - u))))
    assert upper == pytest.approx(distance(lambda u: 1 / (1 - u) ** 2))


def test_p_values_are_uniform_under_the_model_and_small_off_it():
    samples = (pd.DataFrame({"loss": gpd_losses(80, seed=seed)}) for seed in range(150))
    found = pd.concat(
        [
            cr.goodness_of_fit(cr.Severity().fit(table), 99, seed=i)
            for i, table in enumerate(samples)
        ]
    )
    for name in ("ks_p", "ad_p", "ad_upper_p"):
        assert stats.kstest(found[name], "uniform").pvalue > 0.01
    wrong = cr.goodness_of_fit(
        cr.Severity("exponential").fit(yearly_losses({"A": 300, "B": 300})), 99, by="line"
    )
    assert (wrong[["ks_p", "ad_p"]] == 0.01).all(axis=None)


def test_dispersion():
    table = pd.DataFrame({"count": stats.nbinom.rvs(3, 0.4, size=200, random_state=0)})
    poisson, mixed = (
        cr.dispersion(cr.Frequency("1", f).fit(table), 199).iloc[0] for f in ("poisson", "negbin")
    )
    assert poisson["dispersion"] == pytest.approx(table["count"].var() / table["count"].mean())
    assert poisson["p_value"] < 0.01 < mixed["p_value"]


def test_a_linear_partial_effect_is_its_coefficient(fit):
    curve = cr.partial_effects(fit).query("parameter == 'nu' and variable == 'turnover'")
    row = fit.severity.coefficients.set_index("coefficient").loc["turnover"]
    centred = curve["value"].astype(float) - curve["value"].mean()
    assert_allclose(curve["effect"], row["estimate"] * centred)
    assert_allclose(
        curve["upper"] - curve["effect"], 1.959964 * row["se"] * centred.abs(), rtol=1e-6
    )
    by_line = cr.Frequency("line + s(time, by=line)").fit(fit.data.counts(1e5))
    assert cr.partial_effects(by_line).query("variable == 'time'")["given"].nunique() == 8


def crossed_counts():
    """Only the line matters, and the rows come in no order."""
    rng = np.random.default_rng(0)
    line, event = rng.integers(4, size=(2, 2000))
    return pd.DataFrame(
        {
            "line": np.array(list("ABCD"))[line],
            "event": np.array(list("wxyz"))[event],
            "count": rng.poisson(5 * np.exp(0.5 * line)),
        }
    )


@pytest.mark.parametrize("formula", ["line * event", "re(line) + re(event) + re(line, event)"])
def test_a_factors_partial_effect_holds_the_other_factor_fixed(formula):
    effects = cr.partial_effects(cr.Frequency(formula).fit(crossed_counts())).groupby("variable")
    assert_allclose(effects.get_group("event")["effect"], 0, atol=0.04)
    assert_allclose(effects.get_group("line")["effect"], [-0.75, -0.25, 0.25, 0.75], atol=0.04)


def test_a_nested_factors_partial_effect_is_given_level_by_level():
    counts = crossed_counts().assign(desk=lambda rows: rows["line"] + rows["event"])
    effects = cr.partial_effects(cr.Frequency("line + re(line, desk)").fit(counts))
    desks = effects.query("variable == 'desk'")
    assert desks.groupby("given").size().to_dict() == {f"line = {line}": 4 for line in "ABCD"}
    assert_allclose(desks["effect"], 0, atol=0.04)


def test_the_recommended_threshold_clears_the_body():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"loss": [*rng.uniform(10, 100, 3000), *(100 + gpd_losses(1000, 0.5, 200))]}
    )
    assert 98 <= cr.recommend_threshold(table).threshold < 250
    assert cr.recommend_threshold(table[3000:]).threshold == 100
    with pytest.warns(cr.CovriskWarning, match="at no threshold"):
        cr.recommend_threshold(pd.DataFrame({"loss": np.repeat([1.0, 10, 100], [200, 100, 80])}))


def test_descriptions():
    table = yearly_losses({"A": 50, "B": 30})
    first = cr.mean_excess(table).iloc[0]
    assert first["mean_excess"] == pytest.approx(
        np.sort(table["loss"])[1:].mean() - table["loss"].min()
    )
    data = cr.LossData(table, by="line")
    assert cr.describe(data)["skewness"][1] == pytest.approx(
        stats.skew(table["loss"][50:], bias=False)
    )
    assert cr.count_matrix(data).loc[["A", "B", "(all)"], [2011, "(all)"]].to_numpy().tolist() == [
        [5, 50],
        [3, 30],
        [8, 80],
    ]


def test_influence_equals_leaving_out_every_loss():
    table = yearly_losses({"A": 30, "B": 40})
    model = cr.LossModel(cr.Frequency("line"), cr.Severity(nu="line"))

    def total(losses):
        return (
            model.fit(cr.LossData(losses, by="line")).capital(at={"line": ["A", "B"]})["var"].sum()
        )

    changes = pd.Series([total(table.drop(row)) - total(table) for row in table.index])
    found = cr.influence(model.fit(cr.LossData(table, by="line")), 3)
    assert found["row"].tolist() == changes.abs().nlargest(3).index.tolist()
    assert_allclose(found["change"], changes[found["row"]], rtol=1e-6)


def test_likelihood_ratio_equals_statsmodels(fit):
    counts = fit.data.counts(1e5)
    small, large = (
        smf.poisson(f"count ~ {f}", counts).fit(disp=False)
        for f in ("line", "line + turnover + time")
    )
    found = cr.likelihood_ratio(
        cr.Frequency("line + turnover + time").fit(counts[::-1]), cr.Frequency("line").fit(counts)
    )
    statistic = 2 * (large.llf - small.llf)
    assert_allclose(found.iloc[0], [statistic, 2, stats.chi2.sf(statistic, 2)], rtol=1e-6)
    boundary = cr.likelihood_ratio(
        *(cr.Frequency("line", f).fit(counts) for f in ("poisson", "negbin"))
    ).iloc[0]
    assert boundary["p_value"] == pytest.approx(stats.chi2.sf(boundary["statistic"], 1) / 2)


def test_comparisons_refuse_what_is_not_comparable(fit):
    def fitted(family="gpd", threshold=1e5, **formulas):
        return cr.Severity(family, threshold=threshold, **formulas).fit(fit.data.losses)

    assert cr.compare({name: fitted(name) for name in ("exponential", "gpd")})["model"][0] == "gpd"
    assert cr.likelihood_ratio(fitted("exponential"), fitted("weibull"))["df"][0] == pytest.approx(
        1
    )
    for other in (fitted(threshold=2e5), fit.frequency):
        with pytest.raises(cr.CovriskError, match="different data"):
            cr.compare([fitted(), other])
    for other in (fitted(nu="line + time"), fitted("lognormal")):
        with pytest.raises(cr.CovriskError, match="special case"):
            cr.likelihood_ratio(fitted(nu="turnover"), other)


def test_the_search_for_degrees_of_freedom(fit):
    model = cr.LossModel(cr.Frequency("line + downtime"), BANK_MODEL.severity)
    table = cr.search_df(model, fit.data)
    assert_allclose(np.diff(table["edf"]), 1, atol=1e-6)
    assert 3 <= table["df"][table["chosen"]].item() <= 6


@pytest.mark.parametrize("family", ["poisson", "negbin"])
@pytest.mark.parametrize("formula", ["line + downtime", "re(line) + downtime + s(time)"])
def test_cross_check(fit, formula, family):
    counts = fit.data.counts(2e4).assign(staff=np.linspace(50, 80, 480))
    table = cr.cross_check(cr.Frequency(formula, family).fit(counts, exposure="staff")).set_index(
        "package"
    )
    assert table["largest_difference"]["statsmodels"] < 1e-3
    assert table["mean_difference"]["pygam"] < 0.03


@pytest.mark.parametrize(
    "build",
    [
        lambda formula, table: smf.glm(formula, table, family=sm.families.Poisson()).fit(),
        lambda formula, table: smf.poisson(formula, table).fit(disp=False),
        lambda formula, table: smf.negativebinomial(formula, table).fit(
            disp=False, maxiter=500, gtol=1e-8
        ),
    ],
)
def test_statsmodels_as_the_frequency(fit, build):
    result = build("count ~ line + downtime", fit.data.counts(1e5))
    family = "negbin" if "alpha" in result.params else "poisson"
    ours, theirs = (
        cr.LossModel(f, BANK_MODEL.severity).fit(fit.data)
        for f in (cr.Frequency("line + downtime", family), result)
    )
    assert_allclose(theirs.capital(0.9)["var"], ours.capital(0.9)["var"], rtol=1e-4)
    rates = (
        cr.bootstrap(f, 399, seed=1).parameters(at=fit.data.cells[:1])[["rate_lower", "rate_upper"]]
        for f in (ours, theirs)
    )
    assert_allclose(*rates, rtol=0.06)
    with pytest.raises(cr.CovriskError, match="expects"):
        cr.LossModel(result, cr.Severity(threshold=3e5)).fit(fit.data)


def test_pygam_as_the_frequency(fit):
    import pygam

    counts = fit.data.counts(1e5)
    x = np.column_stack([counts["line"].cat.codes, counts["time"]])
    gam = pygam.PoissonGAM(pygam.f(0) + pygam.s(1, n_splines=8)).fit(x, counts["count"].to_numpy())
    theirs = cr.LossModel(cr.ExternalFrequency(gam, ["line", "time"]), BANK_MODEL.severity).fit(
        fit.data
    )
    assert_allclose(theirs.capital()["rate"], 4 * gam.predict(x))
    with pytest.raises(cr.CovriskError, match="names of its features"):
        cr.LossModel(gam, BANK_MODEL.severity).fit(fit.data)
