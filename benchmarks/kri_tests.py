"""How often a KRI with no effect is called significant at 5%.

`noise` is independent of everything. `proxy` has correlation 0.7 with the true driver.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from banks import SETTINGS

import covrisk as cr
from covrisk.model.source import source_of
from covrisk.parallel import Workers


def one_sample(number, sample):
    warnings.simplefilter("ignore", cr.CovriskWarning)
    setting = SETTINGS[number]
    fit = setting.model("noise", "proxy").fit(
        setting.sample(np.random.default_rng([number, sample, 1]))
    )
    return [source_of(fit).p_value(name) < 0.05 for name in ("noise", "proxy", "downtime")]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    samples = parser.parse_args().samples
    print(
        f"Per cent significant; the Monte Carlo error at 5% is "
        f"{100 * np.sqrt(0.0475 / samples):.1f}"
    )
    print("| Severity | Terms | Excesses | Counts | noise | proxy | driver |")
    for number, s in enumerate(SETTINGS):
        rates = 100 * np.mean(list(Workers(-1).map(partial(one_sample, number), range(samples))), 0)
        print(
            f"| {s.severity} | {s.terms} | {s.excesses} | {s.counts} |",
            *(f"{r:.1f} |" for r in rates),
            flush=True,
        )


if __name__ == "__main__":
    main()
