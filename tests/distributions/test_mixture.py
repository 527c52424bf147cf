import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import covrisk as cr

SAMPLE = stats.lognorm.rvs(1, scale=100, size=400, random_state=0)
TAIL = cr.GPD(0.3, 150, loc=300)
BLOCKS = {
    "smoothed sample": cr.Empirical(SAMPLE, smooth=True),
    "sample and tail": cr.splice(SAMPLE, TAIL),
    "parametric body and tail": cr.splice(cr.LogNormal(4.6, 1), TAIL, 0.1),
    "internal and external": cr.Mixture(
        [cr.Empirical(SAMPLE, smooth=True), stats.lognorm(1.2, scale=500)], [0.8, 0.2]
    ),
    "truncated mix": cr.Mixture([cr.Gamma(2, 50), TAIL], [0.7, 0.3]).truncate(80),
}


@pytest.mark.parametrize("name", BLOCKS)
def test_each_block_is_one_consistent_distribution(name):
    dist, q = BLOCKS[name], np.array([0.02, 0.4, 0.85, 0.97, 0.9999])
    x = dist.ppf(q)
    assert_allclose(dist.cdf(x), q, rtol=1e-9)
    assert_allclose(dist.pdf(x), (dist.cdf(x + 1e-5) - dist.cdf(x - 1e-5)) / 2e-5, rtol=1e-3)
    grid = np.linspace(0, x[3], 200_001)
    assert dist.limited_mean(x[3]) == pytest.approx(np.trapezoid(dist.sf(grid), grid), rel=1e-6)
    assert dist.mean() == pytest.approx(
        dist.ppf((np.arange(20_000) + 0.5) / 20_000).mean(), rel=3e-3
    )
    annual = cr.Compound(cr.Poisson(5), dist)
    simulated = annual.measures(0.99, "mc", years=100_000)
    assert abs(annual.value_at_risk(0.99) - simulated.var) < 4 * simulated.se


def test_a_splice_keeps_the_samples_share_above_the_threshold():
    assert_allclose(
        BLOCKS["sample and tail"].sf([300, 900]), np.mean(SAMPLE > 300) * TAIL.sf([300, 900])
    )


def test_weights_must_sum_to_one():
    with pytest.raises(cr.CovriskError, match="summing to 1"):
        cr.Mixture([TAIL, TAIL], [0.5, 0.6])
