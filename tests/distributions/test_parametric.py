import numpy as np
import pytest

import covrisk as cr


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
