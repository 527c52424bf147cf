import numpy as np
import pytest
from scipy import stats

import covrisk as cr
from tests.support import yearly_losses


def test_descriptions():
    table = yearly_losses({"A": 50, "B": 30})
    first = cr.mean_excess(table).iloc[0]
    assert first["mean_excess"] == pytest.approx(
        np.sort(table["loss"])[1:].mean() - table["loss"].min()
    )
    data = cr.LossData(table, by="line")
    assert cr.describe(data)["skewness"][1] == pytest.approx(
        stats.skew(table["loss"][50:], bias=False)
    )
    assert cr.count_matrix(data).loc[["A", "B", "(all)"], [2011, "(all)"]].to_numpy().tolist() == [
        [5, 50],
        [3, 30],
        [8, 80],
    ]
