"""VaR by business line over time, on the simulated bank. Plots go to the current folder."""

import covrisk as cr

bank = cr.simulate_bank(seed=1)
data = cr.LossData(
    bank.losses, amount="loss", date="date", by="line", period="quarter", covariates=bank.kris
)
model = cr.LossModel(
    cr.Frequency("line + downtime + s(time)"),
    cr.Severity("gpd", threshold=100_000, xi="line", nu="line + turnover + s(time)"),
)
fit = model.fit(data)
print(fit.summary())

boot = cr.bootstrap(fit, 499, seed=1)
capital = boot.capital(level=0.999)
cr.plots.capital(capital).savefig("var.png")
inside = bank.capital()["var"].between(capital["lower"], capital["upper"])
print(f"The true VaR lies inside the band in {inside.mean():.0%} of the cells.")

# A year ahead, with the KRIs where they are now. The trend is extrapolated, and a warning says so.
print(boot.capital(at=bank.kris.query("period == '2025Q4'").assign(period="2026Q4")))

result = cr.backtest(fit, start="2021Q1")
print(result)
cr.plots.backtest(result.forecasts).savefig("backtest.png")
