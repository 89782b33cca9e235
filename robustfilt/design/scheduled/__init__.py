"""Filters and bounds for parameters that move or are measured: see docs/scheduling.md."""
