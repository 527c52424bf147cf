import pandas as pd
import pytest

import covrisk as cr
from tests.data.support import KRIS, LOSSES, data


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": KRIS.drop(1)}, "no row for A in 2012"),
        ({"covariates": pd.concat([KRIS, KRIS.tail(1)])}, "more than one row for B in 2013"),
        ({"covariates": KRIS, "losses": LOSSES.assign(x=[1, 5, 7])}, "'x' is in both.*row 2"),
        ({"covariates": KRIS.drop(0), "exposure": "x"}, "losses but no exposure for A in 2011"),
        (
            {"covariates": KRIS.assign(x=[1, None, 1, 1, 1, 1]), "exposure": "x"},
            "no value for A in 2012",
        ),
        ({"losses": LOSSES.assign(date=[2011, 2012, 2013]), "period": "quarter"}, "too coarse"),
        (
            {"losses": LOSSES.assign(date=["2011-01-01", "2011-02-30", "2012"])},
            "row 1 holds '2011-02-30'",
        ),
        ({"losses": LOSSES.assign(date="03/04/2020")}, "ambiguous.*date_order"),
        ({"losses": LOSSES.assign(loss=["1", "2", "lots"])}, "row 2 holds 'lots'"),
        ({"losses": LOSSES.assign(date=[2020.01, 2020.05, 2020.12])}, "numbered periods"),
        ({"covariates": KRIS.rename(columns={"line": "unit"})}, "no column 'line'"),
        ({"amount": "los"}, "nearest is 'loss'"),
        ({"start": 2015, "end": 2014}, "window is empty"),
        ({"losses": pd.DataFrame({"line": range(5000), "date": 2011, "loss": 1})}, "limit"),
    ],
)
def test_bad_tables_are_named(options, message):
    with pytest.raises(cr.CovriskError, match=message):
        data(**options)
