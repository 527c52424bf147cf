import pandas as pd

from tests.data.support import LOSSES, data


def test_the_account_adds_up():
    extra = pd.DataFrame(
        {
            "line": ["A", "A", "A", "A", None, "A", "A"],
            "date": ["2011-03-01"] * 3 + [None, "2011-03-01", "1900-01-01", "2014-01-01"],
            "loss": [None, 0, -4, 1, 1, 1, 1],
        }
    )
    account = data(pd.concat([LOSSES, extra], ignore_index=True), end=2013).account
    reasons = [
        "missing amount",
        "zero amount",
        "negative",
        "missing date",
        "missing line",
        "placeholder",
        "outside",
    ]
    assert (account.read, account.used) == (10, 3)
    assert account.rows()["row"].tolist() == list(range(3, 10))
    assert all(map(str.startswith, account.rows()["reason"], reasons))
