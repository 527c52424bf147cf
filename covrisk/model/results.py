"""Tables of capital and parameters, from any source's estimate."""

from collections.abc import Mapping, Sequence
from typing import Unpack

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.capital.compound import SimulationOptions, expected_loss, risk_measures
from covrisk.errors import CovriskError
from covrisk.model.source import Source

#: A column of a result: a value for each row, or one for them all.
Column = Array | Sequence[str] | str | float


def beside(identity: pd.DataFrame, results: Mapping[str, Column]) -> pd.DataFrame:
    """Results next to the columns that identify their rows."""
    if clash := [name for name in results if name in identity]:
        raise CovriskError(f"The column {clash[0]!r} has the name of a result. Rename it.")
    return identity.reset_index(drop=True).assign(**results)


def capital_table(
    source: Source,
    rows: pd.DataFrame,
    levels: list[float],
    method: str = "fft",
    ground_up: bool = False,
    **options: Unpack[SimulationOptions],
) -> pd.DataFrame:
    """The table of `LossFit.capital`, for conformed rows."""
    body = method != "pot"
    columns: dict[str, Array] = {}
    for model in source.estimate(rows, body=body, ground_up=ground_up):
        annual = model.annual()
        found = vars(risk_measures(annual, levels, method, True, **options))
        found = found | {"rate": model.rate(), "tail": np.isinf(expected_loss(annual))}
        for name, values in found.items():
            if values is not None:
                column = columns.setdefault(name, np.empty((len(levels), len(rows))))
                column[:, model.positions] = values
    results: dict[str, Column] = {"level": np.tile(levels, len(rows))}
    results |= {name: values.T.ravel() for name, values in columns.items()}
    results["tail"] = np.where(columns["tail"].T.ravel(), "infinite mean", "finite mean")
    results["covers"] = source.covers(body, ground_up)
    identity = source.scope.identify(rows)
    return beside(identity.iloc[np.repeat(np.arange(len(rows)), len(levels))], results)


def value_at_risk(source: Source, rows: pd.DataFrame, level: float) -> Array:
    """Each row's VaR, as `capital` gives it."""
    return capital_table(source, rows, [level])["var"].to_numpy()
