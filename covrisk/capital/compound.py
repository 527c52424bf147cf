"""`Compound`: a count and a severity, and the risk measures of their annual total."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from covrisk import limits
from covrisk.arrays import Array, Values, quiet
from covrisk.capital import lattice, simulation
from covrisk.capital.approximations import APPROXIMATIONS
from covrisk.capital.rough import rough_quantile
from covrisk.distributions.base import infinite_mean_reason
from covrisk.distributions.counts import Counts
from covrisk.distributions.external import as_distribution
from covrisk.distributions.parametric import Parametric
from covrisk.errors import CovriskError, check_choice, check_count, check_probability, warn
from covrisk.parallel import Workers, settle_seed

_LATTICES = {"fft": (lattice.by_fft, 2**22), "panjer": (lattice.by_recursion, 2**16)}
METHODS = (*_LATTICES, "mc", *APPROXIMATIONS)
#: An approximation further than this from the exact quantile draws a warning.
_POOR = 0.05
_HIGHEST_LEVEL = 1 - 1e-8


@dataclass(frozen=True)
class RiskMeasures:
    """Risk measures of annual loss.

    Attributes
    ----------
    var : float or array
        Value at risk.
    es : float, array or None
        Expected shortfall. The closed-form approximations give none.
    se : float, array or None
        For "mc", the Monte Carlo standard error of `var`.
    """

    var: Values
    es: Values = None
    se: Values = None


def check_levels(level: Any) -> list[float]:
    """One confidence level or several, as a list."""
    levels = [check_probability("level", value) for value in np.ravel(level).tolist()]
    if not levels or max(levels) > _HIGHEST_LEVEL:
        raise CovriskError(
            f"Give at least one level, and none above the limit of {_HIGHEST_LEVEL}."
        )
    return levels


def check_years(years: int, level: float) -> int:
    """A number of years to simulate that leaves at least ten beyond the quantile."""
    return check_count(
        "years", years, int(np.ceil(10 / (1 - level) - 1e-6)), limits.SIMULATED_YEARS
    )


@dataclass(frozen=True, eq=False)
class Compound(Parametric):
    """The total of a random number of independent losses in one year.

    Parameters
    ----------
    frequency : Poisson or NegativeBinomial
        The number of losses in a year.
    severity : distribution
        One of covrisk's, or a frozen `scipy.stats` one. Arrays of parameters give many cells.
    """

    frequency: Counts
    severity: Any

    def __post_init__(self) -> None:
        if not isinstance(self.frequency, Counts):
            raise CovriskError(
                "The frequency must be Poisson(mean) or NegativeBinomial(mean, size)."
            )
        object.__setattr__(self, "severity", as_distribution(self.severity))
        super().__post_init__()

    def _mean(self) -> Array:
        with quiet():
            mean = np.where(self.frequency.mean > 0, self.frequency.mean * self.severity._mean(), 0)
        return np.broadcast_to(mean, self.batch_shape)

    def _explained(self, name: str, values: Values) -> Values:
        if np.isinf(self._mean()).any():
            warn(f"The {name} is infinite: {infinite_mean_reason(self.severity)}.")
        return values

    def mean(self) -> Values:
        """Expected annual loss; `inf`, with a warning, if the severity has no mean."""
        return self._explained("expected loss", self._mean().copy()[()])

    def cdf(self, x: Values) -> Values:
        """The probability of an annual loss of at most `x`."""
        shape = np.broadcast_shapes(np.shape(x), self.batch_shape)
        flat = self._flat(shape)
        amounts = np.broadcast_to(np.asarray(x, dtype=float), shape).ravel()
        engine = lattice.engine_for(flat.frequency, flat.severity, lattice.by_fft)
        found = lattice.distribution_function(engine, amounts, flat._no_loss())
        return np.where(np.isnan(amounts), np.nan, found).reshape(shape)[()]

    def value_at_risk(self, level: Values = 0.999, method: str = "fft", **options: Any) -> Values:
        """The quantile of annual loss. The arguments are those of `measures`."""
        return self._measures(level, method, False, **options).var

    def expected_shortfall(
        self, level: Values = 0.999, method: str = "fft", **options: Any
    ) -> Values:
        """The mean of annual loss beyond its quantile; `inf`, with a warning, if there is none."""
        if method in APPROXIMATIONS:
            raise CovriskError(f'method="{method}" gives no expected shortfall. Use "fft".')
        return self.measures(level, method, **options).es

    def measures(
        self,
        level: Values = 0.999,
        method: str = "fft",
        *,
        years: int = 1_000_000,
        seed: int | None = 0,
        n_jobs: int = 1,
        scheduler: Any = None,
    ) -> RiskMeasures:
        """Value at risk and expected shortfall, with the standard error if simulated.

        Parameters
        ----------
        level : float or sequence
            Several levels add a first axis to the results.
        method : {"fft", "panjer", "mc", "sla", "pot", "degen", "isla"}
            The first two are good to about 1e-4. The last four are closed forms, and warn
            where they are more than 5% off.
        years, seed, n_jobs, scheduler
            For "mc": the years to simulate, their seed, and where to run them.
        """
        found = self._measures(
            level, method, True, years=years, seed=seed, n_jobs=n_jobs, scheduler=scheduler
        )
        return found if found.es is None else self._explained("expected shortfall", found)

    def _measures(
        self, level: Values, method: str, shortfall: bool, *, years: int = 1_000_000,
        seed: int | None = 0, n_jobs: int = 1, scheduler: Any = None,
    ) -> RiskMeasures:  # fmt: skip
        check_choice("method", method, METHODS)
        levels = check_levels(level)
        flat = self._flat(self.batch_shape)
        if method == "mc":
            years = check_years(years, max(levels))
            rows = flat._simulated(levels, years, settle_seed(seed), Workers(n_jobs, scheduler))
        elif method in _LATTICES:
            rows = [flat._on_grid(each, method, shortfall) for each in levels]
        else:
            rows = [flat._approximated(each, method) for each in levels]
        shape = (*np.shape(level), *self.batch_shape)
        return RiskMeasures(*(np.reshape(column, shape)[()] for column in zip(*rows, strict=True)))

    def _limited_mean(self, amounts: Array) -> Array:
        return lattice.limited_mean(
            lattice.engine_for(self.frequency, self.severity, lattice.by_fft), amounts
        )

    def _no_loss(self) -> Array:
        """The probability of a total of zero."""
        return np.exp(self.frequency._log_pgf(-self.severity.sf(0.0)))

    def _guess(self, level: float | Array) -> Array:
        guess = rough_quantile(self.frequency, self.severity, level)
        return np.where(guess > 0, guess, np.where(np.isnan(guess), self.severity.isf(1e-3), 1.0))

    def _on_grid(self, level: float, method: str, shortfall: bool) -> tuple[Array, ...]:
        compound, most_points = _LATTICES[method]
        engine = lattice.engine_for(self.frequency, self.severity, compound)
        mean = self._mean() if shortfall else None
        found = lattice.adapt(engine, self._guess(level), self._no_loss(), level, most_points, mean)
        return (
            (found.quantile,)
            if mean is None
            else (found.quantile, (mean - found.below) / (1 - level))
        )

    def _approximated(self, level: float, method: str) -> tuple[Array, ...]:
        value = APPROXIMATIONS[method](self.frequency, self.severity, level)
        with quiet():
            error = np.nan_to_num(value / self._on_grid(level, "fft", False)[0] - 1)
        worst = error[np.abs(error).argmax()]
        if abs(worst) > _POOR:
            warn(
                f'method="{method}" is a poor approximation here: at {level:g} it is up to '
                f'{abs(worst):.0%} too {"high" if worst > 0 else "low"}. Use method="fft".'
            )
        return (value,)

    def _simulated(self, levels: list[float], years: int, seed: int, workers: Workers) -> list[Any]:
        shape, mean = self.batch_shape, self._mean()
        found = np.empty((len(levels), 3, mean.size))
        for cell in range(mean.size):
            one = self._take(shape, cell)
            blocks = simulation.simulate(one.frequency, one.severity, years, seed, cell, workers)
            top = simulation.largest(blocks, simulation.tail_size(years, min(levels)))
            found[:, :, cell] = [simulation.tail_measures(top, years, level) for level in levels]
        found[:, 1, np.isinf(mean)] = np.inf
        return list(found)

    def rvs(self, size: int = 1, random_state: Any = None) -> Array:
        """Simulated annual totals, with `size` years along the first axis."""
        rng = np.random.default_rng(random_state)
        flat = self._flat(self.batch_shape)
        size = check_count("size", size, 1, limits.SIMULATED_YEARS)
        cells = [flat._take(flat.batch_shape, cell) for cell in range(flat.batch_shape[0])]
        totals = [simulation.add_losses(c.frequency.rvs(size, rng), c.severity, rng) for c in cells]
        return np.column_stack(totals).reshape(size, *self.batch_shape)
