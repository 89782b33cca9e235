"""Plots. Each takes ``ax=``, returns the axes, and never calls ``show``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from robustfilt.simulation._comparison import Comparison

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_comparison"]

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7, 3.6), layout="constrained")[1]
    return ax


def _plain(text: Any) -> str:
    """A user's text, which Matplotlib must not read as mathematics or hide from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def plot_comparison(comparison: Comparison, *, ax: Axes | None = None) -> Axes:
    """Each filter's RMS error, with two standard errors and what the filter was allowed to know.

    Against the worst sinusoids it shows the energy ratio, beside the certified γ.
    """
    ax, names = _axes(ax), list(comparison.rmse)
    worst = comparison.frequency[names[0]] is not None
    rmse, spread = (
        np.array(list(c.values())) for c in (comparison.rmse, comparison.standard_error)
    )
    values = np.array(list(comparison.energy_ratio.values())) if worst else rmse
    shown, places = np.where(np.isfinite(values), values, 0), np.arange(len(names))
    usable = np.isfinite(spread) & (rmse > 0)
    errors = 2 * shown * np.divide(spread, rmse, out=np.zeros(len(names)), where=usable)
    bars = ax.barh(places, shown, 0.6, xerr=errors, color=_COLOURS[5], capsize=3)
    ax.bar_label(bars, [f"{value:.3g}" for value in values], label_type="center")
    bounded = [(gamma, i) for i, gamma in enumerate(comparison.gamma.values()) if gamma]
    if worst and bounded:
        ax.plot(*zip(*bounded, strict=True), "D", color=_COLOURS[1], label="certified γ")
        ax.legend(loc="best")

    def label(name: Any) -> str:
        current, ages = comparison.uses_current_reading[name], comparison.uses_ages[name]
        if current is None or ages is None:
            return _plain(name)
        return f"{_plain(name)}\n(y[k{'' if current else '−1'}], {'ages' if ages else 'blind'})"

    ax.set_yticks(places, [label(name) for name in names])
    ax.yaxis.set_inverted(True)
    ax.set_xlabel("energy ratio ‖z − ẑ‖ / ‖w‖" if worst else "RMS error")
    ax.set_ylabel("filter (latest reading used)")
    ax.set_title(comparison.title)
    return ax
