import pandas as pd
import pytest

import covrisk as cr


@pytest.mark.parametrize(("ratio", "ilm"), [(0, 0.541325), (0.5, 0.8297), (1, 1), (2, 1.24109)])
def test_the_multiplier(ratio, ilm):
    found = cr.basel_standardised(35e9, [1e12] + [ratio * 5.37e9 / 15] * 10)
    assert found.tolist() == pytest.approx([5.37e9, ratio * 5.37e9, ilm, ilm * 5.37e9], rel=1e-6)


def test_a_small_bank_or_one_without_losses_has_a_multiplier_of_one():
    assert cr.basel_standardised(900, [50] * 5, per_euro=1e-6)["capital"] == pytest.approx(108)
    assert cr.basel_standardised(2e9)["capital"] == pytest.approx(2.7e8)
    with pytest.raises(cr.CovriskError, match="5 whole years"):
        cr.basel_standardised(2e9, [1e6] * 4)


def test_a_register_gives_its_whole_years_events_from_the_threshold():
    dates = [f"{year}-01-10" for year in range(2018, 2025)]
    losses = pd.concat(pd.DataFrame({"date": dates, "loss": x}) for x in (19_999, 20_000, 1e6))
    data = cr.LossData(losses[losses["date"] != dates[2]], period="quarter", end="2024-03-31")
    with pytest.warns(cr.CovriskWarning, match="incomplete years: 2024"):
        assert cr.basel_standardised(2e9, data)["lc"] == pytest.approx(15 * 1.02e6 * 5 / 6)
