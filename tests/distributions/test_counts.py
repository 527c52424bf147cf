import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import covrisk as cr


@pytest.mark.parametrize("size", [0.3, 4.0, 500.0, np.inf])
def test_counts_agree_with_scipy(size):
    ours, k = cr.NegativeBinomial(7.0, size), np.arange(-1, 40)
    theirs = stats.poisson(7.0) if np.isinf(size) else stats.nbinom(size, size / (size + 7))
    assert_allclose(ours.pmf(k), theirs.pmf(k), rtol=1e-10)
    assert_allclose(ours.cdf(k), theirs.cdf(k), rtol=1e-10)
    assert ours.rvs(200_000, random_state=0).var() == pytest.approx(theirs.var(), rel=0.04)
