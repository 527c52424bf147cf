"""Choosing between models, thresholds and treatments."""
