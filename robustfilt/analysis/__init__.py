"""Exact measures. They use NumPy and SciPy only, so that they can check the LMIs."""
