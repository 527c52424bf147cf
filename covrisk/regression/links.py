"""Link functions between a parameter and its linear predictor."""

from dataclasses import dataclass

import numpy as np

from covrisk.arrays import Array, Values, within


@dataclass(frozen=True)
class Link:
    """η = log(shift + parameter), or the parameter itself if `shift` is None."""

    name: str
    shift: float | None = None

    def __call__(self, parameter: Values) -> Values:
        """The predictor at `parameter`."""
        return parameter if self.shift is None else np.log(self.shift + parameter)

    def inverse(self, eta: Values) -> Array:
        """The parameter at the predictor `eta`."""
        if self.shift is None:
            return np.asarray(eta)
        exponential = np.expm1 if self.shift else np.exp
        # Beyond ±700 the exponential overflows or vanishes.
        return exponential(within(eta, -700.0, 700.0))

    def slopes(self, parameter: Values) -> tuple[Values, Values]:
        """The first two derivatives of the parameter with respect to the predictor."""
        if self.shift is None:
            return 1.0, 0.0
        return self.shift + parameter, self.shift + parameter


LINKS = {link.name: link for link in (Link("identity"), Link("log", 0.0), Link("log1p", 1.0))}
