import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import covrisk as cr


def gpd(xi, counts=None):
    return cr.Compound(counts or cr.Poisson(25), cr.GPD(xi, 55_000))


def test_isla_is_continuous_and_near_the_exact_value():
    xi = np.linspace(0.8, 1.2, 41)
    assert_allclose(gpd(xi).value_at_risk(0.999, "isla"), gpd(xi).value_at_risk(0.999), rtol=0.005)
    for edge in (0.8, 1.0, 1.2):
        around = gpd(edge + np.array([-1e-9, 0, 1e-9])).value_at_risk(0.999, "isla")
        assert_allclose(around, around[1], rtol=1e-7)


@pytest.mark.parametrize(
    "severity", [cr.Lomax(1.01, 5e4), cr.LogLogistic(0.99, 5e4).truncate(1e4), cr.Burr(2, 0.5, 5e4)]
)
def test_isla_for_other_families(severity):
    annual = cr.Compound(cr.Poisson(25), severity)
    assert annual.value_at_risk(0.999, "isla") == pytest.approx(annual.value_at_risk(), rel=0.005)


@pytest.mark.parametrize("xi", [0.6, 1.0, 1.5])
@pytest.mark.parametrize("counts", [cr.Poisson(25), cr.NegativeBinomial(25, 3)])
def test_degens_correction_is_most_of_what_the_first_term_lacks(xi, counts):
    first, second, exact = (
        gpd(xi, counts).value_at_risk(0.9997, method) for method in ("sla", "degen", "fft")
    )
    assert first == pytest.approx(55_000 / xi * ((25 / 0.0003) ** xi - 1))
    # At ξ = 1 the next term is smaller only by a logarithm: one β for each other loss.
    next_term = (xi == 1) * 55_000 * (25 + 25 / counts.size)
    assert second - first - next_term == pytest.approx(exact - first, rel=0.05)


@pytest.mark.parametrize(
    ("xi", "method", "message"),
    [(0.5, "sla", "14% too low"), (0.99, "degen", "10% too high"), (0.2, "isla", "15% too low")],
)
def test_poor_approximations_warn(xi, method, message):
    with pytest.warns(cr.CovriskWarning, match=message):
        gpd(xi).value_at_risk(0.999, method)
    with warnings.catch_warnings(action="error"):
        gpd(1.2).value_at_risk(0.999, method)


@pytest.mark.parametrize(
    ("severity", "millions"),
    [
        (cr.LogNormal(9.27, 2.77), [603, 1293]),
        (cr.LogNormal(10.7, 2.385).truncate(1e4), [670, 1267]),
        (cr.LogGamma(25, 2.5), [444, 1064]),
        (cr.LogGamma(34.5, 3.15).truncate(1e4), [510, 1086]),
        (cr.GPD(0.875, 47_500), [391, 1106]),
        (cr.GPD(0.8675, 50_000).truncate(1e4), [452, 1267]),
    ],
)
@pytest.mark.parametrize("method", ["fft", "isla"])
def test_opdykes_true_capital(severity, millions, method):
    found = cr.Compound(cr.Poisson(25), severity).value_at_risk([0.999, 0.9997], method)
    assert_allclose(found / 1e6, millions, rtol=0.01)
