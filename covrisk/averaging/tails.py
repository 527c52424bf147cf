"""The posterior of every unit's tail, averaged over its form and over how alike the units are.

With a hazard that is constant on bins, the likelihood is that of Poisson counts of the losses in
each bin, with the length that they travelled in it as exposure. A loss that was recorded only above
some threshold simply starts there.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from covrisk import limits
from covrisk.arrays import Array
from covrisk.averaging import forms
from covrisk.averaging.forms import Candidate, Likeness, Priors
from covrisk.distributions.piecewise import HazardCurves
from covrisk.errors import CovriskError
from covrisk.parallel import Workers
from covrisk.regression.families.counts import COUNT_FAMILIES
from covrisk.regression.families.linked import LinkedFamily
from covrisk.regression.likelihood import Likelihood
from covrisk.regression.problem import Penalty, Problem, Rows
from covrisk.regression.solver import Status, solve

#: Bins are this wide in y, unless that would give fewer or more than these over the losses' range.
_WIDTH, _FEWEST_BINS, _MOST_BINS = 0.25, 16, 64
#: Beyond the largest loss, this many bins widen step by step up to one.
_BINS_BEYOND, _WIDENING = 22, 1.25
#: Log hazards stay within this, which is far beyond any that matters.
_LARGEST_LOG = 12.0
#: A setting of the units' likeness with less than this posterior chance is not tried again.
_NEGLIGIBLE = 2e-3
#: The estimate is the median of this many draws, in mirrored pairs from a fixed seed.
_ESTIMATE_DRAWS = 1000
#: With more units than this in a grouping, each gets only the first two columns, or only one.
_MANY, _VERY_MANY = 80, 300


@dataclass(frozen=True)
class Bins:
    """By unit and bin, the losses that ended there and the length that losses travelled there.

    `tops` is each unit's largest y, and `top_hazard` the hazard among the largest of all.
    """

    edges: Array
    counts: Array
    exposure: Array
    tops: Array
    top_hazard: float

    @property
    def middles(self) -> Array:
        """The y that stands for each bin. The last has no end."""
        return self.edges + np.append(np.diff(self.edges), 1.0) / 2


def bin_losses(
    y: Array, entry: Array, unit: Array, units: int, capped: Array | None = None
) -> Bins:
    """Bin losses that could be seen from `entry` on. A `capped` one travels, but does not end."""
    exact = np.ones(y.size, dtype=bool) if capped is None else ~capped
    top = max(float(y.max()), 1.0)
    width = float(np.clip(_WIDTH, top / _MOST_BINS, top / _FEWEST_BINS))
    used = np.arange(int(top / width * (1 + 1e-9)) + 2) * width
    beyond = np.minimum(width * _WIDENING ** np.arange(1, _BINS_BEYOND), max(width, 1.0))
    edges = np.append(used, used[-1] + np.cumsum(beyond))

    def travelled(ends: Array) -> tuple[Array, Array]:
        piece = np.searchsorted(edges, ends, side="right") - 1
        place, size = unit * edges.size + piece, units * edges.size
        counts = np.bincount(place, minlength=size).reshape(units, -1)
        part = np.bincount(place, ends - edges[piece], size).reshape(units, -1)
        passed = np.cumsum(counts[:, ::-1], axis=1)[:, ::-1] - counts
        ended = np.bincount(place[exact], minlength=size).reshape(units, -1)
        return ended, part + passed * np.append(np.diff(edges), 0.0)

    counts, exposure = travelled(y)
    # A loss exactly at an edge, or at its threshold, has travelled next to nothing in its bin.
    exposure = np.maximum(exposure - travelled(entry)[1], 1e-3 * width * counts)
    tops = np.zeros(units)
    np.maximum.at(tops, unit, y)
    largest = np.sort(y[exact])[-max(20, y.size // 33) :]
    reach = np.maximum(y - np.maximum(entry, largest[0]), 0.0).sum()
    return Bins(edges, counts, exposure, tops, float(largest.size / max(reach, 1e-9)))


@dataclass(frozen=True)
class _Grouping:
    """Each unit's level in one way of grouping the units, and how many columns a level has."""

    level: Array
    columns: int
    place: slice


def _groupings(levels: Sequence[Array], columns: int) -> list[_Grouping]:
    """One for each `by` column, and with several, one more for what is left to each unit."""
    found, start = [], 0
    for number, level in enumerate(
        [*levels, *([np.arange(levels[0].size)] * min(len(levels) - 1, 1))]
    ):
        count = int(level.max()) + 1
        own = 1 if count > _VERY_MANY else 2 if count > _MANY or number == len(levels) else columns
        found.append(_Grouping(level, own, slice(start, start + count * own)))
        start += count * own
    if start > limits.DESIGN_COLUMNS:
        raise CovriskError(
            f"{levels[0].size:,} units need more than the limit of {limits.DESIGN_COLUMNS:,} "
            "columns. Group the units more coarsely."
        )
    return found


@dataclass(frozen=True)
class _Component:
    """A normal posterior under one candidate and one setting of the units' likeness.

    The coefficients are the units' and then the common ones.
    """

    log_weight: float
    mean: Array
    columns: Array
    coef: Array
    root: Array


def _fit_candidate(
    bins: Bins,
    groupings: Sequence[_Grouping],
    priors: Priors,
    settings: Sequence[tuple[Likeness, ...]],
    candidate: Candidate,
) -> list[_Component]:
    """The candidate under each setting, weighted by Laplace's marginal likelihood."""
    y, (unit, piece) = bins.middles, np.nonzero(bins.exposure > 1e-9)
    mean, common = forms.common_prior(y, candidate, priors)
    own, start = forms.unit_columns(y), groupings[-1].place.stop
    design = np.zeros((unit.size, start + common.shape[1]))
    design[:, start:] = common[piece]
    ridges = np.ones((len(settings), design.shape[1]))
    for number, grouping in enumerate(groupings):
        first = grouping.place.start + grouping.columns * grouping.level[unit, None]
        places = first + np.arange(grouping.columns)
        np.put_along_axis(design, places, own[piece, : grouping.columns], axis=1)
        for ridge, setting in zip(ridges, settings, strict=True):
            # What is left to a unit varies no more than its groups do.
            likeness = min(setting[number : number + 1] or setting, key=lambda each: each.tail)
            deviations = forms.unit_deviations(likeness)[: grouping.columns]
            ridge[grouping.place] = np.tile(deviations**-2, grouping.level.max() + 1)

    poisson = Likelihood(LinkedFamily.of(COUNT_FAMILIES["poisson"]), np.ones(unit.size, int), None)
    rows = Rows([design], [mean[piece] + np.log(bins.exposure[unit, piece])])
    # A penalty with a fixed df is never chosen again, and these are only ever given.
    penalties = [Penalty(slice(i, i + 1), 1.0) for i in range(design.shape[1])]
    counts = np.tile(bins.counts[unit, piece].astype(float), (len(settings), 1))
    problem = Problem(rows, poisson, penalties)
    found = solve(problem, counts, np.zeros(design.shape[1]), ridges, select=False, tolerance=1e-4)
    if (found.status == Status.FAILED).any():
        raise CovriskError(
            f"The {candidate.name} could not be fitted. Check the amounts for errors."
        )
    evidence = found.loglik + (np.log(ridges) - ridges * found.coef**2).sum(axis=1) / 2
    evidence += np.log(np.einsum("sii->si", found.root)).sum(axis=1)
    weights = [
        candidate.weight * np.prod([each.weight for each in setting]) for setting in settings
    ]
    return [
        _Component(log_weight, mean, common, coef, root)
        for log_weight, coef, root in zip(
            evidence + np.log(weights), found.coef, found.root, strict=True
        )
    ]


@dataclass(frozen=True)
class Curves:
    """Draws of the log hazards: a `common` curve, plus each unit's `own` multiples of `columns`."""

    edges: Array
    common: Array
    own: Array
    columns: Array
    least: Array

    def of_unit(self, unit: int) -> HazardCurves:
        """One unit's hazards, a row for each draw."""
        logs = np.clip(
            self.common + self.own[:, unit] @ self.columns.T, -_LARGEST_LOG, _LARGEST_LOG
        )
        return HazardCurves(self.edges, np.maximum(np.exp(logs), self.least[unit]))

    def median(self) -> Array:
        """By unit, the hazards that give the median survival function of the draws.

        The median of falling curves falls, so this is a distribution, and its far quantiles are
        the medians of the draws'.
        """
        found = np.empty(self.least.shape)
        for unit in range(len(found)):
            curves = self.of_unit(unit)
            found[unit, :-1] = np.diff(np.median(curves.cumulative, axis=0)) / np.diff(self.edges)
            found[unit, -1] = np.median(curves.hazards[:, -1])
        return found


@dataclass(frozen=True)
class Posterior:
    """The components of each candidate."""

    bins: Bins
    priors: Priors
    groupings: Sequence[_Grouping]
    components: Sequence[Sequence[_Component]]

    @property
    def weights(self) -> Array:
        """Each candidate's posterior chance."""
        logs = [special.logsumexp([part.log_weight for part in each]) for each in self.components]
        return special.softmax(logs)

    def draws(self, count: int, rng: np.random.Generator, candidate: int | None = None) -> Curves:
        """Draws from the average, or from one candidate. Each is followed by its mirror image."""
        chosen = self.components if candidate is None else [self.components[candidate]]
        parts, pairs = list(itertools.chain(*chosen)), (count + 1) // 2
        chances = np.cumsum(special.softmax([part.log_weight for part in parts]))
        owner = np.searchsorted(chances[:-1], (rng.permutation(pairs) + 0.5) / pairs)
        bins, columns = self.bins, forms.unit_columns(self.bins.middles)
        common = np.empty((pairs, 2, bins.edges.size), dtype=np.float32)
        own = np.zeros((pairs, 2, len(bins.tops), columns.shape[1]), dtype=np.float32)
        for number in np.unique(owner):
            part, mine = parts[number], owner == number
            noise = rng.standard_normal((mine.sum(), 1, part.coef.size)) @ part.root.T
            coef = part.coef + noise * np.array([[1.0], [-1.0]])
            common[mine] = part.mean + coef[..., self.groupings[-1].place.stop :] @ part.columns.T
            for grouping in self.groupings:
                by_level = coef[..., grouping.place].reshape(len(coef), 2, -1, grouping.columns)
                own[mine, :, :, : grouping.columns] += by_level[:, :, grouping.level]
        least = min(self.priors.least_hazard, 0.8 * bins.top_hazard)
        return Curves(
            bins.edges,
            common.reshape(2 * pairs, -1)[:count],
            own.reshape(2 * pairs, *own.shape[2:])[:count],
            columns,
            np.where(bins.middles > bins.tops[:, None], least, 0.0),
        )

    def estimate(self, candidate: int | None = None) -> Array:
        """Each unit's median hazards, which do not depend on the user's seed."""
        count = _ESTIMATE_DRAWS if candidate is None else _ESTIMATE_DRAWS // 4
        return self.draws(count, np.random.default_rng(0), candidate).median()


def fit_tails(bins: Bins, levels: Sequence[Array], priors: Priors, workers: Workers) -> Posterior:
    """Fit every candidate. `levels` gives each unit's level in each `by` column."""
    groupings = _groupings(levels, forms.unit_columns(bins.middles).shape[1])
    # The first two columns each have their own likeness, and any others follow the second.
    settings = [
        (*pair, *pair[-1:] * (len(levels) - 2))
        for pair in itertools.product(priors.likenesses, repeat=min(len(levels), 2))
    ]
    flexible = max(priors.candidates, key=lambda candidate: candidate.size)
    first = _fit_candidate(bins, groupings, priors, settings, flexible)
    kept = special.softmax([part.log_weight for part in first]) > _NEGLIGIBLE
    settings = list(itertools.compress(settings, kept))
    others = [candidate for candidate in priors.candidates if candidate is not flexible]
    fit = partial(_fit_candidate, bins, groupings, priors, settings)
    components = list(workers.map(fit, others))
    components.insert(priors.candidates.index(flexible), list(itertools.compress(first, kept)))
    return Posterior(bins, priors, groupings, components)
