import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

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


def student_tail(df, z):
    return mpmath.betainc(df / 2, 0.5, 0, df / (df + z * z), regularized=True) / 2


@pytest.mark.parametrize(
    ("dist", "x", "survival"),
    [
        (cr.Gamma(2.5, 1.0), 2000.0, lambda x: mpmath.gammainc(2.5, x, regularized=True)),
        (
            cr.LogGamma(25, 9.0),
            1e60,
            lambda x: mpmath.gammainc(25, 9 * mpmath.log(x), regularized=True),
        ),
        (cr.LogNormal(0, 1), 1e30, lambda x: mpmath.ncdf(-mpmath.log(x))),
        (cr.LogT(0, 0.1, 400), 1e20, lambda x: student_tail(mpmath.mpf(400), 10 * mpmath.log(x))),
        (cr.Weibull(0.5, 1), 1e8, lambda x: mpmath.exp(-mpmath.sqrt(x))),
        (cr.Burr(4, 3, 1), 1e90, lambda x: (1 + x**4) ** -3),
        (cr.LogLogistic(5, 1), 1e90, lambda x: 1 / (1 + x**5)),
        (cr.Lomax(8, 2), 1e90, lambda x: (1 + x / 2) ** -8),
        (cr.Exponential(2), 1e5, lambda x: mpmath.exp(-x / 2)),
    ],
)
def test_tails_are_accurate_past_underflow(dist, x, survival):
    expected = float(mpmath.log(survival(mpmath.mpf(x))))
    assert expected < -750
    assert dist.logsf(x) == pytest.approx(expected, rel=1e-10)
    assert dist.truncate(x).sf(dist.truncate(x).isf(0.3)) == pytest.approx(0.3, rel=1e-6)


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


@pytest.mark.parametrize(
    "build",
    [
        lambda: cr.GPD(0.5, -1),
        lambda: cr.LogNormal(np.nan, 1),
        lambda: cr.Poisson(-1),
        lambda: cr.GPD(0.5, 1).ppf(1.5),
        lambda: cr.GPD([0.1, 0.2], [1, 2, 3]),
        lambda: cr.GPD([0.1, 0.2], 1).rvs(5),
        lambda: cr.GPD(-0.5, 1).truncate(3),
    ],
)
def test_bad_parameters_are_refused(build):
    with pytest.raises(cr.CovriskError):
        build()


@pytest.mark.parametrize("size", [0.3, 4.0, 500.0, np.inf])
def test_counts_agree_with_scipy(size):
    ours, k = cr.NegativeBinomial(7.0, size), np.arange(-1, 40)
    theirs = stats.poisson(7.0) if np.isinf(size) else stats.nbinom(size, size / (size + 7))
    assert_allclose(ours.pmf(k), theirs.pmf(k), rtol=1e-10)
    assert_allclose(ours.cdf(k), theirs.cdf(k), rtol=1e-10)
    assert ours.rvs(200_000, random_state=0).var() == pytest.approx(theirs.var(), rel=0.04)
