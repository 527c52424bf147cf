import datetime as dt

from hypothesis import given
from hypothesis import strategies as st

from covrisk.data.reading.dates import read_dates


@given(
    st.dates(dt.date(1900, 1, 1), dt.date(2100, 1, 1)),
    st.sampled_from(["%d/%m/%Y dmy", "%m-%d-%Y mdy", "%Y.%m.%d dmy", "%d-%B-%Y mdy"]),
)
def test_any_formatted_date_reads_back(day, form):
    assert read_dates([day.strftime(form[:-4])]).spans("x", [1], form[-3:], set()) == [(day, 0)]
