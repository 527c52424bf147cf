import numpy as np
import pytest
from numpy.testing import assert_allclose

from covrisk.arrays import slopes

X, Y = np.array([1.0, 2.0]), np.array([3.0, 5.0])


def product(at):
    return at[0] ** 2 * at[1]


def test_forward_slopes_are_off_by_the_curvature_and_central_ones_are_not():
    assert_allclose(slopes(product, [X, Y], 0.1), [(2 * X + 0.1) * Y, X**2])
    assert_allclose(slopes(product, [X, Y], 0.1, central=True), [2 * X * Y, X**2])


@pytest.mark.parametrize("central", [False, True])
def test_elements_left_out_get_zeros(central):
    assert_allclose(slopes(product, [X, Y], 0.1, central=central, only=[1]), [0 * X, X**2])
    assert_allclose(slopes(product, [X, Y], 0.1, central=central, only=[]), np.zeros((2, 2)))
