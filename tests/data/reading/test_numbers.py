from hypothesis import given
from hypothesis import strategies as st

from covrisk.data.reading.numbers import read_numbers
from tests.data.reading.support import european


@given(
    st.integers(-(10**13), 10**13),
    st.sampled_from(["", ",", " ", "'"]),
    st.booleans(),
    st.sampled_from(["{}", "${}", "{} €"]),
)
def test_any_formatted_amount_reads_back(cents, group, swapped, currency):
    text = currency.format(f"{abs(cents) / 100:,.2f}".replace(",", group))
    text = f"({text})" if cents < 0 else text
    assert (
        read_numbers([european(text) if swapped else text]).values("x", [1], None, set())[0]
        == cents / 100
    )
