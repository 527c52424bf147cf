import numpy as np
import pytest
from numpy.testing import assert_array_equal

from covrisk.regression.treatments import TREATMENTS

AMOUNTS, THRESHOLD = np.array([15.0, 40.0]), np.array([10.0, 10.0])


@pytest.mark.parametrize(
    ("name", "amounts", "floors", "with_own_floors"),
    [
        ("excess", [5, 30], None, [0, 15]),
        ("shifted", [5, 30], None, [0, 15]),
        ("truncated", [15, 40], [10, 10], [10, 25]),
        ("folded", [15, 40], [10, 10], [10, 25]),
        ("naive", [15, 40], None, [0, 25]),
    ],
)
def test_what_each_treatment_fits(name, amounts, floors, with_own_floors):
    plain = TREATMENTS[name].observations(AMOUNTS, THRESHOLD, None, 0.0)
    assert_array_equal(plain.amounts, amounts)
    assert_array_equal(plain.floors, floors)
    # Only the second row's reporting threshold lies above the model's.
    own = TREATMENTS[name].observations(AMOUNTS, THRESHOLD, np.array([5.0, 25.0]), 0.0)
    assert_array_equal(own.floors, with_own_floors)
