"""Filter design and certification by LMIs. Nothing outside this package imports cvxpy."""
