"""A simulated bank of 8 lines by 7 event types, from sparse cells to allocated capital."""

import numpy as np
import pandas as pd

import covrisk as cr

LINES = [
    "Corporate Finance", "Trading and Sales", "Retail Banking", "Commercial Banking",
    "Payment and Settlement", "Agency Services", "Asset Management", "Retail Brokerage",
]  # fmt: skip
EVENTS = [
    "Internal fraud",
    "External fraud",
    "Employment",
    "Clients",
    "Damage",
    "Systems",
    "Execution",
]


def simulate(rng, volume, scale, threshold):
    """Ten years of losses above a collection threshold. Damage is rare in every line."""
    rates = volume * np.outer([0.4, 1, 4, 1.5, 0.6, 0.4, 0.5, 1], [0.6, 3, 0.8, 2, 0.1, 0.4, 4])
    scales = scale * np.outer([3, 2.5, 0.6, 1.5, 0.8, 1, 1.2, 0.7], [1.5, 0.7, 0.8, 2.5, 1, 1, 1])
    line, event = np.divmod(np.repeat(np.arange(56), rng.poisson(10 * rates).ravel()), 7)
    table = pd.DataFrame({"line": np.take(LINES, line), "event": np.take(EVENTS, event)})
    table["date"] = pd.Timestamp("2016-01-01") + pd.to_timedelta(
        rng.integers(3653, size=line.size), "D"
    )
    table["loss"] = cr.GPD(0.6, scales[line, event], 20_000).rvs(random_state=rng)
    return table[table["loss"] > threshold]


if __name__ == "__main__":
    rng = np.random.default_rng(1)
    internal, external = simulate(rng, 3, 50_000, 20_000), simulate(rng, 100, 70_000, 100_000)
    data = cr.LossData(
        internal,
        by=["line", "event"],
        period="quarter",
        external=external,
        external_threshold=100_000,
    )
    print(cr.count_matrix(data))

    # Sparse cells borrow from their line and their event type. External losses sharpen the tail.
    model = cr.LossModel(
        cr.Frequency("re(line) + re(event) + re(line, event)"),
        cr.Severity("gpd", threshold=20_000, nu="line + event + source"),
    )
    boot = cr.bootstrap(model.fit(data), 99, seed=1)

    # The sparsest cells are scaled from external data, and experts add one that has had no loss.
    scaled = cr.pivot_scenarios(data, fewer_than=5)
    judged = {
        "line": "Agency Services",
        "event": "Damage",
        "typical": 1e5,
        "worst": 2e7,
        "frequency": 0.1,
    }
    scenarios = pd.concat([scaled, pd.DataFrame([judged])]).drop_duplicates(
        ["line", "event"], keep="last"
    )
    print(scaled)

    for dependence in ("independent", "gaussian", cr.Copula(0.2, df=4), "sum"):
        print(dependence, cr.Firm(boot, dependence, scenarios).capital(period="2025Q4"), sep="\n")

    firm = cr.Firm(boot, "gaussian", scenarios)
    print(firm.allocate("euler").nlargest(5, "allocated"))
    print(
        firm.allocate("shortfall", by="line", scores={"Trading and Sales": 2, "Retail Banking": -1})
    )

    income = pd.DataFrame(rng.uniform(2e8, 6e8, (3, 8)), index=[2023, 2024, 2025], columns=LINES)
    print(f"Basic indicator {cr.basic_indicator(income):,.0f}")
    print(f"Standardised {cr.standardised_charge(income):,.0f}")
