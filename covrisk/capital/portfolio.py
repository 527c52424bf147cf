"""`Portfolio`: the total of several units' annual losses, and its allocation back to them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.capital import lattice
from covrisk.capital.compound import Compound, RiskMeasures, check_levels
from covrisk.capital.dependence import Copula
from covrisk.capital.joint_grid import JointGrid, count_quantiles
from covrisk.capital.joint_sample import JointSample, marginal_losses
from covrisk.errors import CovriskError, check_choice, listing, warn
from covrisk.parallel import settle_seed, stream

RULES = ("shortfall", "euler", "var")
_TOTAL_YEARS, _COUNT_YEARS = 2**17, 2**13


def independent_total(
    units: list[Compound], level: float, numbers: Array | None = None, shortfall: bool = False
) -> RiskMeasures:
    """The measures of the total of units with flat parameters, by FFT."""
    grid = JointGrid(units, numbers)
    mean = np.sum([unit._mean() for unit in units], axis=0)
    guesses = np.array([unit._guess(level) for unit in units])
    guess = (guesses.max(axis=0) + guesses.sum(axis=0)) / 2
    found = lattice.adapt(
        grid,
        guess,
        grid.no_loss(),
        level,
        2**22 if numbers is None else 2**13,
        mean if shortfall else None,
        lattice.TOLERANCE * (1 if numbers is None else 10),
    )
    return RiskMeasures(found.quantile, (mean - found.below) / (1 - level) if shortfall else None)


@dataclass(frozen=True, eq=False)
class Portfolio:
    """The annual loss of several units together.

    Parameters
    ----------
    units : dict
        A `Compound` for each unit's name.
    dependence : "independent", "sum" or Copula
        "sum" adds the units' VaRs, which is perfect dependence.
    seed : int
        For a copula's sample.
    """

    units: Mapping[Hashable, Compound]
    dependence: Any = "independent"
    seed: int | None = 0
    _importance: Array | None = field(default=None, repr=False, kw_only=True)
    _samples: dict[float, JointSample] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        units = dict(self.units if isinstance(self.units, Mapping) else enumerate(self.units))
        if not units or not all(
            isinstance(u, Compound) and np.prod(u.batch_shape) == 1 for u in units.values()
        ):
            raise CovriskError("A Portfolio takes a dict from each unit's name to one Compound.")
        if isinstance(self.dependence, Copula):
            self.dependence._matrix(list(units))
        else:
            check_choice("dependence (or give a Copula)", self.dependence, ("independent", "sum"))
        self.__dict__.update(units=units, seed=settle_seed(self.seed))

    @property
    def _flat(self) -> list[Compound]:
        return [unit._flat(unit.batch_shape) for unit in self.units.values()]

    @property
    def _kind(self) -> str:
        return self.dependence.on if isinstance(self.dependence, Copula) else self.dependence

    def _alone(self, level: float, shortfall: bool = False) -> Array:
        """Each unit's own VaR, or its own expected shortfall."""
        return np.concatenate([unit._on_grid(level, "fft", shortfall)[-1] for unit in self._flat])

    def _numbers(self) -> Array | None:
        if self._kind != "counts":
            return None
        copula = self.dependence
        uniforms = copula._stratified(
            copula._matrix(list(self.units)), _COUNT_YEARS, stream(self.seed or 0)
        )
        return np.column_stack(
            [count_quantiles(u.frequency, p) for u, p in zip(self._flat, uniforms.T, strict=True)]
        )

    def _shares(self, level: float) -> Array:
        """How much each unit matters, for a copula's sample to dwell on."""
        return (
            np.ravel([unit._guess(level) for unit in self._flat])
            if self._importance is None
            else self._importance
        )

    def _sample(self, level: float) -> JointSample:
        if level not in self._samples:
            copula, units = self.dependence, self._flat
            count = min(_TOTAL_YEARS, 2**24 // len(units))
            importance = self._shares(level)
            survivals, weights = copula._tail_sample(
                copula._matrix(list(self.units)), importance, level, count, stream(self.seed or 0)
            )
            losses = np.column_stack(
                [marginal_losses(u, s, level) for u, s in zip(units, survivals.T, strict=True)]
            )
            self._samples[level] = JointSample(units, losses, weights)
        return self._samples[level]

    def _measures(self, level: float, shortfall: bool) -> RiskMeasures:
        (level,) = check_levels(float(level))
        if self._kind == "sum":
            return RiskMeasures(
                self._alone(level).sum(), self._alone(level, True).sum() if shortfall else None
            )
        if self._kind == "totals":
            sample = self._sample(level)
            return RiskMeasures(
                sample.quantile(level),
                sample.shortfall(level) if shortfall else None,
                sample.error(level),
            )
        found = independent_total(self._flat, level, self._numbers(), shortfall)
        return RiskMeasures(found.var[0], found.es[0] if shortfall else None)

    def _without_mean(self) -> str:
        return listing(name for name, unit in self.units.items() if np.isinf(unit._mean()).any())

    def measures(self, level: float = 0.999) -> RiskMeasures:
        """The total's `var` and `es`; for a copula on totals, also the standard error `se`."""
        if heavy := self._without_mean():
            warn(f"The expected shortfall is infinite: the tail index ξ is 1 or more for {heavy}.")
        return self._measures(level, True)

    def value_at_risk(self, level: float = 0.999) -> float:
        """The total's quantile."""
        return float(self._measures(level, False).var)

    def expected_shortfall(self, level: float = 0.999) -> float:
        """The total's mean beyond its quantile; `inf`, with a warning, if a unit has no mean."""
        return float(self.measures(level).es)

    def diversification(self, level: float = 0.999) -> float:
        """1 − VaR / the sum of the units' VaRs. It is negative when tails are heavy enough."""
        total = self.value_at_risk(level)
        apart = self._alone(level).sum()
        return float(1 - total / apart) if apart else -np.inf if total else 0.0

    def _matching_level(self, level: float, total: float) -> float | None:
        """The level at which the total's expected shortfall equals `total`, if there is one."""
        from scipy.optimize import brentq

        def excess(depth: float) -> float:
            lower = float(-np.expm1(-depth))
            es = (
                self._sample(level).shortfall(lower)
                if self._kind == "totals"
                else self._measures(lower, True).es
            )
            return float(np.log(es / total))

        low, high = 0.05, float(-np.log1p(-level))
        return None if excess(low) >= 0 else float(-np.expm1(-brentq(excess, low, high, xtol=1e-3)))

    def _keys(self, rule: str, level: float, total: float) -> tuple[str, Array]:
        """The rule that could be followed, and what it allocates in proportion to."""
        if rule == "euler" and self._kind == "totals":
            return rule, self._sample(level).contributions(level)
        if rule == "euler" and self._kind != "sum":
            return rule, np.maximum(
                JointGrid(self._flat, self._numbers()).contributions(total), 0.0
            )
        if rule == "shortfall":
            heavy = self._without_mean()
            if not heavy and (matching := self._matching_level(level, total)):
                return rule, self._alone(matching, True)
            cause = (
                f"The mean is infinite for {heavy}"
                if heavy
                else "The expected loss exceeds the VaR"
            )
            warn(f"{cause}, so no expected shortfall matches the VaR. Capital is allocated by VaR.")
            rule = "var"
        return rule, self._alone(level)

    def allocate(self, level: float = 0.999, rule: str = "shortfall") -> pd.DataFrame:
        """Split the total's VaR among the units. The parts sum to it.

        Parameters
        ----------
        level : float
        rule : {"shortfall", "euler", "var"}
            "shortfall" is in proportion to the units' own expected shortfalls, at the level where
            the total's equals its VaR (Jöhnemark, 2012). "euler" gives each unit its expected loss
            in a year when the total is at its VaR. "var" is in proportion to their own VaRs.

        Returns
        -------
        DataFrame
            `unit`, its own `var`, `allocated`, `share`, and the `rule` that was followed.
        """
        check_choice("allocation rule", rule, RULES)
        total = self.value_at_risk(level)
        rule, keys = self._keys(rule, level, total) if total else (rule, np.ones(len(self.units)))
        if not keys.sum() > 0:
            raise CovriskError(
                "Every unit's own VaR is zero, so VaR cannot share out the total. Use "
                'rule="euler".'
            )
        share = keys / keys.sum()
        return pd.DataFrame(
            {
                "unit": list(self.units),
                "var": self._alone(level),
                "allocated": total * share,
                "share": share,
                "rule": rule,
            }
        )
