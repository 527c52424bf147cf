import numpy as np
import pandas as pd
import pytest

import covrisk as cr
from covrisk.tables.columns import as_rows, numeric_column


@pytest.mark.parametrize("rows", [{"x": 1}, {"x": [1]}, [{"x": 1}], pd.Series({"x": 1})])
def test_ways_to_give_one_row(rows):
    assert as_rows(rows).to_dict("list") == {"x": [1]}


@pytest.mark.parametrize("bad", ["lots", np.inf])
def test_what_is_no_number_is_named_by_its_row(bad):
    with pytest.raises(cr.CovriskError, match="'x' must hold numbers, but row 7"):
        numeric_column(pd.DataFrame({"x": [1, None, bad]}, index=[5, 6, 7]), "x")
