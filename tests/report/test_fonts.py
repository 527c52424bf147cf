import pandas as pd
import pytest
from matplotlib import font_manager

import covrisk as cr


def title_of(label):
    table = pd.DataFrame(
        {"line": label, "period": [1, 2], "time": [1.5, 2.5], "level": 0.9, "var": 1}
    )
    return cr.plots.capital(table).axes[0]._left_title


def test_a_letter_that_the_default_font_lacks_gets_another():
    letter = "\N{SCRIPT SMALL G}"  # in the STIX fonts, which come with matplotlib
    other = font_manager.FontProperties(family=[title_of(letter).get_fontfamily()[-1]])
    assert font_manager.get_font(font_manager.findfont(other)).get_char_index(ord(letter))


def test_a_letter_that_no_font_has_draws_a_warning():
    with pytest.warns(cr.CovriskWarning, match="No installed font"):
        title_of("\U0002a6d6\U00012000")  # a rare Chinese character, and a cuneiform sign
