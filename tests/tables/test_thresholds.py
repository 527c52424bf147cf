import numpy as np
import pandas as pd
import pytest

import covrisk as cr
from covrisk.tables.thresholds import Thresholds, check_threshold


def test_each_group_gets_its_own_quantile():
    table, amounts = pd.DataFrame({"line": list("AAABB")}), np.array([1.0, 2, 9, 10, 20])
    found = Thresholds.learn(cr.Quantile(0.5, by="line"), table, amounts)
    assert found.at(table).tolist() == [2, 2, 2, 15, 15]
    assert str(found) == "its quantile by line"


@pytest.mark.parametrize("bad", [-1, np.inf, np.nan, True, [5]])
def test_what_is_no_threshold_is_refused(bad):
    with pytest.raises(cr.CovriskError, match="A threshold is an amount"):
        check_threshold(bad)
