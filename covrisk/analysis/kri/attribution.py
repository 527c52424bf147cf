"""Why capital moved between two periods."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from covrisk.analysis.kri.shifts import CLOCK
from covrisk.data.inflation import PRICE_FACTOR
from covrisk.data.labels import plain, unit_names
from covrisk.errors import CovriskError, listing, warn
from covrisk.model.fit import beside
from covrisk.uncertainty.bootstrap import split_source

_MOST_DRIVERS = 12


def attribution(source: Any, start: Any, end: Any = None, *, level: float = 0.999) -> pd.DataFrame:
    """Split each unit's change in VaR from `start` to `end` among its KRIs and time.

    The parts are Shapley values: each driver's effect averaged over every order of moving them.
    They sum exactly to the change. `end` defaults to the last period.

    Returns
    -------
    DataFrame
        A row for each unit and `driver`: `start`, `end`, `var_start`, `var_end` and `change`.
    """
    fit = split_source(source)[0]
    data = fit.data
    first = fit.data._in_period(start)
    last = fit.data._in_period(end)
    if (apart := ~np.isin(data._unit_of(last), data._unit_of(first))).any() or len(first) != len(
        last
    ):
        alone = pd.concat([last[apart], first[~np.isin(data._unit_of(first), data._unit_of(last))]])
        warn(
            f"Left out, being observed in only one of the periods: "
            f"{listing(unit_names(alone, data.by))}."
        )
        first = first[np.isin(data._unit_of(first), data._unit_of(last))]
        last = last[~apart]
    if not len(first):
        raise CovriskError("No unit is observed in both periods.")
    clock = [name for name in (*CLOCK, PRICE_FACTOR) if name in first]
    named = dict.fromkeys((*fit._variables, *fit.model.severity._threshold_columns))
    drivers = {n: [n] for n in named if n in first and n not in (*clock, *data.by)} | {
        "time": clock
    }
    count = len(drivers)
    if count > _MOST_DRIVERS:
        raise CovriskError(
            f"The model has {count} drivers, past the limit of {_MOST_DRIVERS} for an exact split."
        )
    # Bit i of a mixture's number says whether driver i has moved to its later value.
    mixtures = np.arange(2**count)
    both = pd.concat([first, last], ignore_index=True)
    unit = np.repeat(np.arange(len(first)), mixtures.size)
    mixture = np.tile(mixtures, len(first))
    rows = both.take(unit)
    for bit, columns in enumerate(drivers.values()):
        rows = rows.assign(
            **{
                name: both[name].array.take(unit + len(first) * (mixture >> bit & 1))
                for name in columns
            }
        )
    var = fit._capital(rows, [level])["var"].to_numpy().reshape(len(first), -1)
    parts = []
    for bit in range(count):
        without = mixtures[mixtures >> bit & 1 == 0]
        weights = 1 / (count * special.comb(count - 1, np.bitwise_count(without)))
        parts.append((var[:, without | 1 << bit] - var[:, without]) @ weights)
    own = np.repeat(np.arange(len(first)), count)
    results = {
        "start": first["period"].iloc[0],
        "end": last["period"].iloc[0],
        "driver": list(drivers) * len(first),
    }
    results |= {
        "var_start": var[own, 0],
        "var_end": var[own, -1],
        "change": np.ravel(parts, order="F"),
    }
    return beside(plain(first[data.by]).iloc[own], results)
