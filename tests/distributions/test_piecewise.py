import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import covrisk as cr
from covrisk.capital import lattice
from covrisk.distributions.base import limited_means_on_grid
from covrisk.distributions.piecewise import Capped, HazardCurves, PiecewisePareto

EDGES = np.array([0.0, 0.5, 1.0, 2.5, 4.0])


def pieces(hazards, origin=100.0, scale=40.0):
    return PiecewisePareto(HazardCurves(EDGES, np.array([hazards])), np.array(0), origin, scale)


def test_a_flat_hazard_is_a_lomax():
    ours, theirs = pieces([3.5] * 5), stats.lomax(3.5, loc=100, scale=40)
    x, q = np.array([50, 100, 101, 170, 900, 1e6]), np.array([1e-9, 0.01, 0.5, 0.99])
    assert_allclose(ours.sf(x), theirs.sf(x))
    assert_allclose(ours.pdf(x), theirs.pdf(x))
    assert_allclose(ours.isf(q), theirs.isf(q))
    assert_allclose(ours.stats("mvs"), theirs.stats("mvs"))
    assert ours.moment(4) == np.inf


@pytest.mark.parametrize("limit", [60.0, 120.0, 700.0, 1e5])
def test_limited_means_against_quadrature(limit):
    ours = pieces([0.4, 1.0, 2.0, 0.7, 1.6])
    knots = [x for x in 100 + 40 * np.expm1(EDGES) if x < limit] or None
    assert ours.limited_mean(limit) == pytest.approx(
        integrate.quad(ours.sf, 0, limit, points=knots)[0]
    )
    assert Capped(ours, 700.0).limited_mean(limit) == pytest.approx(
        ours.limited_mean(min(limit, 700))
    )


@pytest.mark.parametrize("cap", [None, 2000.0])
def test_annual_loss_against_simulation(cap):
    ours = pieces([0.4, 1.0, 2.0, 0.7, 1.6])
    rng = np.random.default_rng(0)
    year = np.repeat(np.arange(200_000), rng.poisson(5, 200_000))
    totals = np.bincount(year, np.minimum(ours.rvs(year.size, rng), cap or np.inf))
    annual = cr.Compound(cr.Poisson(5), Capped(ours, cap) if cap else ours)
    assert annual.value_at_risk(0.95) == pytest.approx(np.quantile(totals, 0.95), rel=0.015)


@pytest.mark.parametrize("step", [1.0, 3.1, 50.0, 4000.0])
def test_a_long_grid_gives_the_quantile_of_the_exact_limited_means(step):
    ours, steps = pieces([0.4, 1.0, 2.0, 0.7, 1.6]), np.array([step])
    exact = ours.limited_mean(step * np.arange(4097.0)[:, None])
    survivals = [
        np.diff(each.T) / step for each in (exact, limited_means_on_grid(ours, steps, 4096))
    ]
    expected, found = (lattice.by_fft(cr.Poisson(2 * step**0.7), each)[0] for each in survivals)
    level = expected[2048]
    assert 0.5 < level < 1 - 1e-6
    assert np.interp(level, found[:3000], np.arange(3000)) == pytest.approx(2048, rel=3e-5)
