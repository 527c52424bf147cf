"""How often reality_check raises a false alarm, and how often it catches a wrong model.

    python benchmarks/reality.py [SAMPLES [CASE ...]]

The losses are simulated, except that the world pipelines resamples real amounts.
"""

import sys
import time
import warnings
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
from arena import four_lines, pareto_units, worlds
from known_truth import FLOOR, lognormal, one

import covrisk as cr

QUARTERS = pd.period_range("2013Q1", "2024Q4", freq="Q").astype(str)
LOGNORMAL = four_lines(lambda s: one(lognormal(9, 2.1, s)))
LARGE_LOGNORMAL = type(LOGNORMAL)([(5 * rate, d) for rate, d in LOGNORMAL.units])
PARETO = pareto_units(np.array([60, 30, 15, 8]), np.full(4, 0.6))


def yearly(world, seed):
    covariates = world.cells[["unit", "year", "kri"]] if world.moving else None
    start, end = map(str, world.cells["year"].iloc[[0, -1]])
    losses = world.sample(seed)
    return cr.LossData(losses, "loss", "year", "unit", "year", covariates, start=start, end=end)


def quarterly(seed, own=0.0, shared=0.0, last=1.0, quarters=QUARTERS):
    """Four lines. `own` and `shared` are the variances of a cell's shock and of a year's.

    Only the share `last` of the last quarter's losses has been recorded.
    """
    rng = np.random.default_rng(seed)
    rates = np.outer([20.0, 10.0, 5.0, 3.0], np.ones(quarters.size))
    if own:
        rates *= rng.gamma(1 / own, own, rates.shape)
    if shared:
        rates *= rng.gamma(1 / shared, shared, quarters.size // 4).repeat(4)
    rates[:, -1] *= last
    unit, quarter = np.divmod(
        np.arange(rates.size).repeat(rng.poisson(rates).ravel()), quarters.size
    )
    amounts = FLOOR + cr.GPD(0.5, 3e4).rvs(unit.size, rng)
    losses = pd.DataFrame(
        {"unit": [f"U{u}" for u in unit], "date": quarters[quarter], "loss": amounts}
    )
    return cr.LossData(
        losses, "loss", "date", "unit", "quarter", start=quarters[0], end=quarters[-1]
    )


def auto(data):
    return cr.auto(data, ["kri"] if "kri" in data.cells else [], replicates=0)


def explicit(family="gpd", threshold=FLOOR, counts="poisson", rate="unit", body=True, **formulas):
    severity = cr.Severity(family, threshold=threshold, **formulas)
    return cr.LossModel(cr.Frequency(rate, counts), severity, body).fit


def right_models():
    """Each case's data for a seed, its way of fitting, and its level."""
    cases = {
        f"auto: {name}": (partial(yearly, world), auto, world.level)
        for name, world in worlds().items()
    }
    pareto, shocked = partial(yearly, PARETO), partial(quarterly, shared=0.1)
    one_year = partial(quarterly, quarters=QUARTERS[-4:])
    return cases | {
        "auto: shared shocks": (shocked, auto, 0.999),
        "auto: one year": (one_year, auto, 0.999),
        "GPD": (pareto, explicit(nu="unit"), 0.999),
        "GPD at the 90% level": (pareto, explicit(nu="unit"), 0.9),
        "GPD with a body": (quarterly, explicit(threshold=5e4), 0.999),
        "GPD without its body": (quarterly, explicit(threshold=5e4, body=False), 0.999),
        "GPD: one year": (one_year, explicit(), 0.999),
        "lognormal": (partial(yearly, LOGNORMAL), explicit("lognormal", mu="unit"), 0.999),
        "negative binomial": (partial(quarterly, own=0.3), explicit(counts="negbin"), 0.999),
        "negative binomial: shared shocks": (shocked, explicit(counts="negbin"), 0.999),
    }


def wrong_models():
    """The same, for models or data with a fault that should be caught."""
    gpd, unfinished = explicit(nu="unit"), partial(quarterly, last=0.4)
    cases = {
        "GPD on 1,350 lognormal losses": (partial(yearly, LOGNORMAL), gpd),
        "GPD on 6,800 lognormal losses": (partial(yearly, LARGE_LOGNORMAL), gpd),
        "GPD on Weibull losses": (partial(yearly, worlds()["weibull"]), gpd),
        "Weibull on GPD losses": (partial(yearly, PARETO), explicit("weibull", scale="unit")),
        "lognormal on GPD losses": (partial(yearly, PARETO), explicit("lognormal", mu="unit")),
        "last quarter 40% recorded: auto": (unfinished, auto),
        "last quarter 40% recorded: smooth trend": (unfinished, explicit(rate="unit + s(time)")),
        "Poisson on overdispersed counts": (partial(quarterly, own=0.1), explicit()),
        "Poisson on shared shocks": (partial(quarterly, shared=0.03), explicit()),
    }
    return {name: (*case, 0.999) for name, case in cases.items()}


def study(cases, samples):
    """For each case, the share of samples with any failed check, and the commonest failures."""
    for name, (data_for, fit, level) in cases.items():
        alarms, failures, seconds = 0, Counter(), 0.0
        for seed in range(samples):
            source = fit(data_for(seed))
            start = time.process_time()
            checks = cr.reality_check(source, level)
            seconds += time.process_time() - start
            alarms += not checks["passed"].all()
            failures.update(checks.loc[~checks["passed"], "check"])
        common = "; ".join(f"{check} ({count})" for check, count in failures.most_common(3))
        print(
            f"| {name} | {alarms / samples:.0%} | {seconds / samples:.2f} | {common} |", flush=True
        )


def main():
    samples, names = int(sys.argv[1]) if sys.argv[1:] else 50, sys.argv[2:]
    warnings.simplefilter("ignore", cr.CovriskWarning)
    for title, cases in (("right model", right_models()), ("wrong model", wrong_models())):
        print(f"\n| {title} | any alarm | seconds | checks that failed |\n|---|---:|---:|---|")
        study({name: case for name, case in cases.items() if name in names or not names}, samples)


if __name__ == "__main__":
    main()
