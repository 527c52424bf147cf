"""What estimated correlations add to the VaR of 56 simulated units over 12 years.

Run it as ``python benchmarks/correlations.py [SAMPLES]``. The units are independent, so any gain
is noise.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import covrisk as cr

UNITS, YEARS = 56, 12


def gain(seed: int) -> float:
    """The relative rise in VaR from the estimated correlations, against none."""
    rng = np.random.default_rng(seed)
    cell = np.repeat(np.arange(UNITS * YEARS), rng.poisson(15, UNITS * YEARS))
    amounts = rng.lognormal(10, 1.5, cell.size)
    losses = pd.DataFrame({"unit": cell // YEARS, "date": 2005 + cell % YEARS, "loss": amounts})
    fit = cr.LossModel(cr.Frequency(), cr.Severity("lognormal")).fit(cr.LossData(losses, by="unit"))
    firm = cr.Firm(fit, "gaussian")
    if np.array_equal(firm.correlation, np.eye(UNITS)):
        return 0.0
    joined, apart = (f.capital(period=2016)["var"][0] for f in (firm, cr.Firm(fit, cr.Copula(0.0))))
    return float(joined / apart - 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cr.CovriskWarning)
    gains = np.array([gain(seed) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 100)])
    print(f"{np.sum(gains == 0)} of {gains.size} samples have no estimated correlation at all.")
    print(f"The mean gain is {gains.mean():.2%}, and the largest {gains.max():.2%}.")
