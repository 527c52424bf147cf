"""Models saved by version 0.1.0, from simulated losses, give the figures that they gave then."""

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import covrisk as cr
from tests.support import ROOT

SAVED = ROOT / "tests" / "model" / "saved"


@pytest.fixture(params=["negbin_with_kris", "seasonal", "row_thresholds", "truncated_poly"])
def name(request):
    return f"format_1_{request.param}"


def test_capital(name):
    expected = pd.read_csv(SAVED / f"{name}_capital.csv", dtype={"period": str})
    capital = cr.load(SAVED / f"{name}.json").capital().astype({"line": str, "period": str})
    if name != "format_1_seasonal":
        assert_frame_equal(capital[expected.columns], expected, rtol=2e-4)
        return
    # That version took one season four times. A year lies between its seasons.
    years = [expected["line"], expected["period"].str[:4]]
    then = expected["var"].groupby(years)
    assert capital["var"].between(then.transform("min"), then.transform("max")).all()
    assert (capital["var"].groupby(years).nunique() == 1).all()


def test_coefficients(name):
    expected = pd.read_csv(SAVED / f"{name}_coefficients.csv")
    fit = cr.load(SAVED / f"{name}.json")
    found = pd.concat([fit.frequency.coefficients, fit.severity.coefficients], ignore_index=True)
    assert_frame_equal(found[expected.columns], expected, rtol=1e-8)


def test_the_saved_losses_can_be_refitted(name):
    fit = cr.load(SAVED / f"{name}.json")
    capital = cr.bootstrap(fit, 39, seed=1).capital(at=fit.data.cells.tail(1)).iloc[0]
    assert capital["lower"] < fit.capital()["var"].iloc[-1] < capital["upper"]


@pytest.mark.parametrize("which", ["negbin_with_kris", "row_thresholds", "truncated_poly"])
def test_a_model_warns_exactly_if_a_new_fit_would_differ(which):
    saved = cr.load(SAVED / f"format_1_{which}.json")
    change = saved.model.fit(saved.data).capital()["var"] / saved.capital()["var"] - 1
    assert any("Refit it" in text for text in saved.warnings) == (change.abs().max() > 0.01)
