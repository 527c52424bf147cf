import pandas as pd
import pytest

from tests.data.support import LOSSES, data


@pytest.mark.parametrize(
    "dates",
    [
        ["2011Q1", "2013Q4", "2012Q2"],
        ["Q1 2011", "q4 2013", "2012-Q2"],
        ["01/02/2011", "30/11/2013", "05/05/2012"],
        [40575, 41608, 41034],
        [20110201, 20131130, 20120505],
        [2011.125, 2013.875, 2012.375],
        pd.PeriodIndex(["2011-02", "2013-11", "2012-05"], freq="M"),
        pd.to_datetime(["2011-01-01 00:30", "2013-11-30 09:00", "2012-04-01 00:10"]).tz_localize(
            "Asia/Tokyo"
        ),
    ],
)
def test_ways_to_give_a_date(dates):
    assert data(LOSSES.assign(date=dates), period="quarter").losses["period"].tolist() == [
        "2011Q1",
        "2013Q4",
        "2012Q2",
    ]
