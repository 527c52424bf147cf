"""What each KRI does to capital."""
