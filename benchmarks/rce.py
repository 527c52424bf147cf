"""The bias of RCE in Opdyke's six simulations, and in regression fits."""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from banks import SETTINGS

import covrisk as cr
from covrisk.parallel import Workers

#: Opdyke (2016), tables 4a to 4f: 25 losses a year for ten years.
CASES = [
    ("lognormal", cr.LogNormal(9.27, 2.77), 0),
    ("lognormal", cr.LogNormal(10.7, 2.385), 10_000),
    ("loggamma", cr.LogGamma(25, 2.5), 0),
    ("loggamma", cr.LogGamma(34.5, 3.15), 10_000),
    ("gpd", cr.GPD(0.875, 47_500), 0),
    ("gpd", cr.GPD(0.8675, 50_000), 10_000),
]


def opdyke_sample(number, sample):
    warnings.simplefilter("ignore", cr.CovriskWarning)
    (family, severity, threshold), rng = CASES[number], np.random.default_rng([number, sample])
    annual = cr.Compound(cr.Poisson(25), severity.truncate(threshold))
    years = np.repeat(np.arange(2011, 2021), rng.poisson(25, 10))
    data = cr.LossData(pd.DataFrame({"date": years, "loss": annual.severity.rvs(years.size, rng)}))
    model = cr.LossModel(
        cr.Frequency(), cr.Severity(family, threshold=threshold, treatment="truncated")
    )
    fit = model.fit(data)
    found = cr.reduced_bias(fit) if fit.converged else fit.capital().tail(1).assign(rce=np.nan)
    return found[["var", "rce"]].div(annual.value_at_risk())


def regression_sample(number, sample):
    warnings.simplefilter("ignore", cr.CovriskWarning)
    setting = SETTINGS[number]
    fit = setting.model().fit(setting.sample(np.random.default_rng([number, sample, 2])))
    last = fit.data.cells.query("period == '2025Q4'")
    found = (
        cr.reduced_bias(fit, replicates=100, seed=sample)
        if fit.converged
        else fit.capital(at=last).assign(rce=np.nan)
    )
    return found[["var", "rce"]].div(setting.capital(last), axis=0)


def report(name, task, samples):
    """Where RCE is refused, the plain estimate stands in for it."""
    found = pd.concat(Workers(-1).map(task, range(samples)))
    refused, errors = found["rce"].isna(), 100 * (found[["var", "rce"]].ffill(axis=1) - 1)
    cells = [f"{errors[c].mean():+.0f} ± {errors[c].sem():.0f}" for c in errors]
    cells += [f"{np.sqrt((errors[c] ** 2).mean()):.0f}" for c in errors]
    cells += [f"{100 * (errors[c] < 0).mean():.0f}" for c in errors]
    print(
        f"| {name} |",
        *(f"{cell} |" for cell in cells),
        f"{refused.sum()} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--regression-samples", type=int, default=200)
    options = parser.parse_args()
    print("In per cent of the true 0.999 VaR; each pair is the plain estimate, then RCE")
    print("| Case | Mean bias | | RMSE | | Below the truth | | Refused |")
    for number, (family, _, threshold) in enumerate(CASES):
        report(
            "truncated " * bool(threshold) + family, partial(opdyke_sample, number), options.samples
        )
    for number in (0, 2, 8, 10) if options.regression_samples else ():
        name = f"{SETTINGS[number].severity} regression, {SETTINGS[number].excesses} a unit"
        report(name, partial(regression_sample, number), options.regression_samples)


if __name__ == "__main__":
    main()
