"""Arguments and TOML to calls."""
