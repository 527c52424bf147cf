import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.distributions.copula.api import GaussianCopula, StudentTCopula

import covrisk as cr

UNITS = {
    "a": cr.Compound(cr.Poisson(4), cr.GPD(0.3, 10)),
    "b": cr.Compound(cr.NegativeBinomial(2, 3), cr.LogNormal(2.5, 1.1)),
    "c": cr.Compound(cr.Poisson(0.3), cr.GPD(0.2, 40, 20)),
}
CORRELATION = np.array([[1, 0.6, 0.2], [0.6, 1, 0.4], [0.2, 0.4, 1]])
YEARS = 1_000_000


def test_independent_poisson_units_are_one_compound():
    rates = np.array([5.0, 20, 0.5])
    severities = [cr.GPD(0.7, 1e5), cr.LogNormal(9, 2), cr.GPD(0.4, 3e6)]
    portfolio = cr.Portfolio(
        {i: cr.Compound(cr.Poisson(rates[i]), severities[i]) for i in range(3)}
    )
    single = cr.Compound(cr.Poisson(rates.sum()), cr.Mixture(severities, rates / rates.sum()))
    assert portfolio.value_at_risk() == pytest.approx(single.value_at_risk(), rel=1e-4)
    assert portfolio.expected_shortfall() == pytest.approx(single.expected_shortfall(), rel=1e-4)


@pytest.mark.parametrize("df", [None, 4])
def test_correlation_one_gives_the_sum_of_vars(df):
    found = cr.Portfolio(UNITS, cr.Copula(1.0, df)).measures()
    assert found.var == pytest.approx(
        sum(unit.value_at_risk() for unit in UNITS.values()), rel=5e-4
    )
    assert found.es == pytest.approx(cr.Portfolio(UNITS, "sum").expected_shortfall(), rel=5e-3)


@pytest.mark.parametrize("on", ["totals", "counts"])
def test_correlation_zero_gives_independence(on):
    found = cr.Portfolio(UNITS, cr.Copula(0.0, on=on)).measures()
    exact = cr.Portfolio(UNITS).measures()
    assert_allclose([found.var, found.es], [exact.var, exact.es], rtol=0.005)


def simulated_years(dependence):
    """By brute force, through statsmodels' copulas."""
    alone = np.column_stack([unit.rvs(YEARS, seed) for seed, unit in enumerate(UNITS.values())])
    if dependence == "independent":
        return alone
    copula = (
        GaussianCopula(CORRELATION, 3)
        if dependence.df is None
        else StudentTCopula(CORRELATION, dependence.df, 3)
    )
    uniforms = copula.rvs(YEARS, rng=np.random.default_rng(5))
    if dependence.on == "totals":
        return np.take_along_axis(np.sort(alone, axis=0), (uniforms * YEARS).astype(int), axis=0)
    margins = stats.poisson(4), stats.nbinom(3, 0.6), stats.poisson(0.3)
    years = [
        np.repeat(np.arange(YEARS), np.searchsorted(m.cdf(np.arange(99)), u))
        for m, u in zip(margins, uniforms.T, strict=True)
    ]
    sizes = [
        unit.severity.rvs(year.size, year.size)
        for unit, year in zip(UNITS.values(), years, strict=True)
    ]
    return np.column_stack([np.bincount(*pair, YEARS) for pair in zip(years, sizes, strict=True)])


@pytest.mark.parametrize(
    "dependence",
    [
        "independent",
        cr.Copula(CORRELATION),
        cr.Copula(CORRELATION, 3),
        cr.Copula(CORRELATION, 3, "counts"),
    ],
)
def test_against_plain_simulation(dependence):
    portfolio, years = cr.Portfolio(UNITS, dependence), simulated_years(dependence)
    totals, found = years.sum(axis=1), portfolio.measures(0.99)
    assert found.var == pytest.approx(np.quantile(totals, 0.99), rel=0.01)
    assert found.es == pytest.approx(totals[totals > found.var].mean(), rel=0.015)
    near = years[np.abs(totals / found.var - 1) < 0.04].mean(axis=0)
    assert_allclose(portfolio.allocate(0.99, "euler")["share"], near / near.sum(), atol=0.02)


def test_diversification_is_negative_for_very_heavy_tails():
    for xi in (0.5, 1.5):
        units = dict.fromkeys("abcd", cr.Compound(cr.Poisson(1), cr.GPD(xi, 1)))
        assert cr.Portfolio(units).diversification(0.9999) == pytest.approx(
            1 - 4 ** (xi - 1), abs=0.02
        )


@pytest.mark.parametrize(
    "dependence", ["independent", "sum", cr.Copula(0.3), cr.Copula(0.3, on="counts")]
)
@pytest.mark.parametrize("rule", ["shortfall", "euler", "var"])
def test_parts_sum_to_the_total(dependence, rule):
    portfolio = cr.Portfolio(UNITS, dependence)
    table = portfolio.allocate(rule=rule)
    assert table["allocated"].sum() == pytest.approx(portfolio.value_at_risk())
    assert (table["rule"] == rule).all()


def test_the_shortfall_rule_under_perfect_dependence_gives_each_its_own():
    table = cr.Portfolio(UNITS, "sum").allocate()
    levels = 1 - np.geomspace(1e-3, 1e-2, 60)
    own = np.array([unit.expected_shortfall(levels) for unit in UNITS.values()])
    expected = [np.interp(-table["var"].sum(), -own.sum(axis=0), row) for row in own]
    assert_allclose(table["allocated"], expected, rtol=1e-3)


def test_an_infinite_mean_is_allocated_by_var():
    with pytest.warns(cr.CovriskWarning, match="infinite for heavy.*by VaR"):
        table = cr.Portfolio(
            UNITS | {"heavy": cr.Compound(cr.Poisson(1), cr.GPD(1.1, 1))}
        ).allocate()
    assert_allclose(table["share"], table["var"] / table["var"].sum())


@pytest.mark.parametrize("correlation", [-0.9, 1.5, np.eye(2), pd.DataFrame(np.eye(3)), None])
def test_bad_correlations(correlation):
    with pytest.raises(cr.CovriskError, match="correlation"):
        cr.Portfolio(UNITS, cr.Copula(correlation))


def test_scenarios_have_their_typical_loss_and_worst_case():
    x = np.linspace(5e3, 2e4, 15_001)
    assert x[cr.scenario(1e4, 2e6, 3).severity.pdf(x).argmax()] == 1e4
    for options in ({"family": "loglogistic"}, {"typical_is": "median"}):
        assert cr.scenario(1e4, 2e6, 3, **options).severity.median() == pytest.approx(1e4)
    for family in ("lognormal", "loglogistic"):
        assert cr.scenario(1e4, 2e6, 3, family, worst_level=0.98).severity.ppf(
            0.98
        ) == pytest.approx(2e6)
    with pytest.raises(cr.CovriskError, match="typical < worst"):
        cr.scenario(5, 4, 1)


def test_basel_charges():
    income = pd.DataFrame(
        {"Trading & Sales": [999, 100, -400, 200], "RetailBanking": [999, 300, 100, 400]}
    )
    assert cr.basic_indicator(income) == cr.basic_indicator([400, -300, 600]) == pytest.approx(75)
    assert cr.standardised_charge(income) == pytest.approx((54 + 0 + 84) / 3)
    with pytest.raises(cr.CovriskError, match="nearest is 'Retail Banking'"):
        cr.standardised_charge({"Retail Bank": [1, 2, 3]})
