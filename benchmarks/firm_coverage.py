"""How often the 95% interval holds the true firm-wide VaR of four independent lines."""

import argparse
import warnings
from functools import partial

import numpy as np
from banks import SETTINGS

import covrisk as cr
from covrisk.parallel import Workers


def one_sample(number, sample):
    warnings.simplefilter("ignore", cr.CovriskWarning)
    setting = SETTINGS[number]
    data = setting.sample(np.random.default_rng([number, sample, 3]))
    last = data.cells[data.cells["period"] == "2025Q4"]
    truth = cr.Portfolio({i: setting.annual(last[i : i + 1]) for i in range(4)}).value_at_risk()
    boot = cr.bootstrap(setting.model().fit(data), 199, seed=sample)
    found = cr.Firm(boot).capital(period="2025Q4").iloc[0]
    return truth < found["lower"], truth > found["upper"], found["upper"] / found["lower"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    samples, workers = options.samples, Workers(options.jobs)
    print("| Severity | Excesses | Covered, % | Truth below | Truth above | Median upper / lower |")
    for number in (0, 2, 8, 10):
        found = np.array(list(workers.map(partial(one_sample, number), range(samples))))
        (below, above), width = found[:, :2].mean(axis=0), np.median(found[:, 2])
        missed, s = below + above, SETTINGS[number]
        error = np.sqrt(missed * (1 - missed) / samples)
        cells = (
            f"{100 * (1 - missed):.1f} ± {100 * error:.1f} | {100 * below:.1f} | {100 * above:.1f}"
        )
        print(f"| {s.severity} | {s.excesses} | {cells} | {width:,.1f} |", flush=True)


if __name__ == "__main__":
    main()
