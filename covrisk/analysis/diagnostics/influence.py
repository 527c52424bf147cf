"""Which single losses move capital most."""

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.capital.rough import rough_quantile
from covrisk.data.labels import plain
from covrisk.errors import CovriskError, check_count, warn
from covrisk.model.fit import LossFit, beside
from covrisk.model.planning import plan
from covrisk.regression.likelihood import Likelihood
from covrisk.uncertainty.bootstrap import split_source
from covrisk.uncertainty.pivots import REPLICATE_VALUES

_STEP = 1e-5


def _first_order(fit: LossFit, rows: pd.DataFrame, var: Array, level: float) -> Array:
    """The change in summed VaR from leaving out each fitted loss, by one Newton step."""
    regression = fit.severity._regression
    solution = fit.severity._solution
    gradient = np.zeros(solution.coef.size)
    for cells in plan(fit, rows, most_values=REPLICATE_VALUES):
        nudged = solution.coef + _STEP * np.eye(solution.coef.size + 1, solution.coef.size, -1)
        counts = np.tile(fit.frequency._solution.coef, (len(nudged), 1))
        annual = cells.annual(cells.predictors(counts, nudged))
        rough = rough_quantile(annual.frequency, annual.severity, level)
        gradient += (rough[1:] / rough[0] - 1) @ var[cells.positions] / _STEP
    problem = regression.problem
    expand = regression.problem.likelihood.expand
    cut = problem.likelihood.truncation
    singly = Likelihood(
        regression.linked, np.ones(regression.y.size, int), None if cut is None else expand(cut)
    )
    scores = singly.evaluate(
        regression.y[None], [expand(e)[None] for e in problem.rows.eta(solution.coef)]
    )
    reach = problem.rows.linear(solution.root @ (solution.root.T @ gradient))
    return regression.unsort(
        -sum(score[0] * expand(r) for score, r in zip(scores.gradient, reach, strict=True))
    )


def influence(
    fit: LossFit, top: int = 10, *, level: float = 0.999, period: object = None
) -> pd.DataFrame:
    """The `top` losses whose removal changes capital most, each confirmed by a full refit.

    Capital is the sum of the units' VaRs in `period`, by default the last.

    Returns
    -------
    DataFrame
        The loss's `row`, unit, period and amount; `var`, `var_without` and `change`; and
        `unit_change`, the relative change for the loss's own unit.
    """
    fit = split_source(fit)[0]
    top = check_count("top", top, 1, 1000)
    data, losses = fit.data, fit._internal
    rows = data._in_period(period)
    var = fit._capital(rows, [level])["var"].to_numpy()
    ranked = np.argsort(-np.abs(_first_order(fit, rows, var, level)[: len(losses)]))[: 2 * top]
    found = []
    for position in ranked:
        fewer = data._select(
            np.ones(len(data.cells), dtype=bool), data.losses.index != losses.index[position]
        )
        try:
            without = fit.model._refit(fewer)._capital(rows, [level])["var"].to_numpy()
        except CovriskError as error:
            warn(f"Without row {losses.index[position]} the model cannot be fitted: {error}")
            without = np.full(var.size, np.nan)
        own = data._unit_of(rows) == fit._internal_units[position]
        found.append(
            (without.sum(), without[own].sum() / var[own].sum() - 1 if var[own].any() else np.nan)
        )
    totals, unit_change = np.array(found).T
    identity = plain(losses.iloc[ranked][[*data.by, "period", data.amount]])
    identity.insert(0, "row", losses.index[ranked])
    table = beside(
        identity,
        {
            "var": var.sum(),
            "var_without": totals,
            "change": totals - var.sum(),
            "unit_change": unit_change,
        },
    )
    return table.sort_values(
        "change", key=abs, ascending=False, na_position="first", ignore_index=True
    ).head(top)
