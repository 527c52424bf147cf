"""What each KRI does to capital, on the simulated bank. Plots go to the current folder.

In truth `downtime` drives the frequency, `turnover` the severity, and `audit_score` nothing.
"""

import covrisk as cr

data = cr.simulate_bank(seed=1).data()
kris = ["downtime", "turnover", "audit_score"]


def fitted(*terms):
    formula = " + ".join(["line", *terms, "s(time)"])
    severity = cr.Severity("gpd", threshold=100_000, xi="line", nu=formula)
    return cr.LossModel(cr.Frequency(formula), severity).fit(data)


# On its own audit_score passes the screen, because it follows downtime.
print(cr.screen_kris(fitted(), kris, lags=[0, 1]))

# With all three in the model, it shows no effect.
boot = cr.bootstrap(fitted(*kris), 499, seed=1)
table = cr.sensitivity(boot, kris, cr.Shift(sd=-1))
print(table.query("line == 'Trading and Sales'"))
row = table.query("line == 'Trading and Sales' and kri == 'downtime'").iloc[0]
print(
    f"Cut downtime by one standard deviation and capital falls by {-row.percent:.0f}%, between "
    f"{-row.percent_upper:.0f}% and {-row.percent_lower:.0f}%, all else equal. In money it falls "
    f"by {-row.change / 1e6:.0f}m, between {-row.upper / 1e6:.0f}m and {-row.lower / 1e6:.0f}m."
)
cr.plots.tornado(table).savefig("tornado.png")

cr.plots.response(cr.response_curve(boot, "turnover")).savefig("response.png")
print(cr.stress(boot, {"downtime": cr.Shift(sd=1), "turnover": cr.Shift(to=2)}))
print(cr.reverse_stress(boot, "turnover", percent=-10))
cr.plots.attribution(cr.attribution(boot, "2020Q4", "2025Q4")).savefig("attribution.png")
