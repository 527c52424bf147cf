"""Families: a likelihood for each distribution, with its links and derivatives."""
