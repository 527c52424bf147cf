import pandas as pd
import pytest

import covrisk as cr
from tests.support import REFERENCE

PANEL = pd.read_csv(REFERENCE / "bank_panel.csv")


def fitted(formula, table=PANEL):
    return cr.Frequency(formula).fit(table)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("downtime + copy", "copy cannot be estimated: it is aliased with downtime"),
        ("downtime + s(copy)", r"s\(copy\).*aliased with downtime"),
        ("line + flat", "flat cannot be estimated: it is constant"),
        ("s(flat)", "constant"),
        ("log(downtime)", r"log\(downtime\) is not a finite number at downtime=-"),
        ("s(line)", "holds the text"),
        ("text", "stored as text"),
        ("s(time):line", "by=group"),
        ("s(time, kk=3)", "nearest is 'k'"),
        ("count ~ line", "right-hand side"),
        ("C(line, Treatment('Retail'))", "nearest is 'RetailBanking'"),
    ],
)
def test_terms_that_cannot_work_are_named(formula, message):
    table = PANEL.assign(
        copy=2 * PANEL["downtime"] + 1, flat=0.1, text=PANEL["downtime"].astype(str)
    )
    with pytest.raises(cr.CovriskError, match=message):
        fitted(formula, table)
