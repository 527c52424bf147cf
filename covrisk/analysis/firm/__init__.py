"""The firm-wide figure."""
