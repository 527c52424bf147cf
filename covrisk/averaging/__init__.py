"""The default model: an average over forms of the tail, with every spread integrated over."""
