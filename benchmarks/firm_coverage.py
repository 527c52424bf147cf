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
    return truth < found["lower"], truth > found["upper"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=300)
    samples = parser.parse_args().samples
    print("| Severity | Excesses | Covered, % | Truth below | Truth above |")
    for number in (0, 2, 8, 10):
        below, above = np.mean(
            list(Workers(-1).map(partial(one_sample, number), range(samples))), 0
        )
        missed, s = below + above, SETTINGS[number]
        error = np.sqrt(missed * (1 - missed) / samples)
        cells = (
            f"{100 * (1 - missed):.1f} ± {100 * error:.1f} | {100 * below:.1f} | {100 * above:.1f}"
        )
        print(f"| {s.severity} | {s.excesses} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
