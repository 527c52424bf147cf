"""`LossModel`: data, regressions and capital joined; saving and loading."""
