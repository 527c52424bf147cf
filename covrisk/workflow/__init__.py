"""A configuration to its results, as one step for each analysis."""
