"""Chebyshev polynomials on a box, and how to fit them to a function."""
