"""Smooths by the name that a formula calls them by."""

from covrisk.formula.smooths import random_effect, spline, tensor

SMOOTHS = {"s": spline.SMOOTH, "re": random_effect.SMOOTH, "te": tensor.SMOOTH}
