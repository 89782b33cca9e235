"""Plots. Each takes ``ax=``, returns the axes, and never calls ``show``.

``labels=`` maps a parameter's or a signal's name to its text, as in ``{"z": "speed (rad/s)"}``.
"""

from ._frequency import plot_error_gain
from ._robustness import plot_parameters, plot_tradeoff
from ._signals import plot_attenuation, plot_errors, plot_estimates
from ._tables import plot_comparison, plot_sweep
from ._validation import plot_validation

__all__ = [
    "plot_attenuation",
    "plot_comparison",
    "plot_error_gain",
    "plot_errors",
    "plot_estimates",
    "plot_parameters",
    "plot_sweep",
    "plot_tradeoff",
    "plot_validation",
]
