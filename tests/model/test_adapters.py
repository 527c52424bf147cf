import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import covrisk as cr
from tests.support import BANK_MODEL


@pytest.mark.parametrize(
    "build",
    [
        lambda formula, table: smf.glm(formula, table, family=sm.families.Poisson()).fit(),
        lambda formula, table: smf.poisson(formula, table).fit(disp=False),
        lambda formula, table: smf.negativebinomial(formula, table).fit(
            disp=False, maxiter=500, gtol=1e-8
        ),
    ],
)
def test_statsmodels_as_the_frequency(fit, build):
    result = build("count ~ line + downtime", fit.data.counts(1e5))
    family = "negbin" if "alpha" in result.params else "poisson"
    ours, theirs = (
        cr.LossModel(f, BANK_MODEL.severity).fit(fit.data)
        for f in (cr.Frequency("line + downtime", family), result)
    )
    assert_allclose(theirs.capital(0.9)["var"], ours.capital(0.9)["var"], rtol=1e-4)
    rates = (
        cr.bootstrap(f, 399, seed=1).parameters(at=fit.data.cells[:1])[["rate_lower", "rate_upper"]]
        for f in (ours, theirs)
    )
    assert_allclose(*rates, rtol=0.06)
    with pytest.raises(cr.CovriskError, match="expects"):
        cr.LossModel(result, cr.Severity(threshold=3e5)).fit(fit.data)


def test_pygam_as_the_frequency(fit):
    import pygam

    counts = fit.data.counts(1e5)
    x = np.column_stack([counts["line"].cat.codes, counts["time"]])
    gam = pygam.PoissonGAM(pygam.f(0) + pygam.s(1, n_splines=8)).fit(x, counts["count"].to_numpy())
    theirs = cr.LossModel(cr.ExternalFrequency(gam, ["line", "time"]), BANK_MODEL.severity).fit(
        fit.data
    )
    assert_allclose(theirs.capital()["rate"], 4 * gam.predict(x))
    with pytest.raises(cr.CovriskError, match="names of its features"):
        cr.LossModel(gam, BANK_MODEL.severity).fit(fit.data)
