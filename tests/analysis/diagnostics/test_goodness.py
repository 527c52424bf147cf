import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import covrisk as cr
from covrisk.analysis.diagnostics.goodness import statistics
from tests.support import gpd_losses, yearly_losses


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
