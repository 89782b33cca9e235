"""Nonlinear plants: a user's NumPy functions, traced, differentiated and compiled."""
