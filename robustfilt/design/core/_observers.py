"""Observers: the filters for one known plant, whichever method finds their gains."""

from collections.abc import Mapping

from robustfilt._util import Array
from robustfilt.analysis._coupled_riccati import observer_filter
from robustfilt.model.filter._filter import Filter, FixedGainFilter, SwitchedFilter
from robustfilt.model.mjls._jump_system import JumpSystem
from robustfilt.model.network._network import Mode, Network
from ._task import Task


def knows_the_mode(task: Task) -> bool:
    """Whether the filter to be designed is told the ages, or there is nothing to tell."""
    return task.structure.timestamps or task.model.network.n_modes == 1


def observer_cancels_input(task: Task) -> bool:
    """Whether an observer's error is free of the plant's state, and so of u and of instability."""
    return knows_the_mode(task) and task.model.actual.plants[0].multiplicative is None


def observer_serves(task: Task) -> bool:
    """Whether the task is to design for one known plant, with what an observer needs to know."""
    known = len(task.model.polytope) == 1 and not task.model.ranges and observer_cancels_input(task)
    order = task.structure.order in (None, task.model.observer_order)
    return known and order and task.gains is None


def observers(task: Task, system: JumpSystem, Y: Array, K: Array, J: Array) -> FixedGainFilter:
    """The filter that has the gains K[t] and J[t] for the reading Y[t] of each term t.

    Terms of one mode must have the same gains.
    """
    Du = system.input_in_reading(averaged=len(Y) == 1)
    each = [
        observer_filter(system, *term, task.model.plant.dt)
        for term in zip(Y, Du, K, J, strict=True)
    ]
    if len(each) == 1 and not task.structure.timestamps:
        return each[0]
    return switched(
        task.model.network, dict(zip(task.model.network.chain.modes, each, strict=True))
    )


def switched(network: Network, modes: Mapping[Mode, Filter]) -> SwitchedFilter:
    rows = [link.rows for link in network.links]
    if network.shows_states:
        rows.append([])
    return SwitchedFilter(modes, rows=rows, period=network.period)
