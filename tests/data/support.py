"""Three losses in two lines, and their KRIs."""

import pandas as pd

import covrisk as cr

LOSSES = pd.DataFrame(
    {
        "line": ["A", "A", "B"],
        "date": ["2011-02-01", "2013-11-30", "2012-05-05"],
        "loss": [1.0, 2.0, 3.0],
    }
)

KRIS = pd.DataFrame(
    {"line": list("AAABBB"), "year": [2011, 2012, 2013] * 2, "x": [1.0, 2, 5, 4, 5, 6]}
)


def data(losses=LOSSES, **options):
    return cr.LossData(losses, by="line", **options)
