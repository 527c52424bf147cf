import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import covrisk as cr


@given(st.floats(-0.45, 3), st.floats(1e-3, 1e9), st.floats(1e-12, 1 - 1e-9), st.floats(0, 0.99))
def test_round_trips(xi, beta, q, unseen):
    for dist in (cr.GPD(xi, beta), cr.LogNormal(np.log(beta), xi + 0.5)):
        assert dist.cdf(dist.ppf(q)) == pytest.approx(q, rel=1e-7)
        truncated = dist.truncate(dist.ppf(unseen))
        assert truncated.sf(truncated.isf(q)) == pytest.approx(q, rel=1e-6)


def test_no_density_below_a_collection_threshold():
    truncated = cr.LogNormal(9, 2).truncate(1e4)
    assert (truncated.pdf(9999.0), truncated.cdf(9999.0)) == (0.0, 0.0)


def test_infinite_mean_comes_with_its_reason():
    with pytest.warns(cr.CovriskWarning, match=r"ξ is 1\.2"):
        assert cr.GPD(1.2, 1).mean() == np.inf
