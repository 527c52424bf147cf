"""Scenarios for sparse units, scaled from external losses through a pivot unit."""

import numpy as np
import pandas as pd

from covrisk.data.labels import plain, unit_keys, unit_names
from covrisk.data.loss_data import LossData, panel_of
from covrisk.errors import CovriskError, check_probability, listing, warn
from covrisk.model.results import Column, beside

_FEWEST_EXTERNAL = 10


def pivot_scenarios(
    data: LossData, fewer_than: int = 20, *, family: str = "lognormal", worst_level: float = 0.99
) -> pd.DataFrame:
    """A scenario for each unit with few losses, by the pivot-cell rule of Jöhnemark (2012).

    The pivot is the unit with the most losses. A sparse unit's median and worst case are the
    pivot's, times the ratio of the same two units' quantiles in the external losses. Its
    frequency is its own.

    Returns
    -------
    DataFrame
        For `Firm(scenarios=...)`, after any edits: the `by` columns, the arguments of `scenario`,
        the numbers of `losses` and `external_losses`, and the `pivot`.
    """
    if data.external is None:
        raise CovriskError("Pivot scaling needs external losses: LossData(..., external=table).")
    levels = [0.5, check_probability("worst_level", worst_level)]
    panel = panel_of(data)
    units = panel.first_cells
    keys = unit_keys(units, data.by)
    names = np.array(unit_names(units, data.by))
    own, others = (
        [table[data.amount].to_numpy()[found == key] for key in keys]
        for table, found in ((t, unit_keys(t, data.by)) for t in (data.losses, data.external))
    )
    counts = np.array([a.size for a in own])
    outside = np.array([a.size for a in others])
    pivot, sparse = int(counts.argmax()), counts < fewer_than
    if outside[pivot] < _FEWEST_EXTERNAL:
        raise CovriskError(
            f"The pivot, {names[pivot]}, has {outside[pivot]} external losses. It needs "
            f"{_FEWEST_EXTERNAL}."
        )
    scale = np.quantile(own[pivot], levels) / np.quantile(others[pivot], levels)
    scaled = np.array(
        [
            scale * np.quantile(a, levels) if a.size >= _FEWEST_EXTERNAL else [np.nan] * 2
            for a in others
        ]
    )
    usable = sparse & (counts > 0) & (scaled[:, 1] > scaled[:, 0])
    if (sparse & ~usable).any():
        warn(
            f"No scenario could be scaled for {listing(names[sparse & ~usable])}: it takes a loss "
            f"of the unit's own, and {_FEWEST_EXTERNAL} external ones that give a worst case above "
            f"the median. Write one with scenario()."
        )
    years = np.bincount(panel.unit_of(data.cells), panel.observed) / panel.calendar.per_year
    results: dict[str, Column] = {
        "typical": scaled[:, 0],
        "worst": scaled[:, 1],
        "frequency": counts / years,
        "family": family,
    }
    results |= {
        "worst_level": worst_level,
        "typical_is": "median",
        "losses": counts,
        "external_losses": outside,
        "pivot": names[pivot],
    }
    return beside(plain(units[data.by]), results)[usable].reset_index(drop=True)
