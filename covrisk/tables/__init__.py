"""Columns, labels and thresholds of pandas tables. Nothing here knows any statistics."""
