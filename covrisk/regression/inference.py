"""Tests of whether terms are needed.

For unpenalised terms this is the Wald test. A penalised term is tested through its efficient
score, weighted as if it had a few degrees of freedom. Those weights ignore the smoothness
that the data chose, so the choice cannot inflate the test's size.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from covrisk.arrays import Array
from covrisk.regression.problem import Penalty


@dataclass(frozen=True)
class ChiSquareMix:
    """A statistic that, under the null, is a weighted sum of χ² variables with one degree each."""

    statistic: float
    weights: Array

    def __add__(self, other: "ChiSquareMix") -> "ChiSquareMix":
        """The joint test of two independent fits."""
        return ChiSquareMix(
            self.statistic + other.statistic, np.append(self.weights, other.weights)
        )

    @property
    def p_value(self) -> float:
        """From the χ² with the same first three moments; exact if the weights are equal."""
        first, second, third = ((self.weights**power).sum() for power in (1, 2, 3))
        if first < 1e-8:
            return 1.0
        df = second**3 / third**2
        return float(special.chdtrc(df, max((self.statistic - first) * second / third + df, 0.0)))


def joint_test(
    coef: Array, root: Array, ridge: Array, penalties: Sequence[Penalty], columns: Array
) -> ChiSquareMix:
    """Test that the coefficients at `columns`, which are whole terms, are all zero."""
    if not columns.size:
        return ChiSquareMix(0.0, np.empty(0))
    # From the root's own triangle, so that a flat direction does not square the conditioning.
    half = np.linalg.inv(np.linalg.qr(root[columns].T, mode="r"))
    precision = half @ half.T
    score = precision @ coef[columns]
    information = precision - np.diag(ridge[columns])
    reference = np.zeros(columns.size)
    for penalty in penalties:
        own = (columns >= penalty.columns.start) & (columns < penalty.columns.stop)
        if own.any():
            sizes = np.linalg.eigvalsh(information[np.ix_(own, own)])
            reference[own] = max(sizes[-2:][0], 1e-3 * sizes[-1], 1e-8)
    if not reference.any():
        return ChiSquareMix(float(np.sum((coef[columns] @ half) ** 2)), np.ones(columns.size))
    weighting = np.linalg.pinv(information + np.diag(reference), hermitian=True)
    weights = np.clip(np.linalg.eigvals(weighting @ information).real, 0.0, 1.0)
    return ChiSquareMix(float(score @ weighting @ score), weights)
