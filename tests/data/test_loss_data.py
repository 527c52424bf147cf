import warnings

import pandas as pd
import pytest

import covrisk as cr
from covrisk.data.loss_data import loss_data_of, panel_of
from tests.data.support import LOSSES, data
from tests.support import REFERENCE


def test_empty_cells_count_as_zero():
    losses, panel = (pd.read_csv(REFERENCE / f"bank_{name}.csv") for name in ("losses", "panel"))
    found = data(
        losses, date="period", period="quarter", covariates=panel.drop(columns=["count", "time"])
    )
    columns = ["period", "time", "downtime", "count"]
    pd.testing.assert_frame_equal(found.counts()[columns], panel[columns])


def test_an_assigned_attribute_reaches_the_panel():
    found = data()
    found.losses = found.losses.assign(loss=[10.0, 2.0, 30.0])
    assert panel_of(found).losses is found.losses
    assert found.counts(5)["count"].tolist() == [1, 0, 0, 0, 1, 0]


def test_a_panel_gets_the_same_front_without_warning_again():
    with pytest.warns(cr.CovriskWarning, match="zero amount"):
        found = data(LOSSES.assign(loss=[1.0, 2.0, 0.0]))
    with warnings.catch_warnings(action="error"):
        again = loss_data_of(panel_of(found))
    assert vars(again).keys() == vars(found).keys()
    assert all(value is vars(found)[name] for name, value in vars(again).items())
