"""The solver: a problem, its products and linear algebra, and the choice of smoothness."""
