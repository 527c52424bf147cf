"""Distributions in, risk measures out. Nothing here knows of formulas."""
