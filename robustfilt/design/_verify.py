"""Check a solution without the solver: each LMI in NumPy, then the exact measure at each vertex."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from robustfilt.analysis._corners import corners
from robustfilt.analysis._measures import exact, exact_cost
from robustfilt.design._lmi import Program, Unknowns
from robustfilt.design._method import Method
from robustfilt.design._task import Task
from robustfilt.errors import SolverError
from robustfilt.model._budget import Budget, fits
from robustfilt.model._checks import Array
from robustfilt.model._filter import Filter, SwitchedFilter

_SMALL_SECONDS = 0.3  # an exact norm that costs more is computed to five digits, not seven


class Rejected(SolverError):
    """A solution failed its check."""


@dataclass(frozen=True)
class Verdict:
    """What a solution that passed its check proves."""

    gains: Filter | SwitchedFilter
    bound: float | None
    margin: float | None
    vertex_values: Array | None


def margin_of(program: Program) -> float:
    """The least distance of any inequality from failing, which must exceed round-off."""
    least = np.inf
    for name, given in (program.negative | program.implied).items():
        matrix = np.atleast_2d(given)
        if not np.isfinite(matrix).all():
            raise Rejected(f"the inequality '{name}' is not finite")
        size = np.abs(matrix).max()
        if np.abs(matrix - matrix.T).max() > 1e-9 * max(size, 1):
            raise Rejected(f"the inequality '{name}' is not symmetric")
        margin = -np.linalg.eigvalsh((matrix + matrix.T) / 2)[-1]
        if margin <= 4 * len(matrix) * np.finfo(float).eps * size:
            raise Rejected(f"the inequality '{name}' fails by {abs(margin):.1e}")
        least = min(least, float(margin))
    return least


def vertex_values(
    task: Task,
    measure: str,
    gains: Filter | SwitchedFilter,
    bound: float | None,
    budget: Budget,
) -> Array | None:
    """The exact measure at each vertex, none above `bound`. None if that is past the budget."""
    plants, network = task.actual
    groups = [corners(plant) for plant in plants]
    one = exact_cost(measure, groups[0][-1], network, gains.order)
    if not fits(one.times(sum(map(len, groups))), budget):
        return None
    tolerance = 1e-7 if one.seconds < _SMALL_SECONDS else 1e-5
    joined = task.joined(gains)
    values = np.array(
        [max(exact(measure, p, network, joined, tolerance, bound) for p in g) for g in groups]
    )
    worst = int(values.argmax())
    if not (values[worst] < 1 if bound is None else values[worst] <= bound):
        raise Rejected(
            f"the exact value {values[worst]:.8g} at vertex {worst} is above the bound "
            f"{1 if bound is None else bound:.8g}"
        )
    return values


def verify(method: Method, values: Mapping[str, Array], budget: Budget | None) -> Verdict:
    """Raise `Rejected` unless the numbers prove their bound. No budget means the LMIs alone."""
    task = method.task
    margin = margin_of(method.build(Unknowns(values)))
    gains = task.split(method.recover(values)) if task.gains is None else task.gains
    bound = method.bound(values)
    if budget is None:
        return Verdict(gains, bound, margin, None)
    if task.decay is not None and task.measure != "decay":
        vertex_values(task, "decay", gains, task.decay, budget)
    measure = task.measure if bound is not None else "decay"
    return Verdict(gains, bound, margin, vertex_values(task, measure, gains, bound, budget))
