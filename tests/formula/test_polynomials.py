import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from formulaic import model_matrix
from numpy.testing import assert_allclose

import covrisk as cr

X = np.random.default_rng(0).integers(0, 12, 200) ** 1.5
TABLE = pd.DataFrame({"x": X, "count": np.random.default_rng(1).poisson(5 + X)})


def coefficients(formula, table=TABLE):
    return cr.Frequency(formula).fit(table).coefficients["estimate"].to_numpy()


@pytest.mark.parametrize("formula", ["poly(x, 3)", "poly(x, 2, raw=True)"])
def test_coefficients_are_those_of_formulaic(formula):
    theirs = sm.GLM(TABLE["count"], model_matrix(formula, TABLE), sm.families.Poisson()).fit()
    assert_allclose(coefficients(formula), theirs.params, rtol=1e-6)


def test_evenly_spaced_values_give_the_polynomial_contrasts_of_patsy():
    table = pd.DataFrame({"x": [1.0, 2, 3, 4], "count": [3, 9, 4, 20]})
    matrix = patsy.dmatrix("C(x, Poly)", table)
    assert_allclose(
        coefficients("poly(x, 3)", table),
        np.linalg.solve(matrix, np.log(table["count"])),
        rtol=1e-6,
    )


def test_predictions_are_those_of_plain_powers():
    rows = {"x": [0.5, 7.0, 30.0]}
    one, other = (cr.Frequency(f).fit(TABLE).predict(rows) for f in ("poly(x, 2)", "x + I(x**2)"))
    assert_allclose(one, other, rtol=1e-8)


def test_degrees_that_the_values_cannot_support_are_shed():
    assert coefficients("poly(x, 5)", TABLE.assign(x=np.arange(200) % 3)).size == 3
