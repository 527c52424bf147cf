"""How often 95% intervals hold the true per cent change in VaR when a KRI rises by a half.

Each sample is one simulated line over 40 quarters, with a KRI of each cell or of each loss. The
truth comes from the simulation's parameters, and never from a fitted model.

- "tail": only losses above the threshold exist. They are GPD, and the KRI scales their excesses.
- "spliced": the KRI scales every loss, so VaR rises by exactly that factor. A GPD holds exactly
  above the threshold at every value of the KRI, and most losses lie below it.
- "lognormal": the KRI scales every loss, and the GPD is only an approximation to their tail.
- "whole": the same losses, fitted as lognormal with no threshold and so with no body.
"""

import argparse
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import covrisk as cr
from covrisk.parallel import Workers

QUARTERS, THRESHOLD, SLOPE, SHIFT, XI = 40, 100_000.0, 0.3, 0.5, 0.4
#: Losses in a quarter: in all, and where only the tail exists.
RATE, TAIL_RATE = 40.0, 8.0
#: KRIs lie within this distance of zero, which keeps the splice below the threshold.
KRI_LIMIT = 2.0
SPLICE = THRESHOLD * np.exp(-SLOPE * KRI_LIMIT)
#: A KRI of each loss is a score that takes these values, with these chances.
SCORES, CHANCES = np.arange(-2.0, 3.0), np.array([1, 4, 6, 4, 1]) / 16


def spliced_losses(rng, size):
    """Two fifths are GPD above the splice, and the rest are lognormal below it."""
    body = stats.lognorm(1.0, scale=SPLICE)
    below = body.ppf(rng.uniform(size=size) * body.cdf(SPLICE))
    above = stats.genpareto.rvs(XI, SPLICE, SPLICE, size=size, random_state=rng)
    return np.where(rng.uniform(size=size) < 0.4, above, below)


def tail_var(kris, chances):
    parts = [cr.GPD(XI, THRESHOLD * np.exp(SLOPE * kri), THRESHOLD) for kri in kris]
    return cr.Compound(cr.Poisson(4 * TAIL_RATE), cr.Mixture(parts, chances)).value_at_risk(0.999)


@dataclass(frozen=True)
class Setting:
    losses: str
    kri: str

    def model(self):
        if self.losses == "whole":
            return cr.LossModel(cr.Frequency(), cr.Severity("lognormal", mu="x"))
        # A cell's KRI that scales every loss also moves the count above the threshold.
        rate = "x" if self.kri == "cell" and self.losses != "tail" else "1"
        return cr.LossModel(cr.Frequency(rate), cr.Severity("gpd", threshold=THRESHOLD, nu="x"))

    def truth(self):
        """The per cent in the last quarter, in which a cell's KRI is zero."""
        if self.losses != "tail":
            return 100 * np.expm1(SLOPE * SHIFT)
        kris, chances = (SCORES, CHANCES) if self.kri == "loss" else (np.zeros(1), np.ones(1))
        return 100 * (tail_var(kris + SHIFT, chances) / tail_var(kris, chances) - 1)

    def sample(self, rng):
        periods = pd.period_range("2016Q1", periods=QUARTERS, freq="Q").astype(str)
        counts = rng.poisson(TAIL_RATE if self.losses == "tail" else RATE, QUARTERS)
        size = counts.sum()
        if self.kri == "cell":
            by_cell = np.append(rng.normal(size=QUARTERS - 1).clip(-KRI_LIMIT, KRI_LIMIT), 0.0)
            x, kris = np.repeat(by_cell, counts), pd.DataFrame({"period": periods, "x": by_cell})
        else:
            x, kris = rng.choice(SCORES, size, p=CHANCES), None
        scale = np.exp(SLOPE * x)
        if self.losses == "tail":
            amounts = stats.genpareto.rvs(XI, THRESHOLD, THRESHOLD * scale, random_state=rng)
        elif self.losses == "spliced":
            amounts = scale * spliced_losses(rng, size)
        else:
            amounts = scale * rng.lognormal(10.4, 1.3, size)
        losses = pd.DataFrame({"date": np.repeat(periods, counts), "loss": amounts})
        return cr.LossData(
            losses if self.kri == "cell" else losses.assign(x=x),
            period="quarter",
            covariates=kris,
            start=2016,
            end=2025,
        )


SETTINGS = [
    Setting(losses, kri)
    for losses in ("tail", "spliced", "lognormal", "whole")
    for kri in ("cell", "loss")
]


def one_sample(number, replicates, sample):
    """The per cent and its ends, which are missing if the sample is refused."""
    warnings.simplefilter("ignore", cr.CovriskWarning)
    setting = SETTINGS[number]
    data = setting.sample(np.random.default_rng([number, sample]))
    try:
        boot = cr.bootstrap(setting.model().fit(data), replicates, seed=sample)
        table = cr.stress(boot, {"x": SHIFT})
    except cr.CovriskError:
        return np.full(3, np.nan)
    return table[["percent", "percent_lower", "percent_upper"]].to_numpy()[0]


def summarise(found, truth):
    """A refused sample counts as one whose interval missed."""
    percent, lower, upper = found.T
    covered = 100.0 * ((lower <= truth) & (truth <= upper))
    return [
        f"{covered.mean():.1f} ± {stats.sem(covered):.1f}",
        f"{100 * np.mean(truth < lower):.1f}, {100 * np.mean(truth > upper):.1f}",
        f"{truth:.1f}",
        f"{np.nanmean(percent):.1f}",
        f"{np.nanmedian(upper - lower):.1f}",
        np.isnan(percent).sum(),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=250)
    parser.add_argument("--replicates", type=int, default=199)
    parser.add_argument("--settings", type=int, nargs="+", default=range(len(SETTINGS)))
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    print(
        "| Losses | KRI by | Covered, % | Truth below, above, % | Truth | Mean estimate "
        "| Median width | Refused |"
    )
    for number in options.settings:
        setting = SETTINGS[number]
        task = partial(one_sample, number, options.replicates)
        found = np.array(list(Workers(options.jobs, None).map(task, range(options.samples))))
        cells = [setting.losses, setting.kri, *summarise(found, setting.truth())]
        print("|", *(f"{cell} |" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
