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


def test_with_a_price_index_thresholds_are_in_the_prices_of_the_day():
    years = np.arange(2011, 2021)
    losses = pd.DataFrame({"date": np.repeat(years, 60), "loss": 100 + gpd_losses(600, 0.5, 200)})
    index = pd.DataFrame({"year": years, "index": 1.1 ** (years - 2011)})
    data = cr.LossData(losses, inflation=index)
    choice = cr.recommend_threshold(data, replicates=39)
    for table in (choice.evidence, cr.mean_excess(data)):
        above = [(losses["loss"] > u * (1 + 1e-12)).sum() for u in table["threshold"]]
        assert table["n"].tolist() == above
    fit = cr.LossModel(cr.Frequency(), cr.Severity(threshold=choice.threshold)).fit(data)
    assert fit.severity.n == choice.evidence.query("chosen")["n"].item()
