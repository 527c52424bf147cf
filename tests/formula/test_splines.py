import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from covrisk.formula.splines import cubic_spline, curvature_and_penalty

KNOTS = np.array([0.0, 0.4, 1.5, 2.0, 3.7])


def test_natural_spline_is_patsys_beyond_the_knots_too():
    x = np.linspace(-1, 5, 50)
    theirs = patsy.cr(x, knots=KNOTS[1:-1], lower_bound=0, upper_bound=3.7)
    assert_allclose(cubic_spline(x, KNOTS, np.eye(5)), theirs, atol=1e-12)


@pytest.mark.parametrize("cyclic", [False, True])
def test_penalty_is_the_integrated_squared_curvature(cyclic):
    values, x = np.array([1.0, -2.0, 0.5, 3.0, 1.0]), np.linspace(0, 3.7, 100_001)
    spline = CubicSpline(KNOTS, values, bc_type="periodic" if cyclic else "natural")
    free = values[: 5 - cyclic]
    penalty = free @ curvature_and_penalty(KNOTS, cyclic)[1] @ free
    assert penalty == pytest.approx(np.trapezoid(spline(x, 2) ** 2, x), rel=1e-6)
    assert_allclose(cubic_spline(x, KNOTS, free[:, None], cyclic)[:, 0], spline(x), atol=1e-12)
