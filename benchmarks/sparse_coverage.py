"""Coverage under the model that `covrisk fit` chooses for many sparse units, with `re()` terms.

Six lines by four event types are observed for ten years, with 5 to 80 excesses a unit. The tail
index depends on the line, from 0.4 to 0.9; the rate and the scale depend on both labels.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from banks import THRESHOLD

import covrisk as cr
from covrisk.analysis.defaults import first_model
from covrisk.parallel import Workers

CELLS = pd.MultiIndex.from_product(
    [range(6), range(4), range(2016, 2026)], names=["line", "event", "date"]
).to_frame(index=False)


def truth(cells):
    line, event = cells["line"].to_numpy(), cells["event"].to_numpy()
    rate = 0.5 * 2.0**event * (1 + line % 2)
    scale = 100_000 * np.exp(0.3 * (line % 3) - 0.2 * event)
    return cr.Poisson(rate), cr.GPD(0.4 + 0.1 * line, scale, THRESHOLD)


def one_sample(sample):
    warnings.simplefilter("ignore", cr.CovriskWarning)
    rng = np.random.default_rng([sample, 4])
    losses = CELLS.loc[CELLS.index.repeat(truth(CELLS)[0].rvs(random_state=rng))]
    losses = losses.assign(loss=truth(losses)[1].rvs(random_state=rng)).reset_index(drop=True)
    data = cr.LossData(losses, by=["line", "event"], start=2016, end=2025)
    boot = cr.bootstrap(first_model(data, THRESHOLD).fit(data), 199, seed=sample, progress=False)
    last = data.cells[data.cells["period"] == 2025]
    labels = last[["line", "event"]].astype(int)
    annual = {i: cr.Compound(*truth(labels[i : i + 1])) for i in range(len(last))}
    targets = cr.Compound(*truth(labels)).value_at_risk(), cr.Portfolio(annual).value_at_risk()
    tables = boot.capital(at=last), cr.Firm(boot).capital(period=2025)
    return [
        [np.mean(target < table["lower"]), np.mean(target > table["upper"])]
        for target, table in zip(targets, tables, strict=True)
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    samples = parser.parse_args().samples
    misses = 100 * np.array(list(Workers(-1).map(one_sample, range(samples))))
    print("| VaR | Covered, % | Truth below, % | Truth above, % |")
    for name, own in zip(("A unit", "Firm-wide"), misses.swapaxes(0, 1), strict=True):
        missed, (below, above) = own.sum(axis=1), own.mean(axis=0)
        covered = f"{100 - missed.mean():.1f} ± {missed.std() / np.sqrt(samples):.1f}"
        print(f"| {name} | {covered} | {below:.1f} | {above:.1f} |")


if __name__ == "__main__":
    main()
