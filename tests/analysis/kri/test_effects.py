import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import covrisk as cr


def test_a_linear_partial_effect_is_its_coefficient(fit):
    alone = fit.model.severity.fit(fit.data.losses)
    curve, with_shocks = (
        cr.partial_effects(f).query("parameter == 'nu' and variable == 'turnover'")
        for f in (alone, fit)
    )
    assert (with_shocks["upper"].to_numpy() > curve["upper"].to_numpy()).all()
    row = alone.coefficients.set_index("coefficient").loc["turnover"]
    centred = curve["value"].astype(float) - curve["value"].mean()
    assert_allclose(curve["effect"], row["estimate"] * centred)
    assert_allclose(
        curve["upper"] - curve["effect"], 1.959964 * row["se"] * centred.abs(), rtol=1e-6
    )
    by_line = cr.Frequency("line + s(time, by=line)").fit(fit.data.counts(1e5))
    assert cr.partial_effects(by_line).query("variable == 'time'")["given"].nunique() == 8


def crossed_counts():
    """Only the line matters, and the rows come in no order."""
    rng = np.random.default_rng(0)
    line, event = rng.integers(4, size=(2, 2000))
    return pd.DataFrame(
        {
            "line": np.array(list("ABCD"))[line],
            "event": np.array(list("wxyz"))[event],
            "count": rng.poisson(5 * np.exp(0.5 * line)),
        }
    )


@pytest.mark.parametrize("formula", ["line * event", "re(line) + re(event) + re(line, event)"])
def test_a_factors_partial_effect_holds_the_other_factor_fixed(formula):
    effects = cr.partial_effects(cr.Frequency(formula).fit(crossed_counts())).groupby("variable")
    assert_allclose(effects.get_group("event")["effect"], 0, atol=0.04)
    assert_allclose(effects.get_group("line")["effect"], [-0.75, -0.25, 0.25, 0.75], atol=0.04)


def test_a_nested_factors_partial_effect_is_given_level_by_level():
    counts = crossed_counts().assign(desk=lambda rows: rows["line"] + rows["event"])
    effects = cr.partial_effects(cr.Frequency("line + re(line, desk)").fit(counts))
    desks = effects.query("variable == 'desk'")
    assert desks.groupby("given").size().to_dict() == {f"line = {line}": 4 for line in "ABCD"}
    assert_allclose(desks["effect"], 0, atol=0.04)
