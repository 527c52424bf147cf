"""Diagnostics take a whole fit or one of its halves. These find the half, and groups within it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.data.labels import plain
from covrisk.errors import CovriskError
from covrisk.model.fit import LossFit
from covrisk.regression.frequency import FrequencyFit
from covrisk.regression.severity import SeverityFit
from covrisk.tables.columns import get_column
from covrisk.tables.labels import distinct_rows

By = str | Sequence[str] | None


def severity_of(fit: Any) -> SeverityFit:
    """The severity of a `LossFit`, or a `SeverityFit` itself."""
    half = fit.severity if isinstance(fit, LossFit) else fit
    if not isinstance(half, SeverityFit):
        raise CovriskError(f"Give a fitted LossModel or Severity; got {type(half).__name__}.")
    return half


def frequency_of(fit: Any) -> FrequencyFit:
    """The frequency of a `LossFit`, or a `FrequencyFit` itself."""
    half = fit.frequency if isinstance(fit, LossFit) else fit
    if not isinstance(half, FrequencyFit):
        raise CovriskError(
            f"This needs a frequency that covrisk fitted; got {type(half).__name__}."
        )
    return half


def names_of(by: By) -> list[str]:
    """One name, several or none, as a list."""
    return [by] if isinstance(by, str) else list(by or [])


def groups_of(table: pd.DataFrame, by: By) -> tuple[Array, pd.DataFrame]:
    """Each row's group, and a table of the groups' labels."""
    codes = [pd.factorize(get_column(table, name), sort=True)[0] for name in names_of(by)]
    groups = distinct_rows(codes, len(table))
    return groups, plain(table[names_of(by)].iloc[np.unique(groups, return_index=True)[1]])
