"""A severity family of your own: the Fréchet, or inverse Weibull. The losses are simulated."""

import numpy as np
import pandas as pd

import covrisk as cr


@cr.register_family
class Frechet(cr.Family):
    """F(x) = exp(-(x / scale) ** -shape)."""

    name = "frechet"
    links = {"scale": "log", "shape": "log"}

    def logpdf(self, x, scale, shape):
        z = np.log(x / scale)
        return np.log(shape / x) - shape * z - np.exp(-shape * z)

    def logsf(self, x, scale, shape):
        return np.log(-np.expm1(-((x / scale) ** -shape)))

    def ppf(self, q, scale, shape):
        return scale * (-np.log(q)) ** (-1 / shape)


if __name__ == "__main__":
    rng = np.random.default_rng(1)
    line = rng.choice(["Retail", "Trading"], 3000)
    amounts = Frechet().ppf(rng.random(3000), np.where(line == "Retail", 2e4, 6e4), 1.5)
    losses = pd.DataFrame({"line": line, "date": rng.integers(2016, 2026, 3000), "loss": amounts})

    severity = cr.Severity("frechet", threshold=15_000, scale="line")
    fit = cr.LossModel(cr.Frequency("line"), severity).fit(cr.LossData(losses, by="line"))
    print(fit.severity.summary())
    print(cr.goodness_of_fit(fit, 99))
    print(cr.bootstrap(fit, 199, seed=1).capital(at={"line": ["Retail", "Trading"]}))
