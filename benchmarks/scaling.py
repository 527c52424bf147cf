"""Time and peak memory as the data and the replicates grow. Each row is a fresh process."""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import covrisk as cr


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def measure(scale, per_loss=False, replicates=0):
    warnings.simplefilter("ignore")
    bank = cr.simulate_bank(1)
    truth, rng = bank.truth, np.random.default_rng(1)
    cells = truth.loc[truth.index.repeat(rng.poisson(scale * truth["rate"]))]
    losses = cells[["line", "period"]].assign(
        loss=cr.GPD(cells["xi"], cells["beta"], 1e5).rvs(random_state=rng)
    )
    losses = losses.assign(size=rng.normal(size=len(losses))) if per_loss else losses
    severity = cr.Severity(
        "gpd", threshold=1e5, xi="line", nu="line + turnover + s(time)" + " + size" * per_loss
    )
    model = cr.LossModel(cr.Frequency("line + downtime + s(time)"), severity)
    del cells
    start = time.perf_counter()
    fit = model.fit(
        cr.LossData(losses, date="period", by="line", period="quarter", covariates=bank.kris)
    )
    fitted = time.perf_counter()
    (cr.bootstrap(fit, replicates, seed=1, progress=False) if replicates else fit).capital()
    return fit.severity.n, fitted - start, time.perf_counter() - fitted, peak_megabytes()


def main():
    print("| Case | Excesses | Data and fit, s | Capital, s | Peak MB |\n|---|--:|--:|--:|--:|")
    cases = {f"{scale}×": (scale,) for scale in (1, 10, 100, 630)}
    cases["10×, with a per-loss KRI"] = (10, True)
    cases |= {f"1×, {count:,} replicates": (1, False, count) for count in (1000, 10_000)}
    for name, arguments in cases.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            n, fitting, capital, peak = pool.submit(measure, *arguments).result()
        print(f"| {name} | {n:,} | {fitting:.2f} | {capital:.2f} | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    main()
