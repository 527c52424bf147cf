import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import covrisk as cr

SAMPLE = stats.lognorm.rvs(1, scale=100, size=400, random_state=0)


def test_the_step_distribution_is_the_samples():
    steps, q = cr.Empirical(SAMPLE), [0.01, 0.25, 0.5, 0.951, 1.0]
    assert_allclose(steps.ppf(q), np.quantile(SAMPLE, q, method="inverted_cdf"))
    assert_allclose([steps.mean(), steps.var()], [SAMPLE.mean(), SAMPLE.var()])
