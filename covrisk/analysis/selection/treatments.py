"""The treatments of a collection threshold, side by side."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from covrisk.analysis.diagnostics.goodness import goodness_of_fit
from covrisk.capital.compound import Compound
from covrisk.distributions.empirical import Empirical
from covrisk.distributions.mixture import Averaged
from covrisk.errors import CovriskError, check_probability, warn
from covrisk.model.fit import LossFit
from covrisk.model.halves import severity_of
from covrisk.model.planning import plan
from covrisk.regression.severity import Severity, SeverityFit


def _variants(model: Severity) -> list[Severity]:
    variants = [model.replace(treatment=name) for name in ("truncated", "shifted", "naive")]
    if model.family.name == "lognormal":
        sigma = model.formulas.get("sigma", "1")
        variants.append(
            Severity("lognormal", threshold=model.threshold, treatment="folded", sigma=sigma)
        )
    return variants


def _single_loss(fit: SeverityFit, level: float) -> dict[str, float]:
    """Quantiles of one loss, over the fitted rows' covariates and thresholds."""
    regression = fit._regression
    eta = [regression.per_observation(e) for e in regression.problem.rows.eta(fit._solution.coef)]
    distinct, counts = np.unique(
        np.column_stack([fit.threshold(), *eta]), axis=0, return_counts=True
    )
    threshold, *eta = distinct.T
    recorded = fit._distribution(eta, threshold)
    whole = (
        recorded if fit.model.treatment == "shifted" else fit._distribution(eta, threshold, True)
    )
    log_everything = np.log(counts) - whole.logsf(threshold)
    weights = np.exp(log_everything - log_everything.max())
    return {
        "unseen_share": float(np.average(whole.cdf(threshold), weights=weights)),
        "loss_var": float(Averaged(whole, weights / weights.sum()).ppf(level)),
        "recorded_loss_var": float(Averaged(recorded, counts / counts.sum()).ppf(level)),
    }


def _empirical_annual(fit: LossFit, level: float) -> float:
    amounts = fit._internal[fit.data.amount].to_numpy()
    rows = fit.data._in_period()
    total = 0.0
    for cells in plan(fit, rows, body=False):
        own = fit._internal_units == fit.data._unit_of(rows)[cells.positions[0]]
        severity = Empirical(amounts[own] if own.any() else amounts)
        total += Compound(cells.annual().frequency, severity).value_at_risk(level).sum()
    return total


def compare_treatments(
    fit: Any,
    level: float = 0.999,
    *,
    replicates: int = 499,
    seed: int | None = 0,
    n_jobs: int = 1,
    scheduler: Any = None,
) -> pd.DataFrame:
    """Refit a severity under each treatment of its threshold, beside the empirical estimator.

    Parameters
    ----------
    fit : LossFit or SeverityFit
    level : float
    replicates, seed, n_jobs, scheduler
        For the tests of `goodness_of_fit`.

    Returns
    -------
    DataFrame
        `loglik`, `aic`, `status` and the tests; `unseen_share`; the quantile of one loss among all
        (`loss_var`) and among those recorded (`recorded_loss_var`); and for a `LossFit`,
        `annual_var`, the sum of the units' VaRs in the last period, without a body.
    """
    half = severity_of(fit)
    level = check_probability("level", level)
    rows = []
    whole = isinstance(fit, LossFit)
    if half._thresholds.value == 0:
        raise CovriskError("The severity has no threshold, so there is nothing to treat.")
    for model in _variants(half.model):
        row: dict[str, Any] = {"treatment": model.treatment}
        try:
            refit = model._fit(
                half.data,
                half.amount,
                half._thresholds,
                half._floors,
                fit.data.cells if whole else None,
            )
            row |= {
                "loglik": refit.loglik,
                "aic": refit.aic,
                "status": refit.status,
                **_single_loss(refit, level),
            }
            if whole:
                changed = replace(fit, model=replace(fit.model, severity=model), severity=refit)
                row["annual_var"] = changed._capital(fit.data._in_period(), [level])["var"].sum()
            row |= (
                goodness_of_fit(refit, replicates, seed, n_jobs, scheduler=scheduler)
                .drop(columns="n")
                .iloc[0]
                .to_dict()
            )
        except CovriskError as error:
            warn(f'treatment="{model.treatment}" is incomplete in the comparison: {error}')
        rows.append(row)
    quantile = Empirical(half.data[half.amount]).ppf(level)
    row = {
        "treatment": "empirical",
        "unseen_share": 0.0,
        "loss_var": quantile,
        "recorded_loss_var": quantile,
    }
    return pd.DataFrame(
        [*rows, row | ({"annual_var": _empirical_annual(fit, level)} if whole else {})]
    )
