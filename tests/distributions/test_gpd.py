import numpy as np
import pytest

import covrisk as cr


@pytest.mark.parametrize("xi", [0.0, 1e-15, -1e-15])
def test_gpd_passes_through_the_exponential(xi):
    gpd = cr.GPD(xi, 1.0)
    assert gpd.pdf(1.0) == pytest.approx(np.exp(-1), rel=1e-12)
    assert gpd.ppf(0.5) == pytest.approx(np.log(2), rel=1e-12)
    assert gpd.limited_mean(1.0) == pytest.approx(1 - np.exp(-1), rel=1e-12)


def test_gpd_far_tail():
    assert cr.GPD(0.01, 1.0).logsf(1e10) == pytest.approx(-1842.068, abs=1e-3)


def test_gpd_with_an_upper_end():
    gpd = cr.GPD(-0.25, 1.0, loc=2.0)
    assert gpd.support() == (2.0, 6.0)
    assert (gpd.pdf(7.0), gpd.sf(7.0), gpd.pdf(1.0)) == (0.0, 0.0, 0.0)
    assert gpd.limited_mean(100.0) == pytest.approx(2.8)
