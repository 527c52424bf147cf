"""covrisk beside each peer that is installed, in one run, on one thread."""

import contextlib
import io
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import covrisk as cr
from covrisk.parallel import single_threaded

HERE = Path(__file__).parent
REFERENCE = HERE.parent / "tests" / "reference"
SEVERITY = cr.Severity("gpd", threshold=1e5, xi="line", nu="line + turnover + s(time)")
COUNTS = "line + downtime + s(time)"
EXACT_VAR = 601_952_300


def timed(work, repeats=11):
    """The median seconds after one warm-up, and the result."""
    result, seconds = work(), []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def in_mgcv(family, table):
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        data, out = Path(folder, "data.csv"), Path(folder, "out.txt")
        table.to_csv(data, index=False)
        done = subprocess.run(
            ["Rscript", HERE / "mgcv.R", family, data, out],
            capture_output=True,
            text=True,
            check=True,
        )
        return (float(done.stdout), np.loadtxt(out)) if done.stdout else None


def difference(ours, theirs):
    return f"{np.max(np.abs(np.asarray(ours) / theirs - 1)):.0e}"


def row(work, ours, peer="", theirs=None, accuracy=""):
    against = f"{peer} {1000 * theirs:,.0f} | {theirs / ours:,.1f}" if theirs else " | "
    print(f"| {work} | {1000 * ours:,.2f} | {against} | {accuracy} |", flush=True)


def count_rows(panel):
    for family in ("poisson", "negbin"):
        seconds, fit = timed(lambda family=family: cr.Frequency(COUNTS, family).fit(panel), 31)
        work, means = f"Count GAM, 480 cells, {family}", fit.predict()["mean"]
        if peer := in_mgcv(family, panel):
            row(work, seconds, "mgcv", peer[0], f"means differ by {difference(means, peer[1])}")
        else:
            row(work, seconds)
        if family == "poisson" and find_spec("pygam"):
            import pygam

            x = np.column_stack([pd.factorize(panel["line"])[0], panel["downtime"], panel["time"]])

            def search(x=x):
                gam = pygam.PoissonGAM(pygam.f(0) + pygam.l(1) + pygam.s(2, n_splines=10))
                with contextlib.redirect_stdout(io.StringIO()):
                    return gam.gridsearch(x, panel["count"].to_numpy(), progress=False).predict(x)

            theirs, fitted = timed(search, 3)
            row(work, seconds, "pyGAM", theirs, f"means differ by {difference(means, fitted)}")


def severity_rows(losses):
    larger = [cr.simulate_bank(1, scale=k).data().losses.query("loss > 1e5") for k in (8.8, 87)]
    for table in (losses, *larger):
        seconds, fit = timed(lambda table=table: SEVERITY.fit(table))
        row(f"GPD fit, {fit.n:,} excesses", seconds)


def var_rows():
    seconds, var = timed(
        lambda: cr.Compound(cr.Poisson(25), cr.LogNormal(9.27, 2.77)).value_at_risk(), 101
    )
    row("One VaR", seconds, accuracy=f"error {difference(var, EXACT_VAR)}")
    batch = cr.Compound(cr.Poisson(np.linspace(20, 30, 480)), cr.LogNormal(9.27, 2.77))
    row("One VaR in a batch of 480", timed(batch.value_at_risk)[0] / 480)


def rce_rows():
    for family, threshold in (("gpd", 0), ("loggamma", 10_000)):
        amounts = cr.LogGamma(34.5, 3.15).truncate(threshold).rvs(250, random_state=1)
        data = cr.LossData(pd.DataFrame({"date": 2011 + np.arange(250) % 10, "loss": amounts}))
        fit = cr.LossModel(cr.Frequency(), cr.Severity(family, threshold=threshold)).fit(data)
        seconds, _ = timed(lambda fit=fit: cr.reduced_bias(fit))
        row(f"One RCE, {'truncated ' * bool(threshold)}{family}, c from the table", seconds)


def bootstrap_row(losses, panel):
    data = cr.LossData(losses, date="period", by="line", period="quarter", covariates=panel)
    fit = cr.LossModel(cr.Frequency(COUNTS), SEVERITY).fit(data)
    start = time.perf_counter()
    cr.bootstrap(fit, 1000, seed=1, n_jobs=2, progress=False).capital()
    work = "1,000 refits and 480 intervals, two processes started cold"
    row(work, time.perf_counter() - start)


def start_up_rows():
    for work, arguments in {
        "import covrisk": ["-c", "import covrisk"],
        "import covrisk, with LossModel and bootstrap": [
            "-c",
            "from covrisk import LossModel, bootstrap",
        ],
        "covrisk --help": ["-m", "covrisk", "--help"],
    }.items():
        row(
            work,
            timed(
                lambda a=arguments: subprocess.run(
                    [sys.executable, *a], capture_output=True, check=True
                ),
                5,
            )[0],
        )


def main():
    warnings.simplefilter("ignore")
    losses, panel = (pd.read_csv(REFERENCE / f"bank_{name}.csv") for name in ("losses", "panel"))
    print("| Work | covrisk, ms | Peer, ms | Times faster | Accuracy |\n|---|--:|--:|--:|---|")
    with single_threaded():
        count_rows(panel)
        severity_rows(losses)
        var_rows()
        rce_rows()
    bootstrap_row(losses, panel)
    start_up_rows()


if __name__ == "__main__":
    main()
