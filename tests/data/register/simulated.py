"""Simulated registers with the untidiness of real ones."""

import numpy as np
import pandas as pd

import covrisk as cr

DAYS = pd.date_range("2015-01-01", "2024-12-31")


def dated_losses(size=900, seed=11, days=DAYS):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "date": rng.choice(days, size),
            "line": rng.choice(["Retail", "Markets"], size),
            "loss": 5_000 + 12_000 * rng.pareto(1.7, size),
        }
    )
    return table.sort_values("date", ignore_index=True)


def later(dates, days):
    return dates + pd.to_timedelta(np.floor(days), "D")


def firm_var(losses, **options):
    best = cr.auto(cr.LossData(losses, by="line", **options), replicates=0)
    return cr.Firm(best).capital()["var"].iloc[-1]
