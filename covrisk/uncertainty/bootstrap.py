"""The post-blackened bootstrap, and the intervals that it gives."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from covrisk import limits
from covrisk.arrays import Array, chunks, quiet
from covrisk.capital.compound import check_levels
from covrisk.data.labels import unit_names
from covrisk.errors import CovriskError, check_choice, check_count, check_probability, listing, warn
from covrisk.model.cells import Cells
from covrisk.model.fit import LossFit
from covrisk.model.halves import By, groups_of, names_of
from covrisk.model.planning import plan
from covrisk.parallel import Workers, settle_seed, single_threaded, stream
from covrisk.regression.frequency import FrequencyFit
from covrisk.regression.result import RegressionFit
from covrisk.regression.solver import Solution, Status
from covrisk.uncertainty import refits
from covrisk.uncertainty.intervals import Draws, capital_draws
from covrisk.uncertainty.pivots import INTERVALS, REPLICATE_VALUES, Replicates, draw_predictors

SCHEMES = ("post-blackened", "parametric")
#: Intervals for a unit with fewer losses above the threshold than this come with a warning.
_FEW_LOSSES = 10


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """Refits of a `LossFit` to resampled data.

    Attributes
    ----------
    fit : LossFit
    replicates : int
        The number asked for.
    failed : int
        Refits that did not converge. They are left out.
    at_limit : int
        Refits whose severity ended at a bound or a limiting distribution. They are kept, since
        leaving out the most extreme samples would narrow the intervals.
    seed, scheme, interval, warnings
    """

    fit: LossFit
    replicates: int
    failed: int
    at_limit: int
    seed: int
    scheme: str
    interval: str
    warnings: tuple[str, ...]
    _refits: Replicates

    def capital(
        self,
        level: Any = 0.999,
        confidence: float = 0.95,
        *,
        method: str = "fft",
        at: Any = None,
        ground_up: bool = False,
        interval: str | None = None,
    ) -> pd.DataFrame:
        """`LossFit.capital`, with `lower` and `upper` ends of an interval for `var`.

        `interval` overrides the bootstrap's own kind, "studentised" or "percentile".
        """
        interval = self._check(confidence, interval)
        levels = check_levels(level)
        rows = self.fit._rows_at(at)
        table = self.fit._capital(rows, levels, method, ground_up)
        var = table["var"].to_numpy().reshape(len(rows), -1)
        ends = np.empty((2, *var.shape))
        groups = plan(
            self.fit, rows, body=method != "pot", ground_up=ground_up, most_values=REPLICATE_VALUES
        )
        with single_threaded():
            for cells in self._parts(groups):
                eta = draw_predictors(cells, self._refits, interval)
                for i, each in enumerate(levels):
                    draws = capital_draws(cells, eta, var[cells.positions, i], each, method)
                    ends[:, cells.positions, i] = draws.ends(confidence)
        lower, upper = ends.reshape(2, -1)
        place = table.columns.get_loc("var")
        table.insert(place + 1, "lower", lower)
        table.insert(place + 2, "upper", upper)
        return table

    def parameters(
        self, confidence: float = 0.95, *, at: Any = None, interval: str | None = None
    ) -> pd.DataFrame:
        """`LossFit.parameters`, with `<name>_lower` and `<name>_upper` beside each column."""
        interval = self._check(confidence, interval)
        rows = self.fit._rows_at(at)
        groups = plan(self.fit, rows, body=False)
        table = self.fit._parameter_table(rows, groups)
        ends = dict[str, Array]()
        for cells in self._parts(groups):
            eta = draw_predictors(cells, self._refits, interval)
            for name, values in self.fit._parameters(cells, eta).items():
                found = Draws(values[1:]).ends(confidence)
                ends.setdefault(name, np.empty((2, len(rows))))[:, cells.positions] = found
        for name, (lower, upper) in ends.items():
            place = table.columns.get_loc(name)
            table.insert(place + 1, f"{name}_lower", lower)
            table.insert(place + 2, f"{name}_upper", upper)
        return table

    def _parts(self, groups: Sequence[Cells]) -> Iterator[Cells]:
        for cells in groups:
            for part in chunks(len(cells), self._refits.cells_at_once / cells.weights.size):
                yield cells.take(part)

    def _check(self, confidence: float, interval: str | None) -> str:
        needed = int(np.ceil(2 / (1 - check_probability("confidence", confidence)) - 1 - 1e-9))
        if len(self._refits) < needed:
            warn(
                f"A {confidence:.1%} interval needs at least {needed} replicates. With "
                f"{len(self._refits)} it is their whole range, which is too narrow."
            )
        check_choice("interval", interval or self.interval, INTERVALS)
        return interval or self.interval

    def __repr__(self) -> str:
        return (
            f"<Bootstrap: {self.replicates:,} {self.scheme} replicates, {self.failed} failed, "
            f"{self.at_limit} at a limit, {self.interval} intervals, seed {self.seed}>"
        )


def split_source(source: Any) -> tuple[LossFit, Bootstrap | None]:
    """The fit behind a fit or a bootstrap, and the bootstrap if it is one."""
    if isinstance(source, Bootstrap):
        return source.fit, source
    if not isinstance(source, LossFit):
        raise CovriskError(
            f"Give the result of LossModel.fit or of bootstrap; got {type(source).__name__}."
        )
    return source, None


def _normal_draws(solution: Solution, seed: int, numbers: slice) -> tuple[None, Solution]:
    """For a count model from another package: coefficients from their normal approximation."""
    size, count = solution.coef.size, numbers.stop - numbers.start
    noise = [
        stream(seed, refits.COUNTS, n).standard_normal(size)
        for n in range(numbers.start, numbers.stop)
    ]
    coef = solution.coef + np.array(noise) @ solution.root.T
    zeros = np.zeros(count, dtype=int)
    return None, Solution(
        coef, zeros, np.repeat(solution.root[None], count, 0), zeros, zeros, zeros, zeros
    )


def _refit(refitters: Sequence[Any], numbers: slice) -> list[tuple[Array, Array, Array]]:
    solutions = [refitter(numbers)[1] for refitter in refitters]
    with quiet():
        return [(s.coef, s.root.astype(np.float32), s.status) for s in solutions]


def _strata(fit: LossFit, strata: By) -> Array:
    losses = fit.severity.data
    own = set(names_of(strata)) <= set(losses.columns) or fit.data.external is not None
    return groups_of(losses if own else fit._internal, strata)[0][fit.severity._regression.order]


def bootstrap(
    fit: LossFit,
    replicates: int = 1000,
    seed: int | None = None,
    n_jobs: int = 1,
    *,
    scheme: str = "post-blackened",
    interval: str = "studentised",
    strata: By = None,
    reselect: bool = True,
    progress: bool | None = None,
    scheduler: Any = None,
) -> Bootstrap:
    """Refit a model to resampled losses and redrawn counts.

    Parameters
    ----------
    fit : LossFit
    replicates : int
    seed : int, optional
        The results depend on this alone, and not on where they run.
    n_jobs : int
        Processes to use; -1 for every core.
    scheme : {"post-blackened", "parametric"}
        Resample the severity's exponential residuals, or draw new ones.
    interval : {"studentised", "percentile"}
    strata : str or list of str, optional
        Resample residuals within the groups of these columns, and not from one pool.
    reselect : bool
        Choose smoothness again in each refit.
    progress : bool, optional
        Show a progress bar on stderr. By default, only in a terminal or notebook.
    scheduler : str or distributed.Client, optional
        Run on a Dask cluster.
    """
    fit, seed = split_source(fit)[0], settle_seed(seed)
    replicates = check_count("replicates", replicates, 2, limits.REPLICATES)
    check_choice("scheme", scheme, SCHEMES)
    check_choice("interval", interval, INTERVALS)
    workers = Workers(n_jobs, scheduler, progress)
    mains = (fit.frequency._solution, fit.severity._solution)
    if strata is not None and scheme == "parametric":
        raise CovriskError('strata apply to scheme="post-blackened" only.')
    if any(main.status == Status.FAILED for main in mains):
        raise CovriskError(
            "The fit did not converge, so it cannot be bootstrapped. See its warnings."
        )
    if 4 * replicates * sum(main.root.size for main in mains) > limits.REPLICATE_BYTES:
        raise CovriskError(
            f"The refits would pass the limit of {limits.REPLICATE_BYTES:,} bytes. Ask for fewer."
        )
    sizes = refits.size_refitter(
        fit.severity, seed, reselect, None if scheme == "parametric" else _strata(fit, strata)
    )
    counts: Any = partial(_normal_draws, mains[0], seed)
    problems = [sizes.problem]
    if isinstance(fit.frequency, FrequencyFit):
        counts = refits.count_refitter(fit.frequency, seed, reselect)
        problems.append(counts.problem)

    coefs = [np.repeat(main.coef[None], replicates + 1, axis=0) for main in mains]
    roots = [
        np.repeat(main.root[None].astype(np.float32), replicates + 1, axis=0) for main in mains
    ]
    for root, half in zip(roots, (fit.frequency, fit.severity), strict=True):
        if isinstance(half, RegressionFit):
            root[0] = refits.cautious_root(half)
    kept, at_limit = 1, 0
    for halves in workers.map(
        partial(_refit, (counts, sizes)), refits.batches(replicates, *problems), "Refitting"
    ):
        good = np.all([status != Status.FAILED for _, _, status in halves], axis=0)
        places = slice(kept, kept := kept + int(good.sum()))
        for i, (coef, root, _) in enumerate(halves):
            coefs[i][places], roots[i][places] = coef[good], root[good]
        at_limit += int(np.sum(halves[1][2][good] != Status.CONVERGED))
    failed = replicates + 1 - kept
    notes = refits.failure_notes(failed, replicates) + _caveats(fit, at_limit, replicates)
    for message in notes:
        warn(message)
    stored = Replicates(
        (coefs[0][:kept], coefs[1][:kept]), (roots[0][:kept], roots[1][:kept]), seed
    )
    return Bootstrap(
        fit, replicates, failed, at_limit, seed, scheme, interval, tuple(notes), stored
    )


def _caveats(fit: LossFit, at_limit: int, replicates: int) -> list[str]:
    notes, data = [], fit.data
    if not fit.converged:
        notes.append(
            "The fit is not an interior maximum. Where it is not, intervals are percentile ones, "
            "and their upper ends are likely too low."
        )
    elif at_limit > 0.1 * replicates:
        notes.append(
            f"In {at_limit:,} of {replicates:,} refits the severity ended at a bound or a limit. "
            f"They are kept, but show that the data pin the model down poorly."
        )
    designs = fit.severity._regression.designs.values()
    if any(term.name.startswith("re(") for design in designs for term in design.terms):
        notes.append(
            "The severity shrinks units together with re(), so intervals can be too narrow: "
            "in simulations of sparse units, 95% intervals held the truth about 90% of the time."
        )
    few = np.bincount(data._unit_of(data.cells), fit._counts) < _FEW_LOSSES
    if few.any():
        notes.append(
            f"Fewer than {_FEW_LOSSES} losses lie above the threshold for "
            f"{listing(unit_names(data._first_cells[few], data.by))}. Intervals there are rough."
        )
    return notes
