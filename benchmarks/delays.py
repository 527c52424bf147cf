"""The last year's rate over the truth, in simulated registers whose losses are reported late."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import covrisk as cr

DAYS = pd.date_range("2015-01-01", "2024-12-31")
DELAYS = {
    "exponential, mean 1 year": stats.expon(scale=365),
    "lognormal, median 4 months": stats.lognorm(1.2, scale=120),
    "gamma, mean 9 months": stats.gamma(3, scale=90),
}


def register(delay, growth, rng):
    """The losses reported by the last day, and the last year's true rate."""
    daily = 90 / 365.25 * np.exp(growth * (np.arange(DAYS.size) - DAYS.size) / 365.25)
    dates = DAYS.repeat(rng.poisson(daily))
    reported = dates + pd.to_timedelta(np.floor(delay.rvs(dates.size, random_state=rng)), "D")
    table = pd.DataFrame(
        {"date": dates, "reported": reported, "loss": 5e3 + 12e3 * rng.pareto(1.7, dates.size)}
    )
    return table[reported <= DAYS[-1]], daily[DAYS.year == 2024].sum()


def last_rates(losses):
    def default(data):
        return cr.auto(data, replicates=0).capital(at=data.cells.tail(1))["rate"].item()

    corrected = cr.LossData(losses, reported="reported", end=2024)
    by_year = cr.LossModel(cr.Frequency("C(year)"), cr.Severity("lognormal")).fit(corrected)
    return {
        "auto, uncorrected": default(cr.LossData(losses, end=2024)),
        "auto": default(corrected),
        "the year alone": by_year.parameters()["rate"].iloc[-1],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    samples = parser.parse_args().samples
    warnings.simplefilter("ignore", cr.CovriskWarning)
    for (name, delay), growth in zip(DELAYS.items(), (0.0, 0.08, -0.05), strict=True):
        ratios = []
        for seed in range(samples):
            losses, truth = register(delay, growth, np.random.default_rng(seed))
            ratios.append(pd.Series(last_rates(losses)) / truth)
        table = pd.DataFrame(ratios).agg(["mean", "sem"])
        print(f"{name}; growth of {growth:.0%} a year\n{table.round(3)}\n")


if __name__ == "__main__":
    main()
