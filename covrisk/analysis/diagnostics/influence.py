"""Which single losses move capital most."""

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.capital.compound import check_levels
from covrisk.capital.rough import rough_quantile
from covrisk.data.labels import plain
from covrisk.data.periods import PeriodLike
from covrisk.errors import CovriskError, check_count, warn
from covrisk.model.annual.mixing import ROUGH_VALUES
from covrisk.model.fit import fitted_of
from covrisk.model.fitted import FittedModel, refit
from covrisk.model.results import beside, value_at_risk
from covrisk.model.source import Result
from covrisk.regression.likelihood import Likelihood

_STEP = 1e-5


def _first_order(fit: FittedModel, rows: pd.DataFrame, var: Array, level: float) -> Array:
    """The change in summed VaR from leaving out each fitted loss, by one Newton step."""
    regression = fit.severity.regression
    solution = fit.severity.solution
    gradient = np.zeros(solution.coef.size)
    for model in fit.planner.plan(rows, most_values=ROUGH_VALUES):
        nudged = solution.coef + _STEP * np.eye(solution.coef.size + 1, solution.coef.size, -1)
        counts = np.tile(fit.frequency.solution.coef, (len(nudged), 1))
        annual = model.annual(model.predictors(counts, nudged))
        rough = rough_quantile(annual.frequency, annual.severity, level)
        gradient += (rough[1:] / rough[0] - 1) @ var[model.positions] / _STEP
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
    fit: Result, top: int = 10, *, level: float = 0.999, period: PeriodLike | None = None
) -> pd.DataFrame:
    """The `top` losses whose removal changes capital most, each confirmed by a full refit.

    Capital is the sum of the units' VaRs in `period`, by default the last.

    Returns
    -------
    DataFrame
        The loss's `row`, unit, period and amount; `var`, `var_without` and `change`; and
        `unit_change`, the relative change for the loss's own unit.
    """
    fitted = fitted_of(fit)
    if fitted.as_saved:  # the refits below follow today's rules, so their baseline must too
        fitted = refit(fitted.model, fitted.data)
    top = check_count("top", top, 1, 1000)
    data, losses = fitted.data, fitted.scope.losses
    rows = data.in_period(period)
    (level,) = check_levels(level)
    var = value_at_risk(fitted, rows, level)
    ranked = np.argsort(-np.abs(_first_order(fitted, rows, var, level)[: len(losses)]))[: 2 * top]
    found = []
    for position in ranked:
        fewer = data.select(
            np.ones(len(data.cells), dtype=bool), data.losses.index != losses.index[position]
        )
        try:
            without = value_at_risk(refit(fitted.model, fewer), rows, level)
        except CovriskError as error:
            warn(f"Without row {losses.index[position]} the model cannot be fitted: {error}")
            without = np.full(var.size, np.nan)
        own = data.unit_of(rows) == fitted.scope.loss_units[position]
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
