"""A design as one HTML page, with its plots inside it."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from robustfilt.analysis._measures import exact_cost
from robustfilt.design import _report as report
from robustfilt.design._result import baselines_of, proofs_of
from robustfilt.design._worst_case import WorstCase, describe_worst
from robustfilt.design.core._frozen import frozen_at
from robustfilt.design.core._task import Task
from robustfilt.model._range import largest_step
from robustfilt.model.plant._plant import is_linear, sectors_of
from robustfilt.model.plant._spectrum import Spectrum, allow_any_bandwidth
from robustfilt.simulation._simulate import simulate
from ._frequency import plot_error_gain
from ._html import Draw, bullets, document, figures
from ._labels import known_labels, names_in
from ._robustness import NOMINAL, names_of, plot_parameters
from ._signals import plot_errors, plot_estimates

_MOST_PARAMETERS, _MOST_SIGNALS, _STEPS = 4, 3, 1000
_QUICK = 0.02  # seconds for one H2 norm, up to which the frequency response is drawn


def _inputs(task: Task) -> list[Any] | None:
    """The design's input_weight."""
    if task.model.input_sizes is None:
        return None
    spectra = task.model.spectra or [None] * len(task.model.input_sizes)
    return [s or size for s, size in zip(spectra, task.model.input_sizes.tolist(), strict=True)]


def _worst_standing_still(design: Any) -> WorstCase | None:
    baselines = baselines_of(design)
    point = baselines.worst_point
    return None if point is None else describe_worst(baselines.space, point)


def _drive(task: Task, start: WorstCase, steps: int) -> dict[str, Any]:
    """From the worst point, each parameter sweeps at its rate, or slowly enough to see."""
    family, path = task.model.whole().family, {}
    assert family is not None
    for name, (low, high) in family.ranges.items():
        path[name] = start.parameters[name]
        if one := task.model.moving.get(name):
            width = high - low
            step = min(largest_step(one, task.model.plant.dt), 4 * width / steps)
            travelled = path[name] - low + step * np.arange(steps)
            path[name] = np.clip(high - np.abs(travelled % (2 * width) - width), low, high)
    return path


def _simulation(
    design: Any, filters: Mapping[str, Any], labels: Any, entry: int, figure: Figure
) -> None:
    task, worst = proofs_of(design)[0].task, _worst_standing_still(design)
    plant: Any = task.model.plant if worst is None else worst.plant
    if not is_linear(plant) and any(s.function is None for s in sectors_of(plant).values()):
        plant = plant.linearize("upper")
    white = partial(Spectrum, bandwidth=1e3 / (plant.dt or 1))
    u: Any = [s if isinstance(s, Spectrum) else white(s) for s in _inputs(task) or ()] or None
    channel = task.model.network.given if worst is None else worst.channel
    stable = np.abs(np.linalg.eigvals(plant.A.get(0, [[0]]))).max() < 1.001
    steps, path = _STEPS if stable else 60, {}
    if task.model.moving and worst is not None:
        plant, path = design.plant, _drive(task, worst, steps)
    run, found = simulate(plant, channel, steps=steps, seed=0, u=u, parameters=path or None), {}
    for name, f in filters.items():
        told = {one: path[one] for one in f.measured} or None
        found[name] = f.run(run.y, run.ages, run.u if f.n_inputs else None, parameters=told)
    figure.set_figheight(4.6)
    over, under = figure.subplots(2, sharex=True, height_ratios=[3, 2])
    plot_estimates(run, found, entry=entry, labels=labels, ax=over).set_xlabel("")
    plot_errors(run, found, entry=entry, labels=labels, ax=under)


def _drawings(design: Any, labels: Any) -> Iterator[tuple[str, Draw]]:
    task, space, worst = (
        proofs_of(design)[0].task,
        baselines_of(design).space,
        _worst_standing_still(design),
    )
    filters = {"robust" if space.dimension else "this filter": design.filter}
    if design.nominal_filter is not None:
        filters[NOMINAL] = design.nominal_filter

    of_signals = {name: labels[name] for name in names_in(task.model.plant) if name in labels}

    def on_axes(plot: Callable[..., Any], *arguments: Any, **options: Any) -> Draw:
        options = {"labels": labels} | options
        return lambda figure: plot(*arguments, **options, ax=figure.subplots())

    at = " at the first vertex" if space.dimension else ""
    if worst is not None and space.dimension:
        at = " at the worst point found"
        band = " A band covers the other parameters." if space.dimension > 1 else ""
        if task.model.moving:
            band += " The errors are for parameters that stand still; the bound holds as they move."
        for name in sorted(space.names, key=lambda name: name not in task.model.measured)[
            :_MOST_PARAMETERS
        ]:
            yield f"The exact error against {name}.{band}", on_axes(plot_parameters, design, name)
        if not space.names:
            yield "The exact error over the polytope.", on_axes(plot_parameters, design)
    swept = (
        ", from which the parameters sweep"
        if any(r.rate for r in task.model.moving.values())
        else ""
    )
    for entry in range(min(task.model.plant.n_targets, _MOST_SIGNALS)):
        yield (
            f"One run{at}{swept}, with white noise for w.",
            partial(_simulation, design, filters, of_signals, entry),
        )
    (plant, *_), network = task.model.actual
    if worst and exact_cost("h2", plant, network, design.filter.order).seconds < _QUICK:
        if task.model.moving:
            still: Any = worst.parameters
            filters = {name: frozen_at(f, still) for name, f in filters.items()}
        options = {"input_weight": _inputs(task), "frequencies": np.geomspace(1e-3, np.pi, 120)}
        draw = on_axes(
            plot_error_gain, worst.plant, worst.channel, filters, labels=of_signals, **options
        )
        yield f"The error for a sinusoidal disturbance{at}.", draw


def _table(rows: list[tuple[str, list[str]]]) -> str:
    cells = ((escape(name), "<br>".join(map(escape, lines))) for name, lines in rows)
    return f"<table>{''.join(f'<tr><th>{a}</th><td>{b}</td></tr>' for a, b in cells)}</table>"


def page(design: Any, title: str | None, labels: Any) -> str:
    labels = known_labels(labels, names_of(design))
    allow_any_bandwidth()  # a white input is simulated as a very wide Spectrum
    proofs, baselines = proofs_of(design), baselines_of(design)
    beside, verdicts = report.beside_baselines(baselines)
    facts = report.facts_of(proofs, baselines, design.time)
    missing = "<p>Baselines need a linear plant of moderate size, and no varying polytope.</p>"
    parts = [
        f'<p class="claim">{escape(report.heading_of(proofs).replace("<=", "≤"))}</p>',
        "<h2>Was it worth it?</h2>",
        _table([(name, [text]) for name, text in beside]) if beside else missing,
        *(f'<p class="verdict">{escape(verdict)}</p>' for verdict in verdicts),
        "<h2>What the bound assumes</h2>",
        bullets(design.assumptions),
        f"<p>{escape(report.HOW_TO_VALIDATE)}</p>",
        "<h2>Plots</h2>",
        *figures(_drawings(design, labels)),
        "<h2>The filter and its check</h2>",
        _table([row for row in facts if row[0] not in ("assumes", "next")]),
        f"<pre>{escape(report.gains_text(design.filter))}</pre>",
    ]
    return document(str(title or "Filter design"), parts)
