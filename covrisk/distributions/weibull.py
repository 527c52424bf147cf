"""The Weibull distribution."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from covrisk.arrays import Array, Values
from covrisk.distributions.base import Distribution
from covrisk.distributions.parametric import POSITIVE


@dataclass(frozen=True, eq=False)
class Weibull(Distribution):
    """Weibull: S(x) = exp(−(x / scale) ** shape)."""

    shape: Values
    scale: Values
    _ranges: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}

    def _logpdf(self, x: Array) -> Array:
        power = special.xlogy(self.shape - 1, x) - self.shape * np.log(self.scale)
        return np.log(self.shape) + power + self._logsf(x)

    def _logsf(self, x: Array) -> Array:
        return -np.exp(self.shape * (np.log(x) - np.log(self.scale)))

    def _from_logsf(self, logp: Array) -> Array:
        return np.exp(np.log(self.scale) + np.log(-logp) / self.shape)
