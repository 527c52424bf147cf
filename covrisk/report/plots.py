"""Plots of result tables. Each takes a table from covrisk and gives a matplotlib Figure."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from covrisk.report.formatting import by_unit
from covrisk.report.panels import INK, band, grid, money_axis

__all__ = ["capital"]


def capital(table: pd.DataFrame) -> Figure:
    """VaR over time for each unit, with its band: from ``fit.capital()`` or ``boot.capital()``."""

    def draw(axes: Any, part: pd.DataFrame) -> None:
        for (_, rows), style in zip(
            part.groupby("level"), ["-", "--", ":"] * len(part), strict=False
        ):
            band(axes, rows["time"], rows)
            axes.plot(
                rows["time"],
                rows["var"],
                style,
                color=INK,
                linewidth=1.3,
                marker="o" * (len(rows) < 6),
            )
            if len(rows) == 1 and "lower" in rows:
                axes.vlines(rows["time"], rows["lower"], rows["upper"], color=INK)
        _years(axes, part["time"])
        money_axis(axes.yaxis, log=bool((part["var"] > 0).all()))

    levels = " and ".join(f"{100 * level:g}%" for level in sorted(table["level"].unique()))
    return grid(by_unit(table, "period"), draw, y=f"{levels} VaR of annual loss")


def _years(axes: Any, time: pd.Series) -> None:
    axes.xaxis.set_major_locator(ticker.MaxNLocator(4, integer=True, min_n_ticks=1))
    axes.xaxis.set_major_formatter("{x:.0f}")
    axes.set_xlim(np.floor(time.min()), np.ceil(time.max()))
