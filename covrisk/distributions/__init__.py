"""Count and loss distributions over arrays of parameters."""
