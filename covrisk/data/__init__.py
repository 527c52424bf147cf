"""Files to tables, tables to `LossData`, and the simulated bank."""
