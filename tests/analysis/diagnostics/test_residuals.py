import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import covrisk as cr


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


def test_dispersion():
    table = pd.DataFrame({"count": stats.nbinom.rvs(3, 0.4, size=200, random_state=0)})
    poisson, mixed = (
        cr.dispersion(cr.Frequency("1", f).fit(table), 199).iloc[0] for f in ("poisson", "negbin")
    )
    assert poisson["dispersion"] == pytest.approx(table["count"].var() / table["count"].mean())
    assert poisson["p_value"] < 0.01 < mixed["p_value"]


def test_the_chi_squared_test_sees_a_shape_that_the_variance_does_not():
    def table(counts):
        return cr.dispersion(cr.Frequency().fit(pd.DataFrame({"count": counts})), 199).iloc[0]

    # Counts of 2 and 6 have a mean of 4 and a variance of 4, as Poisson counts would.
    two_point, poisson = table([2, 6] * 100), table(np.random.default_rng(0).poisson(4, 200))
    assert two_point["chi2_p"] < 0.01 < min(two_point["p_value"], poisson["chi2_p"])
