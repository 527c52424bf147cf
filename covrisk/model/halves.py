"""Diagnostics take a whole fit or one of its halves. These find the half, and groups within it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.data.labels import plain
from covrisk.errors import CovriskError
from covrisk.model.adapters import ExternalFrequencyFit
from covrisk.model.fit import fitted_of
from covrisk.model.source import Result
from covrisk.regression.counts import CountEstimate, FrequencyFit
from covrisk.regression.result import RegressionFit, estimate_of
from covrisk.regression.sizes import SeverityFit, SizeEstimate
from covrisk.tables.columns import get_column
from covrisk.tables.labels import distinct_rows

By = str | Sequence[str] | None
#: A whole fit, or one of its halves.
FitOrHalf = Result | RegressionFit | ExternalFrequencyFit


def severity_of(fit: FitOrHalf) -> SizeEstimate:
    """The severity of a whole fit, or of a `SeverityFit`."""
    if isinstance(fit, Result):
        return fitted_of(fit).severity
    if not isinstance(fit, SeverityFit):
        raise CovriskError(f"Give a fitted LossModel or Severity; got {type(fit).__name__}.")
    return estimate_of(fit)


def frequency_of(fit: FitOrHalf) -> CountEstimate:
    """The frequency of a whole fit, or of a `FrequencyFit`."""
    if isinstance(fit, FrequencyFit):
        return estimate_of(fit)
    half = fitted_of(fit).frequency if isinstance(fit, Result) else fit
    if not isinstance(half, CountEstimate):
        kind = "ExternalFrequencyFit" if isinstance(fit, Result) else type(fit).__name__
        raise CovriskError(f"This needs a frequency that covrisk fitted; got {kind}.")
    return half


def names_of(by: By) -> list[str]:
    """One name, several or none, as a list."""
    return [by] if isinstance(by, str) else list(by or [])


def groups_of(table: pd.DataFrame, by: By) -> tuple[Array, pd.DataFrame]:
    """Each row's group, and a table of the groups' labels."""
    codes = [pd.factorize(get_column(table, name), sort=True)[0] for name in names_of(by)]
    groups = distinct_rows(codes, len(table))
    return groups, plain(table[names_of(by)].iloc[np.unique(groups, return_index=True)[1]])
