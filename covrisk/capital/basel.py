"""Basel II's two charges from gross income, for comparison with a model's."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.distributions.parametric import FINITE, checked
from covrisk.errors import CovriskError, unknown

Income = pd.DataFrame | pd.Series | Array | Sequence[float] | Mapping[str, Sequence[float]]
_ALPHA = 0.15
_BETAS = {
    "Corporate Finance": 0.18,
    "Trading and Sales": 0.18,
    "Retail Banking": 0.12,
    "Commercial Banking": 0.15,
    "Payment and Settlement": 0.18,
    "Agency Services": 0.15,
    "Asset Management": 0.12,
    "Retail Brokerage": 0.12,
}


def _last_three(income: pd.DataFrame) -> Array:
    if len(income) < 3:
        raise CovriskError(f"The charge needs gross income for three years; got {len(income)}.")
    return checked("Basel charge", "gross income", np.asarray(income.sort_index())[-3:], FINITE)


def basic_indicator(gross_income: Income) -> float:
    """15% of the last three years' average gross income, counting only positive years.

    `gross_income` has a value for each year, oldest first, or a column for each line.
    """
    years = _last_three(pd.DataFrame(gross_income)).sum(axis=1)
    if not (years > 0).any():
        raise CovriskError(
            "Gross income is positive in none of the three years, so the charge is undefined."
        )
    return float(_ALPHA * years[years > 0].mean())


def _key(line: object) -> str:
    return re.sub(r"(?<=trading)and|(?<=payment)and", "", re.sub("[^a-z]", "", str(line).lower()))


def standardised_charge(gross_income: Income) -> float:
    """The three-year average of each line's gross income times its beta factor.

    `gross_income` has a row for each year and a column for each of Basel's business lines. Lines
    offset each other within a year, and a year whose total is negative counts as zero.
    """
    table = pd.DataFrame(gross_income)
    betas = {_key(line): beta for line, beta in _BETAS.items()}
    for line in table.columns:
        if _key(line) not in betas:
            raise unknown("Basel business line", line, _BETAS)
    yearly = _last_three(table) @ [betas[_key(line)] for line in table.columns]
    return float(np.maximum(yearly, 0.0).mean())
