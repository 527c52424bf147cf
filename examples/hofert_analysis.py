"""The analysis of Chavez-Demoulin, Embrechts and Hofert (2014), on the simulated bank.

Threshold, tests, chosen model, residuals and VaR bands. Plots go to the current folder.
"""

from itertools import pairwise

import covrisk as cr

data = cr.LossData(cr.simulate_bank(seed=1).losses, by="line")
print(cr.describe(data), cr.count_matrix(data), sep="\n\n")

# 1. The threshold.
choice = cr.recommend_threshold(data)
print(choice)
cr.plots.mean_excess(cr.mean_excess(data)).savefig("mean_excess.png")
cr.plots.stability(choice.evidence).savefig("stability.png")

# 2. Frequency: likelihood ratios for line and time, then AIC for the spline in time.
counts = data.counts(choice.threshold)
nested = [cr.Frequency(formula).fit(counts) for formula in ("1", "line", "line + time")]
for small, large in pairwise(nested):
    print(large.model.formula, cr.likelihood_ratio(small, large), sep="\n")
search = cr.search_df(cr.Frequency("line"), counts, "time", range(1, 9))
cr.plots.df_search(search).savefig("df_search.png")
frequency = cr.Frequency(search["formula"][search["chosen"]].item())

# 3. Severity: keep each addition that a likelihood-ratio test supports at 5%.
chosen = cr.Severity("gpd", threshold=choice.threshold).fit(data.losses)
for change in (
    {"xi": "line"},
    {"xi": "line + time"},
    {"nu": "line"},
    {"nu": "line + time"},
    {"nu": "line + s(time, df=3, fx=True)"},
):
    candidate = chosen.model.replace(**change).fit(data.losses)
    p_value = cr.likelihood_ratio(chosen, candidate)["p_value"].item()
    print(f"{change}: p = {p_value:.2g}")
    if p_value < 0.05:
        chosen = candidate

# 4. The chosen model and its residuals.
fit = cr.LossModel(frequency, chosen.model).fit(data)
print(fit.summary(), cr.goodness_of_fit(fit, 199), sep="\n\n")
cr.plots.qq(cr.qq_table(fit, scale="exponential")).savefig("qq.png")
cr.plots.worm(cr.qq_table(fit, by="line")).savefig("worm.png")
cr.plots.effects(cr.partial_effects(fit)).savefig("effects.png")

# 5. VaR bands: the paper's method, then covrisk's default.
paper = cr.bootstrap(fit, 499, seed=1, strata=["line", "year"], interval="percentile")
cr.plots.capital(paper.capital(method="pot")).savefig("var_paper.png")
cr.plots.capital(cr.bootstrap(fit, 499, seed=1).capital()).savefig("var.png")
