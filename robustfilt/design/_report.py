"""A result in words: for a terminal, and for a notebook."""

import html
import itertools
import math
import textwrap
from collections.abc import Sequence

import numpy as np

from robustfilt._util import Array, count, rounded_up
from robustfilt.design.core._frozen import frozen_at
from robustfilt.design.core._proof import Proof
from robustfilt.design.scheduled._bound import bound_at
from robustfilt.design.select._catalogue import method_of
from robustfilt.model._ages import LOST
from robustfilt.model.filter._filter import (
    Filter,
    FixedGainFilter,
    SwitchedFilter,
    gains_in,
    mode_key,
    modes_of,
    n_links,
)
from robustfilt.model.filter._gains import filter_matrices
from robustfilt.model.filter._plant_view import SETTLED
from robustfilt.model.plant._plant import is_linear
from robustfilt.model.uncertainty._box import describe_point
from robustfilt.model.uncertainty._family import describe_ranges
from ._assumptions import assumptions_of
from ._worst_case import Baselines

_NAMES = {
    "hinf": "H-infinity norm",
    "h2": "RMS error (H2 norm)",
    "decay": "decay rate",
    "energy": "error energy",
}
HOW_TO_VALIDATE = (
    "The bound is for the model. Test it on a recording with rf.validate or robustfilt validate."
)
_MODES_SHOWN = 8
_AS_GOOD = 1.01
_PRINTING_SECONDS = 10.0  # printing leaves out baselines that would take longer to find


def headline(proofs: Sequence[Proof]) -> Proof:
    """The proof that gives the number. A theorem on stability alone leaves that to another."""
    measure = proofs[0].task.measure
    return next(p for p in proofs if p.task.measure == measure and p.verdict.bound is not None)


def certified_rate(proofs: Sequence[Proof]) -> float | None:
    rates = [p.verdict.bound if p.task.measure == "decay" else p.task.decay for p in proofs]
    return min((rate for rate in rates if rate is not None), default=None)


def tolerance_reached(proof: Proof) -> float | None:
    bound, worst = proof.verdict.bound, proof.verdict.worst
    if bound is None or worst is None:
        return None
    return bound / worst.value - 1 if worst.value else math.inf


def claim(proofs: Sequence[Proof]) -> str:
    first = headline(proofs)
    assert first.verdict.bound is not None
    text = f"{_NAMES[first.task.measure]} <= {rounded_up(first.verdict.bound)}"
    if first.task.measure != "decay" and (rate := certified_rate(proofs)) is not None:
        text += f", decay rate <= {rounded_up(rate)}"
    return text


def _check(proof: Proof) -> list[str]:
    verdict, model, lines = proof.verdict, proof.task.model, []
    if (reached := tolerance_reached(proof)) is not None:
        cells = count(sum(name.startswith("P[") for name in proof.values), "cell")
        lines.append(
            f"A polynomial proof holds in NumPy on {cells}, with a margin of {verdict.margin:.2g}."
        )
        if verdict.bound == proof.task.target:
            lines.append("The bound is the gamma that was asked for.")
        elif reached > 1.001:
            lines.append("The error is so small that round-off sets the bound.")
        elif reached > proof.task.tolerance * 1.001:
            asked = f"{100 * proof.task.tolerance:.2g}%"
            lines.append(
                f"The tolerance widened from {asked} to {100 * reached:.2g}%, "
                "for the budget or for round-off."
            )
        if len(model.polytope) > 1 or model.ranges:
            lines.append("The exact norm is below the bound at the worst point and at random ones.")
    elif model.moving:
        lines.append(
            "A polynomial proof holds in NumPy for every admissible step of the parameters."
        )
    elif verdict.margin is not None:
        lines.append(f"Every inequality holds in NumPy, with a margin of {verdict.margin:.1e}.")
    if proof.task.method == "riccati":
        lines.append("The Riccati solution agrees with the exact norm.")
    if verdict.vertex_values is None:
        lines.append("The exact value is past the budget, so the NumPy check stands alone.")
    elif verdict.bound is not None:
        values = verdict.vertex_values
        shown = ", ".join(f"{value:.5g}" for value in values[:8])
        if len(values) > 8:
            shown += f", ... (worst {values.max():.5g})"
        where = f" at the {'corners' if model.ranges else 'vertices'}" if len(values) > 1 else ""
        if model.moving:
            where += ", with the parameters still"
        if not is_linear(model.plant):
            where += " (worst sector corner tried)"
        lines.append(f"Exact {_NAMES[proof.task.measure]}{where}: {shown}.")
    return lines


def _method(proof: Proof) -> str:
    statement = method_of(proof.task).statement(proof)
    return proof.task.method + (f" ({statement})" if statement else "")


def _bound_along(proof: Proof) -> list[tuple[str, list[str]]]:
    """For a scheduled H2 bound, its values along each measured parameter."""
    ranges = proof.task.model.measured
    if not ranges or proof.task.measure != "h2":
        return []
    lines = ["Over a long drive, the mean square error is at most the mean of gamma_at squared."]
    axes = [np.linspace(one.low, one.high, 5 if len(ranges) == 1 else 2) for one in ranges.values()]
    points = np.array(list(itertools.product(*axes)))
    for point, bound in zip(points.tolist(), bound_at(proof, points).tolist(), strict=True):
        lines.append(
            f"{rounded_up(bound)} at {describe_point(dict(zip(ranges, point, strict=True)))}"
        )
    return [("gamma_at", lines)]


def facts_of(
    proofs: Sequence[Proof], baselines: Baselines, seconds: float
) -> list[tuple[str, list[str]]]:
    first, gains = proofs[0], proofs[0].verdict.gains
    how = [f"{_method(first)}, {first.solver or 'no SDP'}, {seconds:.2g} s"]
    checks = _check(first)
    for proof in proofs[1:]:
        how.append(f"{_NAMES[proof.task.measure]} by {_method(proof)}")
        checks += _check(proof)
    kind = "uses timestamps" if gains.uses_ages else "blind"
    feedthrough = "with" if gains.uses_current_reading else "no"
    about_filter = [f"order {gains.order}, {kind}, {feedthrough} feedthrough"]
    if gains.measured:
        about_filter.append(f"its gains follow {' and '.join(gains.measured)}")
    if (point := first.task.model.plant.operating_point) is not None:
        about_filter.append(f"around {point}")
    if (steps := baselines.settling_steps) is not None:
        time = (
            f"{steps * first.task.model.plant.dt:.3g} s, or " if first.task.model.plant.dt else ""
        )
        about_filter.append(
            f"settling time {time}{steps:.3g} steps, to {SETTLED:.0%} of a wrong start"
        )
    return [
        *_bound_along(first),
        ("method", how),
        ("check", checks),
        ("assumes", assumptions_of(first.task)),
        ("next", [HOW_TO_VALIDATE]),
        ("filter", about_filter),
    ]


def _modes(gains: FixedGainFilter) -> list[tuple[str, Filter]]:
    if not isinstance(gains, SwitchedFilter):
        return [("", gains_in(gains, ()))]
    found, links = [], n_links(gains)
    for mode, f in modes_of(gains).items():
        label = f"age {mode_key(mode[:links])}".replace(str(LOST), "lost")
        found.append((label if gains.period == 1 else f"{label} at phase {mode[-1]}", f))
    return found


def _matrix(name: str, matrix: Array) -> str:
    if matrix.size > 100:
        return f"{name} = a {matrix.shape[0]} x {matrix.shape[1]} matrix"
    cells = np.array([[f"{value + 0:.5g}" for value in row] for row in matrix])
    widths = np.char.str_len(cells).max(axis=0)
    rows = ["  ".join(map(str.rjust, row, widths)) for row in cells.tolist()]
    return f"{name} = [" + f"]\n{' ' * len(name)}   [".join(rows) + "]"


def gains_text(gains: FixedGainFilter) -> str:
    if gains.measured:
        centre = {name: one.low / 2 + one.high / 2 for name, one in gains.measured.items()}
        return f"at {describe_point(centre)}:\n{gains_text(frozen_at(gains, centre))}"
    parts, modes = [], _modes(gains)
    for label, f in modes[:_MODES_SHOWN]:
        shown = {name: M for name, M in filter_matrices(f).items() if name != "J" or M.any()}
        text = "\n".join(_matrix(name, M) for name, M in shown.items())
        parts.append(f"{label}:\n{textwrap.indent(text, '  ')}" if label else text)
    if len(modes) > _MODES_SHOWN:
        parts.append(f"and {count(len(modes) - _MODES_SHOWN, 'more mode')}")
    return "\n".join(parts)


def heading_of(proofs: Sequence[Proof]) -> str:
    model, text = proofs[0].task.model, claim(proofs).replace(" (H2 norm)", "")
    sets = ["plant in the polytope"] if len(model.polytope) > 1 else []
    if model.ranges:
        sets.append(describe_ranges({**model.ranges, **model.whole().moving}))
    return f"{text} for every {', '.join(sets)}" if sets else text


def beside_baselines(baselines: Baselines) -> tuple[list[tuple[str, str]], list[str]]:
    """Rows that set the filter beside the baselines, and a sentence for each that is as good."""
    if not baselines.available_within(_PRINTING_SECONDS) or (worst := baselines.worst) is None:
        return [], []
    rows, verdicts = [("this filter", f"{worst.value:.5g}")], []
    if worst._where:
        rows = [("worst found", f"{worst.value:.5g} at {worst._where}")]
    if (nominal := baselines.nominal_worst) is not None:
        where = " at their worst" if worst._where else ""
        rows.append(("the nominal Kalman gains", f"{nominal:.5g}{where}"))
        if how := _rivals(nominal, worst.value):
            verdicts.append(f"The nominal Kalman gains are {how} this filter, by this measure.")
    if (nothing := baselines.unfiltered) is not None:
        rows.append(("no filter", f"{nothing:.5g}"))
        if how := _rivals(nothing, worst.value):
            verdicts.append(f"No filter at all, an estimate of zero, is {how} this filter.")
    return rows, verdicts


def _rivals(baseline: float, ours: float) -> str | None:
    if baseline * _AS_GOOD < ours:
        return "better than"
    return "as good as" if baseline <= ours * _AS_GOOD else None


def as_text(
    proofs: Sequence[Proof], gains: FixedGainFilter, baselines: Baselines, seconds: float
) -> str:
    rows, verdicts = beside_baselines(baselines)
    lines = [heading_of(proofs), *(f"  {label:<25}{text}" for label, text in rows)]
    if rows:
        lines += [*(f"  {verdict}" for verdict in verdicts), ""]
    for label, entries in facts_of(proofs, baselines, seconds):
        lines += [f"  {'' if i else label:<9}{entry}" for i, entry in enumerate(entries)]
    return "\n".join([*lines, textwrap.indent(gains_text(gains), " " * 11)])


def as_html(
    proofs: Sequence[Proof], gains: FixedGainFilter, baselines: Baselines, seconds: float
) -> str:
    cell = 'style="text-align:left;vertical-align:top"'
    beside, verdicts = beside_baselines(baselines)
    facts = [(label, [text]) for label, text in beside]
    if verdicts:
        facts.append(("verdict", verdicts))
    rows = [
        (label, "<br>".join(map(html.escape, parts)))
        for label, parts in facts + facts_of(proofs, baselines, seconds)
    ]
    rows.append(("gains", f"<pre>{html.escape(gains_text(gains))}</pre>"))
    body = "".join(
        f"<tr><th {cell}>{label}</th><td {cell}>{text}</td></tr>" for label, text in rows
    )
    heading = html.escape(heading_of(proofs))
    return f'<table><tr><th colspan="2" {cell}>{heading}</th></tr>{body}</table>'
