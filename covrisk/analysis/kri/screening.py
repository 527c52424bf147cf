"""Screening candidate KRIs, at several lags, with false discoveries controlled."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from covrisk.analysis.defaults import quoted
from covrisk.analysis.kri.collinearity import adjusted, warn_of_collinearity
from covrisk.analysis.kri.shifts import kris_of
from covrisk.data.assemble import locate
from covrisk.data.covariates import check_complete
from covrisk.data.loss_data import LossData
from covrisk.errors import CovriskError, check_choice, check_count, check_probability, warn
from covrisk.model.halves import frequency_of, names_of
from covrisk.model.loss_model import LossModel
from covrisk.regression.result import RegressionFit
from covrisk.uncertainty.bootstrap import split_source


def _with_lags(
    data: LossData, kris: Sequence[str], lags: Sequence[int]
) -> tuple[LossData, dict[tuple[str, int], str]]:
    """The cells that have every lag, so that all tests share their data, and the columns' names."""
    calendar, names, columns = data._calendar, {}, {}
    usable = np.ones(len(data.cells), dtype=bool)
    for kri in kris:
        if kri not in data.cells:
            names[kri, 0] = kri
            continue
        check_complete(data.cells, data.by, kri)
        for lag in lags:
            earlier = locate(
                data.cells.assign(time=data.cells["time"] - lag / calendar.per_year),
                data.cells,
                data.by,
                calendar,
            )
            names[kri, lag] = f"{kri} at lag {lag}" if lag else kri
            columns[names[kri, lag]] = data.cells[kri].array.take(earlier)
            usable = usable & (earlier >= 0)
    if not usable.any():
        raise CovriskError(f"A lag of {max(lags)} periods leaves no data. Use shorter lags.")
    lagged = data._select(usable)
    lagged.cells = lagged.cells.assign(**{name: values[usable] for name, values in columns.items()})
    lagged.losses = lagged.losses.assign(
        **{name: lagged.cells[name].array.take(lagged._cell) for name in columns}
    )
    return lagged, names


def _refit(model: LossModel, data: LossData, parameter: str, term: str) -> RegressionFit:
    """The one half that holds `parameter`, with a term added."""
    if parameter == "mean":
        model = replace(
            model, frequency=replace(model.frequency, formula=model.frequency.formula + term)
        )
        return model._fit_frequency(model._inputs(data))
    formula = model.severity.formulas.get(parameter, "1") + term
    model = replace(model, severity=model.severity.replace(**{parameter: formula}))
    return model._fit_severity(model._inputs(data))


def _test(fit: RegressionFit, parameter: str, name: str) -> tuple[float, float, float]:
    terms = [
        (term, places)
        for key, term, places in fit._regression.terms()
        if key == parameter and name in term.variables
    ]
    places = np.concatenate([places for _, places in terms])
    single = places.size == 1 and not terms[0][0].basis
    estimate, se = (
        fit.coefficients[["estimate", "se"]].iloc[places[0]] if single else (np.nan, np.nan)
    )
    return estimate, se, fit._test(places).p_value if fit.status != "failed" else np.nan


def screen_kris(
    source: Any,
    kris: Sequence[str],
    lags: Iterable[int] = (0,),
    *,
    fdr: float = 0.05,
    parameter: str | None = None,
    smooth: bool = False,
) -> pd.DataFrame:
    """Add each candidate, at each lag, to the frequency and to the severity, and test it.

    Each test is given the terms already in the model, and not the other candidates.

    Parameters
    ----------
    source : LossFit or Bootstrap
    kris : list of str
    lags : sequence of int
        In periods. The first periods, which lack some lag, are left out of every test.
    fdr : float
        The false discovery rate, controlled by Benjamini and Hochberg's rule over all the tests.
    parameter : str, optional
        The severity parameter to test. By default, the one that sets its scale.
    smooth : bool
        Add each numeric candidate as a smooth, and not as a straight line.

    Returns
    -------
    DataFrame
        `kri`, `lag`, `half`, `parameter`, `estimate` and `se` (of a single coefficient),
        `p_value`, `p_adjusted` and `selected`, strongest first.
    """
    fit = split_source(source)[0]
    fdr = check_probability("fdr", fdr)
    kris = names_of(kris)
    lags = sorted({check_count("A lag", lag, 0, 120) for lag in lags} or {0})
    designs = frequency_of(fit)._regression.designs | fit.severity._regression.designs
    free = [name for name in fit.model.severity.family.links if designs[name].names]
    parameter = parameter or ("nu" if "nu" in free else free[0])
    check_choice("severity parameter", parameter, free)
    data, names = _with_lags(fit.data._spelt(kris), kris, lags)
    warn_of_collinearity(data, [*kris_of(fit), *kris])
    rows = []
    for (kri, lag), name in names.items():
        curved = smooth and data.losses[name].dtype.kind in "iuf"
        for half, key in (("frequency", "mean"), ("severity", parameter))[name not in data.cells :]:
            term = (
                ""
                if name in designs[key].formula.variables
                else f" + s({quoted(name)})"
                if curved
                else f" + {quoted(name)}"
            )
            try:
                found = _test(_refit(fit.model, data, key, term), key, name)
            except CovriskError as error:
                warn(f"{name} could not be tested in the {half}: {error}")
                found = (np.nan, np.nan, np.nan)
            rows.append((kri, lag, half, key, *found))
    table = pd.DataFrame(
        rows, columns=["kri", "lag", "half", "parameter", "estimate", "se", "p_value"]
    )
    table["p_adjusted"] = adjusted(table["p_value"], "fdr_bh")
    return table.assign(selected=table["p_adjusted"] <= fdr).sort_values(
        "p_value", ignore_index=True
    )
