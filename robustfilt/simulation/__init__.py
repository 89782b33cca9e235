"""Simulation. It knows a filter only by its ``run`` method."""
