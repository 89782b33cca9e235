"""The error against frequency."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from robustfilt._util import MatrixLike, check, rounded_up
from robustfilt.analysis._error_gain import error_gain
from robustfilt.model.network._network import ChannelLike
from robustfilt.model.plant._plant import Plant
from robustfilt.model.uncertainty._family import Family, corners_of
from robustfilt.model.uncertainty._plant_kinds import as_polytope
from robustfilt.model.uncertainty._polytope import Polytope
from ._fonts import with_glyphs
from ._labels import known_labels, label_of, names_in
from ._style import axes, by_name, legend, literal, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _some_plants(plant: Any) -> list[Plant]:
    """The corners of an uncertain plant, and some points between them."""
    rng = np.random.default_rng(0)
    if isinstance(plant, Family) and isinstance(plant.nominal, Plant):
        points = [
            {name: rng.uniform(*ends) for name, ends in plant.ranges.items()} for _ in range(6)
        ]
        return [*corners_of(plant, 64), *(plant.at(**point) for point in points)]
    polytope = as_polytope(plant, "plot_error_gain")
    between = rng.dirichlet(np.ones(len(polytope)), 6 if len(polytope) > 1 else 0)
    return [*polytope.vertices, *map(polytope.at, between)]


def plot_error_gain(
    plant: Plant | Polytope | Family,
    channel: ChannelLike | Family,
    filters: Any,
    *,
    frequencies: MatrixLike | None = None,
    input_weight: MatrixLike | None = None,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """`error_gain` against frequency, as a band over the vertices and some points between them.

    A family of channels is taken at its centre.

    Parameters
    ----------
    filters : Filter, SwitchedFilter, Design or {name: any of them}
        A designed H∞ filter's γ is drawn too.
    frequencies : array_like, optional
        In radians per step. The axis is in rad/s if the plant has a ``dt``.
    """
    plants = _some_plants(plant)
    labels = known_labels(labels, names_in(plant, channel), complete=False)
    links = channel.nominal if isinstance(channel, Family) else channel
    dt = plants[0].dt
    angles = check.vector(
        "frequencies", np.geomspace(1e-3, np.pi, 200) if frequencies is None else frequencies
    )
    ax, axis = axes(ax), angles / (dt or 1)
    for i, (name, given) in enumerate(by_name(filters, "filter").items()):
        gains, look = getattr(given, "filter", given), style(i)
        curves = np.array(
            [error_gain(p, links, gains, angles, input_weight=input_weight) for p in plants]
        )
        ax.fill_between(axis, curves.min(0), curves.max(0), color=look["color"], alpha=0.2, lw=0)
        ax.plot(axis, curves.max(axis=0), label=literal(name), **look)
        if gains.guarantee is not None and gains.guarantee.measure == "hinf":
            bound = gains.guarantee.bound
            ax.axhline(
                bound, color=look["color"], linewidth=0.8, label=f"its γ = {rounded_up(bound)}"
            )
    ax.set_xscale("log" if (angles > 0).all() else "linear")
    ax.set_xlabel(f"frequency (rad/{'s' if dt else 'step'})")
    signal = label_of(labels, "z", "")
    ax.set_ylabel("RMS error for a unit sinusoid" + (f",\nin {signal}" if signal else ""))
    ax.set_ylim(bottom=0)
    legend(ax)
    return with_glyphs(ax)
