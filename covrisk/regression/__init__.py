"""One penalised-likelihood solver, with `Frequency` and `Severity` as thin fronts on it."""
