"""Refits, draws and intervals."""
