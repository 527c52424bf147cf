import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests

from covrisk.analysis.kri.collinearity import adjusted


@pytest.mark.parametrize("method", ["holm", "fdr_bh"])
def test_adjusted_p_values_are_those_of_statsmodels(method):
    p_values = np.append(np.random.default_rng(0).random(12) ** 3, [0.02, 0.02])
    found = adjusted(np.insert(p_values, 3, np.nan), method)
    assert np.isnan(found[3])
    np.testing.assert_allclose(np.delete(found, 3), multipletests(p_values, method=method)[1])
