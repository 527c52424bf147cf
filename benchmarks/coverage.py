"""How often 95% intervals hold the true VaR, and the true change in VaR from a KRI.

Each sample gives an interval for each of four lines in the last quarter, which is the hardest one
for a smooth. Monte Carlo errors treat a sample's four intervals as one observation.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from banks import SETTINGS

import covrisk as cr
from covrisk.parallel import Workers

SCHEMES = {
    "default": {},
    "paper": {"strata": ["line", "year"], "interval": "percentile", "reselect": False},
}


def one_sample(number, replicates, schemes, sample):
    warnings.simplefilter("ignore", cr.CovriskWarning)
    setting = SETTINGS[number]
    data = setting.sample(np.random.default_rng([number, sample]))
    last, rows = data.cells[data.cells["period"] == "2025Q4"], []
    var = setting.capital(last)
    truths = {
        "var": var,
        "change": setting.capital(last.assign(downtime=last["downtime"] + 1)) - var,
    }
    for scheme in schemes:
        try:
            boot = cr.bootstrap(
                setting.model().fit(data), replicates, seed=sample, **SCHEMES[scheme]
            )
            tables = {"var": boot.capital(at=last), "change": cr.sensitivity(boot, "downtime", 1.0)}
        except cr.CovriskError:
            rows += [(scheme, target, np.nan, np.nan) for target in truths]
            continue
        for target, table in tables.items():
            truth = truths[target]
            rows.append(
                (scheme, target, np.mean(truth > table["upper"]), np.mean(truth < table["lower"]))
            )
    return pd.DataFrame(rows, columns=["scheme", "target", "above", "below"])


def summarise(found):
    covered = 100 * (1 - found["above"] - found["below"])
    return f"{covered.mean():.1f} ± {covered.sem():.1f} ({100 * found['above'].mean():.1f})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--replicates", type=int, default=199)
    parser.add_argument("--settings", type=int, nargs="+", default=range(len(SETTINGS)))
    parser.add_argument("--schemes", nargs="+", default=list(SCHEMES))
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--scheduler")
    options = parser.parse_args()
    columns = [(target, scheme) for target in ("var", "change") for scheme in options.schemes]
    print("Per cent covered ± Monte Carlo error (per cent with the truth above the interval)")
    print(
        "| Severity | Terms | Excesses | Counts |",
        *(f"{t}, {s} |" for t, s in columns),
        "Refused |",
    )
    for number in options.settings:
        task = partial(one_sample, number, options.replicates, options.schemes)
        found = pd.concat(
            Workers(options.jobs, options.scheduler).map(task, range(options.samples))
        )
        parts, s = dict(list(found.groupby(["target", "scheme"]))), SETTINGS[number]
        cells = [
            s.severity,
            s.terms,
            s.excesses,
            s.counts,
            *(summarise(parts[key]) for key in columns),
        ]
        print(
            "|",
            *(f"{cell} |" for cell in cells),
            parts[columns[0]]["above"].isna().sum(),
            "|",
            flush=True,
        )


if __name__ == "__main__":
    main()
