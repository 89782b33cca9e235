"""Filters with fixed or scheduled gains, the signals that any filter takes, and what it returns."""
