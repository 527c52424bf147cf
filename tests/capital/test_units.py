"""Units that are joined into one array give what they give one by one."""

import numpy as np
import pytest

import covrisk as cr
from covrisk.capital.total import independent_total
from covrisk.capital.units import Units, together
from covrisk.distributions import mixture
from covrisk.distributions.piecewise import HazardCurves, PiecewisePareto

EDGES = np.append(np.arange(0, 4, 0.25), [4.3, 5, 7])
CURVES = HazardCurves(EDGES, np.random.default_rng(0).uniform(1.1, 2.5, (6, EDGES.size)))


def unit(number, curves=CURVES):
    severity = PiecewisePareto(curves, np.array(number), 100.0 * number, np.array([50.0, 80.0]))
    return cr.Compound(cr.NegativeBinomial(5.0 + number, 10.0), severity)


def units():
    other = HazardCurves(EDGES, CURVES.hazards[::-1].copy())
    lognormal = cr.Compound(cr.Poisson([3.0, 4.0]), cr.LogNormal(5, 1))
    return [unit(0), unit(1), unit(2), unit(3, other), lognormal, unit(4), unit(5)]


def test_only_neighbours_with_the_same_curves_are_joined():
    apart = units()
    groups = list(together((np.array([2 * i, 2 * i + 1]), [u]) for i, u in enumerate(apart)))
    assert [positions.size for positions, _ in groups] == [6, 2, 2, 4]
    found = np.concatenate([years[0].value_at_risk() for _, years in groups])
    np.testing.assert_allclose(found, np.ravel([u.value_at_risk() for u in apart]), rtol=1e-9)


def test_a_cell_of_all_units_keeps_each_units_own_severity():
    apart = units()
    found = Units.of(apart).take(np.array([1])).each(lambda own, x: own.sf(x), np.array(900.0))
    expected = [np.broadcast_to(u.severity.sf(900.0), 2)[1] for u in apart]
    np.testing.assert_allclose(found[:, 0], expected)


def test_the_table_of_pieces_agrees_with_a_search_even_at_the_edges():
    near = np.concatenate([np.nextafter(EDGES[1:], 0), EDGES, np.nextafter(EDGES, 9)])
    y = np.concatenate([near, np.random.default_rng(1).uniform(0, 9, 2000), [np.inf, np.nan]])
    np.testing.assert_array_equal(CURVES.piece(y), np.searchsorted(EDGES[1:], y, side="right"))


@pytest.mark.parametrize("xi", [-0.3, 0.1, 0.9])
@pytest.mark.parametrize("rate", [0.05, 300])
def test_a_large_mixture_is_interpolated_within_the_grids_tolerance(monkeypatch, xi, rate):
    scales = np.exp(np.random.default_rng(2).normal(0, 0.5, 60))
    severity = mixture.Averaged(cr.GPD(xi, scales, 2.0), np.full(60, 1 / 60))
    quick = cr.Compound(cr.Poisson(rate), severity).measures()
    monkeypatch.setattr(mixture, "_MANY", 1000)
    exact = cr.Compound(cr.Poisson(rate), severity).measures()
    assert (quick.var, quick.es) == pytest.approx((exact.var, exact.es), rel=5e-5)


@pytest.mark.parametrize("size", [0.3, 7.0, 1e14, np.inf])
def test_many_small_counts_add_up_their_probabilities(size):
    means, k = np.geomspace(1e-3, 900, 1200), np.array([[-1], [0], [3], [40]])
    found = cr.NegativeBinomial(means, size).cdf(k)
    each = cr.NegativeBinomial(means, size).pmf(np.arange(-1, 41)[:, None])
    np.testing.assert_allclose(found, each.cumsum(axis=0)[k.ravel() + 1], rtol=1e-9, atol=1e-250)


def test_many_busy_units_total_as_one_with_all_their_losses():
    """Here most frequencies die out after the first few units, and are then skipped."""
    severity = PiecewisePareto(CURVES, np.array([0]), 100.0, 50.0)
    apart = [cr.Compound(cr.NegativeBinomial(400.0, 30.0), severity)] * 100
    whole = cr.Compound(cr.NegativeBinomial(40_000.0, 3000.0), severity)
    assert independent_total(apart, 0.999).var == pytest.approx(whole.value_at_risk(), rel=1e-4)
