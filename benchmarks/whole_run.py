"""The time and memory of a whole `covrisk fit` on one core, as a simulated bank grows.

python benchmarks/whole_run.py [--against OTHER_CHECKOUT]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import covrisk as cr

HERE = Path(__file__).resolve().parent.parent
FIT = "fit losses.csv --by line --by event --period quarter --covariates kris.csv --jobs 1"
EVENTS, QUARTERS, FLOOR = 7, 48, 10_000


def write_bank(folder, lines=8, busier=1):
    """Lines crossed with event types, with three KRIs by line. Returns the number of losses."""
    rng = np.random.default_rng(1)
    periods = pd.period_range("2013Q1", periods=QUARTERS, freq="Q").astype(str)
    kris = pd.DataFrame({"line": np.repeat(np.arange(lines), QUARTERS)})
    kris["period"] = np.tile(periods, lines)
    for name in ("downtime", "turnover", "audit"):
        kris[name] = rng.standard_normal(len(kris)).round(2)
    cells = kris.merge(pd.DataFrame({"event": range(EVENTS)}), how="cross")
    # Every eight lines repeat one spread of sizes, so more lines means more of the same bank.
    size, kind = (
        np.linspace(-1, 1, 8)[cells["line"] % 8],
        np.linspace(-1, 1, EVENTS)[cells["event"]],
    )
    rate = busier * np.exp(1.0 + size - 1.2 * kind + 0.2 * cells["downtime"])
    beta = np.exp(10 - 0.5 * size + 0.7 * kind + 0.2 * cells["turnover"])
    cells = cells.assign(xi=0.65 + 0.2 * kind, beta=beta)
    rows = cells.loc[cells.index.repeat(rng.poisson(rate))]
    amounts = cr.GPD(rows["xi"], rows["beta"], FLOOR).rvs(random_state=rng).round(2)
    losses = pd.DataFrame({"date": rows["period"], "loss": amounts})
    losses[["line", "event"]] = ["L", "E"] + rows[["line", "event"]].astype(str)
    losses.to_csv(folder / "losses.csv", index=False)
    kris.assign(line="L" + kris["line"].astype(str)).to_csv(folder / "kris.csv", index=False)
    return len(losses)


def measure(checkout, folder):
    """The seconds and peak megabytes of the command in a fresh process."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "covrisk", *FIT.split(), "--out", out],
            cwd=folder,
            env=os.environ | threads | {"PYTHONPATH": str(checkout)},
            stderr=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
    if status:
        sys.exit(f"covrisk {FIT} failed in {checkout}.")
    return seconds, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="A checkout of another version to time.")
    against = parser.parse_args().against
    cases = {"The bank": (HERE, 8, 1)}
    if against:
        cases["The same, by the other version"] = (against.resolve(), 8, 1)
    cases |= {"Ten times the losses": (HERE, 8, 10), "Ten times the units": (HERE, 80, 0.1)}
    cases["Ten times the units and the losses"] = (HERE, 80, 1)
    print("| Case | Units | Losses | Seconds | Times the first | Peak MB | Times the first |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    first = None
    for name, (checkout, lines, busier) in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            losses = write_bank(Path(folder), lines, busier)
            seconds, peak = measure(checkout, folder)
        first = first or (seconds, peak)
        print(
            f"| {name} | {lines * EVENTS} | {losses:,} | {seconds:.0f} | {seconds / first[0]:.1f} "
            f"| {peak:,.0f} | {peak / first[1]:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
