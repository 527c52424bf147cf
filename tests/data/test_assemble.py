from decimal import Decimal

import pandas as pd
import pytest

import covrisk as cr
from tests.data.support import KRIS, LOSSES, data


def test_unusual_column_types():
    days = pd.to_datetime(LOSSES["date"]).dt.date.astype("date32[pyarrow]")
    found = data(
        LOSSES.assign(date=days, tags=[["a"], [], {"b": 1}]),
        covariates=KRIS.assign(x=KRIS["x"].map(Decimal)),
    )
    assert found.losses["x"].tolist() == [1, 5, 5]


def test_a_kri_with_much_stray_text_is_no_factor():
    mixed = data(covariates=KRIS.assign(x=["<5", "<5", "<5", "6", "7", "8"]))
    with pytest.raises(cr.CovriskError, match="stored as text, such as '<5'"):
        cr.LossModel(cr.Frequency("x"), cr.Severity("exponential")).fit(mixed)
