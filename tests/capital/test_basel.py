import pandas as pd
import pytest

import covrisk as cr


def test_basel_charges():
    income = pd.DataFrame(
        {"Trading & Sales": [999, 100, -400, 200], "RetailBanking": [999, 300, 100, 400]}
    )
    assert cr.basic_indicator(income) == cr.basic_indicator([400, -300, 600]) == pytest.approx(75)
    assert cr.standardised_charge(income) == pytest.approx((54 + 0 + 84) / 3)
    with pytest.raises(cr.CovriskError, match="nearest is 'Retail Banking'"):
        cr.standardised_charge({"Retail Bank": [1, 2, 3]})
