"""Small simulated banks with known truth, for the coverage and significance studies.

Four lines are observed for 40 quarters. `downtime` drives both the rate and the scale of losses.
The truth is worked out from the parameters here, and not through a fitted model.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import covrisk as cr

THRESHOLD, LINES, QUARTERS = 100_000.0, 4, 40


@dataclass(frozen=True)
class Setting:
    excesses: int
    terms: str
    counts: str
    severity: str

    def model(self, *others):
        wrap = "s({})" if self.terms == "smooth" else "{}"
        formula = " + ".join(
            ["line", *(wrap.format(name) for name in ("downtime", "time", *others))]
        )
        formulas = {"xi": "line", "nu": formula} if self.severity == "gpd" else {"mu": formula}
        return cr.LossModel(
            cr.Frequency(formula, self.counts),
            cr.Severity(self.severity, threshold=THRESHOLD, **formulas),
        )

    def truth(self, cells):
        """The count of one quarter and the severity, in each cell."""
        line, x = cells["line"].to_numpy(dtype=int), cells["downtime"].to_numpy()
        t = cells["time"].to_numpy() - 2021
        if self.terms == "smooth":
            kri, trend, drift = x + 0.15 * (x * x - 1), 0.3 * np.sin(t / 1.6), 0.35 * np.cos(t / 2)
        else:
            kri, trend, drift = x, 0.03 * t, 0.04 * t
        mean = self.excesses / QUARTERS * np.exp(0.25 * kri + trend - 0.04)
        counts = cr.NegativeBinomial(mean, 3.0 if self.counts == "negbin" else np.inf)
        scale = 0.2 * line + 0.3 * kri + drift
        if self.severity == "gpd":
            return counts, cr.GPD(0.4 + 0.2 * line, 100_000 * np.exp(scale), THRESHOLD)
        return counts, cr.LogNormal(11.5 + scale, 2.0).truncate(THRESHOLD)

    def annual(self, cells):
        counts, severity = self.truth(cells)
        return cr.Compound(cr.NegativeBinomial(4 * counts.mean, 4 * counts.size), severity)

    def capital(self, cells):
        return self.annual(cells).value_at_risk(0.999)

    def sample(self, rng):
        """`noise` is independent of everything. `proxy` follows `downtime` and drives nothing."""
        x = rng.standard_normal((3, QUARTERS, LINES))
        for quarter in range(1, QUARTERS):
            x[:, quarter] = 0.5 * x[:, quarter - 1] + np.sqrt(0.75) * x[:, quarter]
        downtime, noise, other = x.reshape(3, -1)
        time, line = np.divmod(np.arange(QUARTERS * LINES), LINES)
        cells = pd.DataFrame({"line": line, "time": 2016.125 + time / 4, "downtime": downtime})
        losses = cells.loc[cells.index.repeat(self.truth(cells)[0].rvs(random_state=rng))]
        losses = losses.assign(loss=self.truth(losses)[1].rvs(random_state=rng))
        kris = cells.assign(noise=noise, proxy=0.7 * downtime + np.sqrt(0.51) * other)
        return cr.LossData(
            losses[["line", "time", "loss"]],
            date="time",
            by="line",
            period="quarter",
            covariates=kris,
            start=2016,
            end=2025,
        )


SETTINGS = [
    Setting(excesses, terms, counts, severity)
    for severity in ("gpd", "lognormal")
    for terms in ("linear", "smooth")
    for excesses in (40, 150)
    for counts in ("poisson", "negbin")
]
