"""What a user's type checker sees. `make lint` fails if a line marked to be ignored is accepted."""

from typing import assert_type

import pandas as pd

import covrisk as cr


def usage(losses: pd.DataFrame) -> None:
    fit = cr.LossModel(cr.Frequency(), cr.Severity("gpd")).fit(cr.LossData(losses, by="line"))
    assert_type(fit, cr.LossFit)
    assert_type(cr.bootstrap(fit), cr.Bootstrap)
    assert_type(cr.sensitivity(cr.bootstrap(fit), {"downtime": cr.Shift(sd=1)}), pd.DataFrame)
    cr.plots.capital(fit.capital([0.99, 0.999], at={"line": "Retail"}))

    cr.sensitivty(fit)  # type: ignore[attr-defined]
    cr.bootstrap("fit")  # type: ignore[arg-type]
    fit.capital(method="mc", yaers=10)  # type: ignore[call-arg]
