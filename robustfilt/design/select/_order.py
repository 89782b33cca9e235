"""The order of a filter when the call gives none. Programs rely on it, so this rule is frozen.

A filter has the plant's order, or as an observer that of the lifted history:

- For a Family, it is an observer's if there are timestamps.
- For a method that is named, it is that method's.
- For "auto", it is that of the tightest method in the table that fits the preferred time, by the
  frozen estimates below. If even the quickest is past the budget, it is an observer's wherever an
  observer serves.

The estimates here decide nothing else. Each method's own may be refitted, and these must not be.
"""

from typing import NamedTuple

from robustfilt._util import Cost, fits
from robustfilt.design.core._method import Resources
from robustfilt.design.core._observers import observer_cancels_input, observer_serves
from robustfilt.design.core._task import Task
from robustfilt.design.lmi._lmi_method import LmiMethod
from robustfilt.design.lmi.dissipation._lifted import layout_of
from robustfilt.model.mjls._lifting import history_layout
from ._catalogue import first_choice, method_of

_RULED = ("riccati", "observer", "lifted", "krasovskii")


class DefaultOrder(NamedTuple):
    is_observer: bool
    order: int | None
    """What to ask the direct method for. With None it finds the same by itself."""


def with_family_order(task: Task) -> Task:
    if task.model.ranges and task.structure.timestamps and task.structure.order is None:
        return task.with_structure(order=task.model.observer_order)
    return task


def default_order(task: Task, options: list[Task], resources: Resources) -> DefaultOrder:
    """For "auto", whose `options` are the candidates of the table."""
    ruled = [option for option in options if option.method in _RULED]
    first = first_choice(ruled, resources.preferred, _frozen_cost)
    if not fits(_frozen_cost(first), resources.budget):
        return DefaultOrder(observer_serves(task), task.structure.order)
    if method_of(first).gives_observer:
        return DefaultOrder(True, layout_of(first).size)
    return DefaultOrder(False, task.filter_order)


def _frozen_cost(task: Task) -> Cost:
    if isinstance(method := method_of(task), LmiMethod):
        cones, unknowns = method.formulation.size(task)
        entries = {order * (order + 1) // 2: number for order, number in cones.items()}
        coupled, largest = unknowns / sum(cones.values()) ** 0.5, max(entries)
        work = sum(n * t * (t + coupled) ** 2 for t, n in entries.items()) + unknowns**3 / 10
        work += (largest * max(entries[largest] - 2, 0)) ** 3 / 3
        numbers = sum(n * t * (t + coupled) for t, n in entries.items()) + unknowns**2 / 4
        seconds = 0.02 * sum(cones.values()) + 4e-7 * numbers + 1.5e-10 * work
        return Cost(seconds, 0.15 + 3.5e-8 * numbers)
    (plant,), network = task.model.actual
    size, states = history_layout([plant], network).size, network.n_chain_states
    terms = network.n_modes * (1 if plant.multiplicative is None else 2)
    factor = 1 if observer_cancels_input(task) else 4
    seconds = 48 * (2 * terms + 2 * states + 16) * (2e-11 * size**3 + 1e-5) * (8 + 2 * factor)
    return Cost(seconds, 8e-9 * size**2 * (6 * terms + 40 * states + 20) * factor)
