"""Scores `cr.auto` on simulated banks whose true VaR is known but whose model it is not told.

ratio    The median of estimate over truth. Under 1 is the dangerous side.
rmse     The root mean square of log(estimate / truth).
cover    The share of 95% intervals that hold the truth.
above    The share that lie wholly below it.
width    The median of upper over lower.
score    The interval score on logs: log width, plus 40 times any miss. Lower is better.
seconds  Processor time for one answer.

With --effects, the subject is the per cent change in each unit's VaR when the KRI rises by 1.
`truth`, `estimate` and `width` are then medians in percentage points, and `below` is the share
of intervals that lie wholly above the truth.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from held_out import held_out_worlds
from joblib import Parallel, delayed
from known_truth import FLOOR, Population, Recorded, World, lognormal, one
from scipy import stats

import covrisk as cr

PIPELINES = Path(__file__).resolve().parents[2] / "shared" / "data" / "pipelines" / "incidents.csv"


def four_lines(severity, **options):
    """About 1,350 losses in four lines of unequal size and scale."""
    lines = [(60, 0.5), (30, 1), (15, 1.5), (8, 3)]
    return World([(rate, severity(scale)) for rate, scale in lines], **options)


def pareto_units(rates, shapes):
    scales = 5e4 * np.exp(np.random.default_rng(1).normal(0, 0.5, len(rates)))
    units = zip(rates, shapes, scales, strict=True)
    return World([(rate, one(stats.genpareto(xi, FLOOR, scale))) for rate, xi, scale in units])


def pipelines():
    incidents = pd.read_csv(PIPELINES)
    costs = incidents[incidents["cost_real"] > FLOOR].groupby("system")["cost_real"]
    # The real amounts end, so they can test only a level that they reach.
    return World([(10, Population(x.to_numpy())) for _, x in costs], 20, level=0.99)


def worlds():
    """The worlds on which the method was designed."""
    shuffled = np.random.default_rng(0).permutation(np.linspace(0.4, 0.9, 24))
    found = {
        "gpd_small": pareto_units(np.full(8, 3.5), np.linspace(0.4, 0.85, 8)),
        "gpd_unlike": pareto_units(np.full(8, 12.5), np.linspace(0.15, 1.1, 8)),
        "gpd_sparse": pareto_units(np.geomspace(0.5, 7, 24), shuffled),
        "lognormal": four_lines(lambda s: one(lognormal(9, 2.1, s))),
        "lognormal_moving": moving_worlds()["lognormal_moving"],
        "burr": four_lines(lambda s: one(stats.burr12(0.8, 2, scale=2e4 * s))),
        "weibull": four_lines(lambda s: one(stats.weibull_min(0.3, scale=1e4 * s))),
        "body_and_tail": four_lines(
            lambda s: Recorded(
                [(0.88, lognormal(10, 0.9, s)), (0.12, stats.genpareto(0.7, 1.5e5 * s, 1.5e5 * s))]
            )
        ),
        "two_causes": four_lines(
            lambda s: Recorded([(0.93, lognormal(10, 1.2, s)), (0.07, lognormal(13, 1.6, s))])
        ),
    }
    if PIPELINES.exists():
        found["pipelines"] = pipelines()
    else:
        print(
            "The world pipelines is skipped: its public data are not distributed with covrisk, "
            f"and are not at {PIPELINES}.",
            file=sys.stderr,
        )
    return found


def moving_worlds():
    """The worlds in which the effect of a KRI is measured."""
    return {
        "lognormal_moving": four_lines(lambda s: one(lognormal(10, 1.8, s)), moving=True),
        "gpd_moving": four_lines(lambda s: one(stats.genpareto(0.65, FLOOR, 4e4 * s)), moving=True),
    }


def fit(world, losses):
    """The default model, told what a user would know and nothing of the truth."""
    by, period = list(world.by), world.period
    kris = ["kri"] if world.moving else []
    covariates = world.cells[[*by, period, "kri"]] if kris else None
    start, end = map(str, world.cells[period].iloc[[0, -1]])
    data = cr.LossData(losses, "loss", period, by, period, covariates, start=start, end=end)
    return data, cr.auto(data, kris, replicates=400, seed=1)


def default_answer(world, losses):
    """`var`, `lower` and `upper` for each unit in the last period, and then for the firm."""
    data, best = fit(world, losses)
    last = data.cells[data.cells["time"] == data.cells["time"].max()]
    units = best.capital(world.level, at=last).sort_values(list(world.by))
    firm = cr.Firm(best).capital(level=world.level, period=str(world.cells[world.period].iloc[-1]))
    return pd.concat([units, firm])[["var", "lower", "upper"]].to_numpy()


def default_effect(world, losses):
    """Each unit's per cent change in its last VaR when the KRI rises by 1, with the interval."""
    _, best = fit(world, losses)
    table = cr.sensitivity(best, "kri", cr.Shift(by=1), level=world.level)
    return table.sort_values(list(world.by))[
        ["percent", "percent_lower", "percent_upper"]
    ].to_numpy()


def scores(errors):
    """From logs of (var, lower, upper) over the truth, along the last axis."""
    point, low, high = np.moveaxis(errors, -1, 0)
    return {
        "ratio": np.exp(np.median(point)),
        "rmse": np.sqrt(np.mean(point**2)),
        "cover": np.mean((low <= 0) & (high >= 0)),
        "above": np.mean(high < 0),
        "width": np.exp(np.median(high - low)),
        "score": np.mean(high - low + 40 * (np.maximum(low, 0) + np.maximum(-high, 0))),
    }


def timed_answer(answer, world, seed):
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        return answer(world, world.sample(seed)), time.process_time() - start


def answers(answer, world, seeds, jobs):
    """The answer to each seed's sample, and the mean time. A refusal stops the study."""
    timed = Parallel(jobs)(delayed(timed_answer)(answer, world, seed) for seed in seeds)
    found, seconds = zip(*timed, strict=True)
    return np.array(found), np.mean(seconds)


def play(worlds, seeds, answer=default_answer, jobs=1):
    """A row of scores for each world."""
    rows = {}
    for name, world in worlds.items():
        found, seconds = answers(answer, world, seeds, jobs)
        errors = np.log(np.maximum(found, 1.0) / world.truth[:, None])
        firm = scores(errors[:, -1])
        rows[name] = scores(errors[:, :-1]) | {
            "firm_ratio": firm["ratio"],
            "firm_cover": firm["cover"],
            "seconds": seconds,
        }
    return pd.DataFrame(rows).T


def play_effects(worlds, seeds, answer=default_effect, jobs=1):
    """A row for each world: how well its intervals hold the KRI's true per cent effect."""
    rows = {}
    for name, world in worlds.items():
        found, seconds = answers(answer, world, seeds, jobs)
        point, low, high = np.moveaxis(found, -1, 0)
        truth = world.true_effect
        rows[name] = {
            "truth": np.median(truth),
            "estimate": np.median(point),
            "cover": np.mean((low <= truth) & (truth <= high)),
            "above": np.mean(high < truth),
            "below": np.mean(low > truth),
            "width": np.median(high - low),
            "seconds": seconds,
        }
    return pd.DataFrame(rows).T


def markdown(table):
    """The table with a last row of means, and its shares in per cent."""
    shares = ("cover", "above", "below", "firm_cover")
    lines = [["world", *table.columns], ["---", *["---:"] * table.shape[1]]]
    for name, row in [*table.iterrows(), ("mean", table.mean())]:
        lines.append([name, *(f"{v:.1%}" if k in shares else f"{v:.2f}" for k, v in row.items())])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def offered_worlds(held_out, effects):
    if held_out:
        return {
            name: world for name, world in held_out_worlds().items() if world.moving or not effects
        }
    return moving_worlds() if effects else worlds()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="WORLD", help="by default, all")
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--held-out", action="store_true", help="the worlds kept out of the design")
    parser.add_argument("--effects", action="store_true", help="score a KRI's per cent effect")
    options = parser.parse_args()
    if options.samples < 1:
        parser.error("--samples must be at least 1")
    offered = offered_worlds(options.held_out, options.effects)
    if unknown := [name for name in options.names if name not in offered]:
        parser.error(f"{', '.join(unknown)}: choose from {', '.join(offered)}")
    chosen = {name: offered[name] for name in options.names or offered}
    seeds = range(options.first_seed, options.first_seed + options.samples)
    study = play_effects if options.effects else play
    print(markdown(study(chosen, seeds, jobs=options.jobs)))


if __name__ == "__main__":
    main()
