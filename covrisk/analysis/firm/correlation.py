"""Dependence between units, estimated from what the fitted model leaves unexplained."""

import numpy as np
import pandas as pd

from covrisk.analysis.diagnostics.residuals import count_probabilities
from covrisk.arrays import Array
from covrisk.data.labels import unit_names
from covrisk.errors import CovriskError, warn
from covrisk.model.annual.mixing import ROUGH_VALUES
from covrisk.model.fitted import FittedModel
from covrisk.parallel import stream

_FEWEST_PERIODS, _ENOUGH_PERIODS = 5, 20


def _transforms(fit: FittedModel, on: str, rng: np.random.Generator) -> Array:
    """Each cell's count, or its total, as a probability under the fitted model."""
    data, found = fit.data, np.empty(len(fit.data.cells))
    totals = np.bincount(
        data.cell_of_loss, data.losses[data.amount] * (fit.above | fit.has_body), found.size
    )
    for model in fit.planner.plan(data.cells, body=on == "totals", most_values=ROUGH_VALUES):
        own = model.positions
        period = model.period(data.observed[own])
        if on == "counts":
            found[own] = count_probabilities(period.frequency, fit.counts[own], rng)
        else:
            found[own] = period.cdf(totals[own]) * np.where(
                totals[own] > 0, 1.0, rng.random(own.size)
            )
    return found


def residual_correlation(fit: FittedModel, on: str, seed: int) -> pd.DataFrame:
    """A copula's correlation between units, from Kendall's tau of their residuals by period.

    Shared KRIs and trends are already in the model, so the residuals do not count them again.
    """
    cells = fit.data.cells
    names = unit_names(cells, fit.data.by)
    periods = cells["time"].nunique()
    if periods < _FEWEST_PERIODS:
        raise CovriskError(
            f"{periods} periods are too few to estimate a correlation from. Give one."
        )
    if periods < _ENOUGH_PERIODS:
        warn(
            f"The correlations rest on only {periods} periods, so each is uncertain by about "
            f"{1.1 / np.sqrt(periods):.1f}."
        )
    series = pd.Series(_transforms(fit, on, stream(seed)), index=[cells["time"], names])
    values = series.unstack()[list(dict.fromkeys(names))]
    concordant, compared = np.zeros((2, values.shape[1], values.shape[1]))
    for lag in range(1, len(values)):
        signs = np.nan_to_num(np.sign(values.diff(lag).to_numpy()))
        concordant = concordant + signs.T @ signs
        compared = compared + np.abs(signs.T) @ np.abs(signs)
    matrix = np.sin(np.pi / 2 * concordant / np.maximum(compared, 1))
    np.fill_diagonal(matrix, 1.0)
    return pd.DataFrame(nearest_correlation(matrix), index=values.columns, columns=values.columns)


def nearest_correlation(matrix: Array) -> Array:
    """The matrix, or a valid correlation matrix near it: pairwise estimates need not be one."""
    if np.linalg.eigvalsh(matrix)[0] >= 0:
        return matrix
    from statsmodels.stats.correlation_tools import corr_clipped

    return corr_clipped(matrix, threshold=1e-8)
