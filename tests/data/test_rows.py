import pytest

import covrisk as cr
from covrisk.data.loss_data import panel_of
from covrisk.data.rows import conform_rows
from tests.data.support import data


def test_rows_take_the_labels_and_calendar_of_the_data():
    panel = panel_of(data(period="quarter"))
    rows = conform_rows(panel, {"LINE": " b", "period": "Q3 2014"})
    assert rows[["line", "period", "time"]].to_numpy().tolist() == [["B", "2014Q3", 2014.625]]
    with pytest.raises(cr.CovriskError, match="Unknown level of line 'C'"):
        conform_rows(panel, {"line": "C"})
