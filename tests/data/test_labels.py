import pytest
from numpy.testing import assert_allclose

import covrisk as cr
from tests.data.support import KRIS, data
from tests.support import yearly_losses


def test_labels_and_headers_match_across_tables():
    kris = KRIS.assign(line=[" a", "a", "A ", "b", "b", "B"]).rename(columns=str.upper)
    with pytest.warns(cr.CovriskWarning, match="Labels merged"):
        found = data(covariates=kris)
    assert found.losses["X"].tolist() == [1, 5, 5]
    assert cr.LossModel(cr.Frequency("x"), cr.Severity("exponential")).fit(found).converged


def test_numeric_unit_codes_are_labels():
    losses = yearly_losses({1: 50, 2: 200, 3: 60})
    fit = cr.LossModel(cr.Frequency("line"), cr.Severity("gpd")).fit(data(losses))
    assert_allclose(fit.capital().groupby("line")["rate"].first(), [5, 20, 6])
