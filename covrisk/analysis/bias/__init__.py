"""Reduced-bias capital."""
