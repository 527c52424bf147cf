"""Shocks to the rate that last longer than a period, or that units share.

A count model sees each cell alone, so adding up its cells would average such shocks away. They are
estimated from what it leaves unexplained in each unit's yearly totals, as yearly cells would.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.data.panel import Panel
from covrisk.regression.counts import CountEstimate, Frequency, fit_counts
from covrisk.regression.families.counts import COUNT_FAMILIES
from covrisk.regression.families.linked import LinkedFamily
from covrisk.regression.likelihood import Likelihood
from covrisk.regression.problem import Problem, Rows
from covrisk.regression.solver import Status, solve

#: A shock is carried once its score passes this, which chance does in 2 to 3% of samples. The
#: scores are skewed, so this is higher than the normal distribution would ask.
EVIDENT = 2.2
#: A year counts if this much of it was observed.
_WHOLE_YEAR = 0.75
#: Smoothness and the shocks each depend on the other, and settle within this many rounds.
_ROUNDS = 4


@dataclass(frozen=True)
class Shocks:
    """Variances of the factor that multiplies a unit's rate over a year.

    Attributes
    ----------
    lasting : float
        What the periods' own independent variation leaves out.
    shared : float
        The share of the whole variance that all units have in common.
    df : float
        The degrees of freedom behind `lasting`.
    """

    lasting: float = 0.0
    shared: float = 0.0
    df: float = np.inf


def dispersion_of(counts: Array, expected: Array) -> float:
    """One over the negative binomial size of counts about known means."""
    table = pd.DataFrame({"expected": np.maximum(expected, 1e-12)})
    fit = fit_counts(Frequency("1", "negbin"), table, counts, "expected", np.ones(counts.size))
    return 0.0 if fit.poisson_limit else float(np.exp(-fit.solution.coef[-1]))


def _covariance(
    groups: Array, counts: Array, expected: Array, variance: Array
) -> tuple[float, float]:
    """The covariance of the factors on counts in the same group, and its score against zero."""

    def over_pairs(values: Array) -> float:
        return float((np.bincount(groups, values) ** 2).sum() - (values**2).sum()) / 2

    damping = 1 + expected * variance
    products, information = (
        over_pairs((counts - expected) / damping),
        over_pairs(expected / damping),
    )
    if information < 1e-9:
        return 0.0, 0.0
    return products / information, products / np.sqrt(information)


def find_shocks(
    data: Panel, counts: Array, expected: Array, size: Array | float, evident: float = EVIDENT
) -> Shocks:
    """The shocks that the counts show clearly, given their fitted means and sizes."""
    per_year, cells = data.calendar.per_year, data.cells
    period = pd.factorize(cells["time"], sort=True)[0]
    year = pd.factorize(cells["year"], sort=True)[0]
    unit_year = pd.factorize(data.unit_of(cells) * (year.max() + 1) + year, sort=True)[0]
    own = np.broadcast_to(1 / size, counts.shape)
    independent = float(np.average(own, weights=expected + 1e-300)) / per_year

    whole = np.bincount(unit_year, data.observed) >= _WHOLE_YEAR * per_year
    totals, means = (np.bincount(unit_year, values)[whole] for values in (counts, expected))
    years = year[np.unique(unit_year, return_index=True)[1]][whole]
    if np.unique(years).size < 2 or not totals.any():
        return Shocks()

    variance = independent
    if _covariance(unit_year, counts, expected, own)[1] > evident:
        variance = max(dispersion_of(totals, means), independent)
    by_year, year_score = _covariance(years, totals, means, np.asarray(variance))
    by_period, period_score = _covariance(period, counts, expected, own)
    common = 0.0
    if year_score > evident:
        common = by_year
    elif period_score > evident:
        common = by_period / per_year
    # No unit can vary less than what they all share. Yearly cells have already measured that.
    if per_year > 1:
        variance = max(variance, common)
    if variance <= 0:
        return Shocks()
    lasting, shared = variance - independent, min(common / variance, 1.0)
    # Years in which all units move together say no more than one unit's would.
    samples = totals.size / (1 + shared**2 * (totals.size / np.unique(years).size - 1))
    signal = lasting / (variance + 1 / means.mean())
    return Shocks(lasting, shared, max((samples - 1) * signal**2, 3.0))


def steadied(fit: CountEstimate, data: Panel, counts: Array) -> CountEstimate:
    """The fit with its smooths of time chosen again, so that they do not chase lasting shocks.

    Taking the periods as independent makes one bad year look like a turn in the trend.
    """
    regression, chosen = fit.regression, fit.solution.strengths
    problem = regression.problem
    of_time = np.zeros(fit.solution.coef.size, dtype=bool)
    for _, term, places in regression.terms():
        of_time[places] = term.basis and bool({"time", "year"} & set(term.variables))
    free = np.array([p.df is None and of_time[p.columns.start] for p in problem.penalties], bool)
    if fit.model.family != "negbin" or not free.any() or not fit.converged:
        return fit
    rows, block = problem.rows, problem.rows.blocks[0]
    poisson = Likelihood(
        LinkedFamily.of(COUNT_FAMILIES["poisson"]), problem.likelihood.counts, None
    )
    for _ in range(_ROUNDS):
        expected, size = (
            regression.unsort(np.asarray(fit.fitted().mean)),
            float(np.max(fit.fitted().size)),
        )
        lasting = find_shocks(data, counts, expected, size).lasting
        if not lasting:
            break
        # Poisson counts divided by this carry as much information on a trend as the real ones.
        within = 1 + expected.mean() / size
        across = within + expected.mean() * data.calendar.per_year * lasting
        scaled = Rows(rows.matrices[:1], [rows.offsets[0] - np.log(across)])
        y, start = regression.y[None], fit.solution.coef
        trend = solve(Problem(scaled, poisson, problem.penalties), y / across, start[block])
        strengths = np.where(free, np.maximum(trend.strengths[0] * across / within, chosen), chosen)
        start = np.append(start[block], min(start[-1], np.log(30 * (expected.mean() + 1))))
        solution = solve(problem, y, start, strengths, select=False).take(0)
        if solution.status == Status.FAILED:
            break
        # A smoother mean leaves more to the size, so only a fit already at its limit stays there.
        at_limit = solution.status != Status.CONVERGED
        solution = replace(solution, status=np.array(Status.CONVERGED))
        notes = fit.warnings if at_limit else ()
        fit = replace(fit, solution=solution, poisson_limit=bool(at_limit), warnings=notes)
    return fit
