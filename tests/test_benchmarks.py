"""The arena's truth and scores, on which the stated coverage rests."""

import importlib
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.support import REFERENCE, ROOT

QUANTILES = pd.read_csv(REFERENCE / "compound_var.csv")


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module


@pytest.mark.parametrize(
    "row",
    list(QUANTILES.query("family == 'gpd' and p1 == 0.5").itertuples()),
    ids=lambda r: str(r.Index),
)
def test_the_truth_agrees_with_the_reference(benchmark_module, row):
    unit = (row.mean_count, stats.genpareto(row.p1, scale=row.p2).sf)
    size = None if np.isnan(row.negbin_size) else row.negbin_size
    found = benchmark_module("known_truth").true_var([unit], row.level, size)
    # One step of the lattice is about 6e-5 of the quantile.
    assert found == pytest.approx(row.var, rel=1e-4)


def test_a_firm_of_two_halves_has_the_reference_var_of_the_whole(benchmark_module):
    truth = benchmark_module("known_truth")
    row = QUANTILES.query("family == 'lognormal' and truncated_at == @truth.FLOOR").iloc[0]
    half = (row["mean_count"] / 2, truth.one(truth.lognormal(row["p1"], row["p2"])))
    world = truth.World([half, half], level=row["level"])
    assert world.truth[-1] == pytest.approx(row["var"], rel=1e-4)


def test_scores_of_a_hand_worked_example(benchmark_module):
    # Logs of (var, lower, upper) over the truth: two hold it, one is 0.5 low and one 0.25 high.
    units = [[0, -1, 1], [1, -1, 2], [-1, -2, -0.5], [2, 0.25, 3]]
    firms = [[0, -1, 1], [1, 0.5, 2], [1, 0.5, 2], [3, 1, 4]]
    world = SimpleNamespace(truth=np.array([100.0, 500.0]), sample=lambda seed: seed)

    def answer(world, seed):
        return world.truth[:, None] * np.exp([units[seed], firms[seed]])

    table = benchmark_module("arena").play({"hand": world}, range(4), answer)
    assert table.loc["hand"].drop("seconds").to_dict() == pytest.approx(
        {
            "ratio": np.exp(0.5),
            "rmse": np.sqrt((0 + 1 + 1 + 4) / 4),
            "cover": 0.5,
            "above": 0.25,
            "width": np.exp((2 + 2.75) / 2),
            "score": (2 + 3 + (1.5 + 40 * 0.5) + (2.75 + 40 * 0.25)) / 4,
            "firm_ratio": np.e,
            "firm_cover": 0.25,
        }
    )


def test_effect_scores_of_a_hand_worked_example(benchmark_module):
    world = SimpleNamespace(true_effect=np.array([10.0, 20, 30, 40]), sample=lambda seed: seed)
    found = [[12, 5, 15], [10, 5, 15], [20, 10, 25], [50, 45, 65]]
    table = benchmark_module("arena").play_effects({"hand": world}, [0], lambda *_: found)
    expected = {"truth": 25, "estimate": 16, "cover": 0.25, "above": 0.5, "below": 0.25}
    assert table.loc["hand"].drop("seconds").to_dict() == expected | {"width": 12.5}
