"""What a robust design gains, and what it pays."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from robustfilt._util import check, rounded_up
from robustfilt.design._api import design_h2, design_hinf, worst_case
from robustfilt.design._profile import lines_along, norms_at
from robustfilt.design._result import Certification, Design, baselines_of, proofs_of
from robustfilt.errors import ModelError
from ._fonts import with_glyphs
from ._labels import known_labels, label_of, measure_label, names_in
from ._style import axes, by_name, legend, literal, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NOMINAL = "nominal Kalman"
_WIDE = 30  # values that span this factor get a logarithmic axis
_MOST_VERTICES, _ALONG_A_BOUND = 64, 60


def names_of(design: Design | Certification) -> list[str]:
    """All that the plots of a design can label."""
    model = proofs_of(design)[0].task.model
    return [*model.ranges, *names_in(model.plant)]


def _draw_bound(ax: Axes, design: Design | Certification, name: str | None) -> None:
    """A scheduled H2 bound is a curve, which is drawn for the worst of another measured value."""
    ranges, text = proofs_of(design)[0].task.model.measured, rounded_up(design.bound, 3)
    if name not in ranges or design.measure != "h2":
        ax.axhline(design.bound, color="k", linestyle=":", label=f"bound {text}")
        return
    names = sorted(ranges, key=lambda one: one != name)
    axes = [np.linspace(ranges[one].low, ranges[one].high, _ALONG_A_BOUND) for one in names]
    bounds = design.gamma_at(**dict(zip(names, np.meshgrid(*axes, indexing="ij"), strict=True)))
    curve = bounds.reshape(_ALONG_A_BOUND, -1).max(axis=1)
    ax.plot(axes[0], curve, color="k", linestyle=":", label=f"bound, at most {text}")


def plot_parameters(
    design: Design | Certification,
    parameter: str | None = None,
    *,
    filters: Any = None,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The exact error over a family, robust beside nominal, with the bound and the worst point.

    A band covers some values of the other parameters, and its line is the worst of those. For a
    polytope of more than two vertices, the errors are at those. Where parameters move, the errors
    are for them standing still, and the bound is `gamma_at`, which holds while they move.

    Parameters
    ----------
    parameter : str, optional
        The one along the horizontal axis. By default the first.
    filters : {name: filter or design}, optional
        To draw beside the design's own. By default its `nominal_filter`.
    labels : {name: text}, optional
        Names and units for the parameters, and for "z".
    """
    if not isinstance(design, Design | Certification):
        raise ModelError(f"plot_parameters needs a design, not a {type(design).__name__}.")
    baselines = baselines_of(design)
    if (worst := baselines.worst_point) is None or not (space := baselines.space).dimension:
        raise ModelError(
            "plot_parameters needs an H2 or H∞ bound over a family or a polytope of linear plants "
            "that is not varying. For one plant use plot_error_gain."
        )
    labels = known_labels(labels, names_of(design))
    shown = {"robust": design.filter, NOMINAL: design.nominal_filter}
    if filters is not None:
        shown = {"robust": design.filter, **by_name(filters, "other")}
    marks: dict[str, Any] = {}
    name = None
    if space.names or parameter is not None:
        name = check.choice("parameter", parameter or space.names[0], space.names)
        points, title = lines_along(space, name, worst.point), label_of(labels, name)
        axis = space.n_vertices + space.names.index(name)
        along, at = points[0, :, axis], worst.point[axis]
    elif space.n_vertices == 2:
        along, at = np.unique([*np.linspace(0, 1, 11), worst.point[1]]), worst.point[1]
        points, title = np.column_stack([1 - along, along])[None], "weight of vertex 1"
    else:
        points, title = space.corners[None, :_MOST_VERTICES], "vertex"
        along, at = np.arange(points.shape[1]), worst.point @ np.arange(space.n_vertices)
        marks = {"marker": "o", "linestyle": ""}
    curves = {k: norms_at(space, points, getattr(f, "filter", f)) for k, f in shown.items() if f}
    ax = axes(ax)
    for i, (label, values) in enumerate(curves.items()):
        look, text = style(i) | marks, literal(label)
        if np.isinf(values).any():
            text += ", unbounded in part"
        if len(values) > 1:
            ax.fill_between(
                along, values.min(0), values.max(0), color=look["color"], alpha=0.2, lw=0
            )
        ax.plot(along, values.max(axis=0), label=text, **look)
    _draw_bound(ax, design, name)
    label = "worst found"
    if design.worst is not None and design.worst.value > worst.value:
        ax.axhline(design.worst.value, color="k", linestyle="-.", lw=1, label="worst sweep found")
        label = "worst standing still"
    ax.plot(at, worst.value, "k*", markersize=10, clip_on=False, zorder=4, label=label)
    if marks:
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    elif 0 < _WIDE * along[0] < along[-1]:
        ax.set_xscale("log")
    else:
        ax.ticklabel_format(axis="x", scilimits=(-2, 4))
    if max(v[np.isfinite(v)].max(initial=0) for v in curves.values()) > _WIDE * design.bound:
        ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=0)
    ax.set(xlabel=title, ylabel=measure_label(design.measure, labels))
    legend(ax, "bands: the others vary" if len(points) > 1 else None)
    return with_glyphs(ax)


def plot_tradeoff(
    plant: Any,
    channel: Any = None,
    *,
    points: int = 5,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """The worst RMS error against the H∞ bound, from the least γ to the H2 design's.

    Parameters
    ----------
    points : int
        How many H∞ designs to make.
    **options
        For `design_hinf` and `design_h2`, such as ``timestamps=True``.
    """
    count = check.whole("points", points, 2)
    if isinstance(plant, Design | Certification):
        raise ModelError(
            "plot_tradeoff makes its own designs. Give it the plant, channel and options."
        )
    if "gamma" in options:
        raise ModelError("plot_tradeoff chooses each gamma itself, so leave it out.")
    labels = known_labels(labels, names_in(plant, channel), complete=False)

    def worst(gains: Any, measure: str) -> float:
        weight = options.get("input_weight")
        return worst_case(plant, channel, gains, measure=measure, input_weight=weight).value

    if getattr(plant, "moving", None):
        raise ModelError(
            "plot_tradeoff needs constant parameters that are not measured, since a scheduled "
            "design does not trade H∞ for H2. Give each Range as a pair (low, high)."
        )
    options = {"method": "direct"} | options
    hinf, h2 = design_hinf(plant, channel, **options), design_h2(plant, channel, **options)
    end, designs = worst(h2.filter, "hinf"), [hinf]
    if end > 1.01 * hinf.bound:
        gammas = hinf.bound * (end / hinf.bound) ** np.linspace(0, 1, count)[1:] ** 2
        designs += [design_hinf(plant, channel, gamma=gamma, **options) for gamma in gammas]
    errors, ax = [worst(one.filter, "h2") for one in designs], axes(ax)
    ax.plot([one.bound for one in designs], errors, marker="o", label="H∞ designs", **style(0))
    others = [("H2 design", h2.filter, "s", 2), (NOMINAL, h2.nominal_filter, "D", 1)]
    for name, gains, marker, colour in others:
        if gains is not None:
            place = worst(gains, "hinf"), worst(gains, "h2")
            ax.plot(*place, marker, color=style(colour)["color"], label=f"{name}, at its worst")
    if ax.dataLim.x1 > 3 * ax.dataLim.x0 > 0:  # so that a poor baseline does not squash the curve
        ax.set(xscale="log", yscale="log")
    ax.set(xlabel="H∞ bound γ", ylabel=f"worst {measure_label('h2', labels)}")
    legend(ax)
    return with_glyphs(ax)
