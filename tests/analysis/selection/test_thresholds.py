import numpy as np
import pandas as pd
import pytest

import covrisk as cr
from tests.support import gpd_losses


def test_the_recommended_threshold_clears_the_body():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"loss": [*rng.uniform(10, 100, 3000), *(100 + gpd_losses(1000, 0.5, 200))]}
    )
    assert 98 <= cr.recommend_threshold(table).threshold < 250
    assert cr.recommend_threshold(table[3000:]).threshold == 100
    with pytest.warns(cr.CovriskWarning, match="at no threshold"):
        cr.recommend_threshold(pd.DataFrame({"loss": np.repeat([1.0, 10, 100], [200, 100, 80])}))
