"""What a report is made from."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from covrisk.model.fit import LossFit


@dataclass(frozen=True)
class Record:
    """What it takes to repeat a run, and the settings that its figures must be read with."""

    specification: str
    seed: int
    versions: Mapping[str, str]
    hashes: Mapping[str, str]
    bootstrap: str
    confidence: float
    dependence: str
    threshold_reason: str


@dataclass(frozen=True)
class Results:
    """A run's fit, and its tables by the names of their files."""

    title: str
    fit: LossFit
    tables: Mapping[str, pd.DataFrame]
    record: Record
