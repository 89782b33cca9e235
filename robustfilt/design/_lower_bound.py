"""What no fixed-gain linear filter can beat.

There are two true bounds, and the higher one is returned. The joint bound is the least cost of one
filter against several plants at once (`direct/lower_bound/`). The separate bound is the highest of
the optima for single plants, each from a Riccati equation or the dual of an LMI. The budget decides
which of them are computed. See docs/direct.md.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from robustfilt._util import Budget, Cost, MatrixLike, check, fits, require_within
from robustfilt._util._progress import progress_bar
from robustfilt.analysis._corners import sector_corners
from robustfilt.analysis._measures import exact_measure
from robustfilt.design.core._diagnosis import instability
from robustfilt.design.core._method import Resources
from robustfilt.design.core._nominal import no_filter
from robustfilt.design.core._observers import knows_the_mode, observer_serves
from robustfilt.design.core._task import NORMS, FilterStructure, Task
from robustfilt.design.direct.lower_bound._bracket import TIGHT_GAP, Bracket, bracket, bracket_cost
from robustfilt.design.direct.system._uncertain_set import UncertainSet
from robustfilt.design.known_plant import _riccati
from robustfilt.design.lmi.core._solve import attempts, dual_lower_bound
from robustfilt.design.lmi.dissipation._lifted import layout_of
from robustfilt.design.select._catalogue import cost_of, method_of
from robustfilt.design.select._dispatch import RunOptions
from robustfilt.errors import InfeasibleError, ModelError, SolverError
from robustfilt.model._range import measured_among
from robustfilt.model.network._network import ChannelLike, bind
from robustfilt.model.plant._plant import Plant, is_linear
from robustfilt.model.uncertainty._family import Family
from robustfilt.model.uncertainty._polytope import Polytope, hull
from ._request import for_search, make_task

_ASCENT_SECONDS = 3.0  # the least that is allowed for raising the bound
_PATIENCE = 10.0  # past the preferred time, the joint bound may cost so many separate ones


def lower_bound(
    plant: Plant | Polytope | Family,
    channel: ChannelLike | Family = None,
    *,
    measure: str = "hinf",
    feedthrough: bool = False,
    timestamps: bool = False,
    input_weight: MatrixLike | None = None,
    budget: Budget | float | None = None,
    solver: str | None = None,
    progress: bool | None = None,
) -> float:
    """A value that no fixed-gain linear filter with this information can beat, at any order.

    It is the least cost of one filter against several of the plants at once, with u = 0 by
    default. A filter whose gains vary with time, such as Kalman's, can go below it. With
    `timestamps`, a filter takes nothing from a lost reading; one that reads the receiver's noise
    ``Dw w`` there can go below it too.

    Parameters
    ----------
    measure : {"hinf", "h2"}

    The other parameters are those of `design_hinf`.

    Raises
    ------
    InfeasibleError
        If no such filter has bounded error.
    """
    measure = check.choice("measure", measure, NORMS)
    task = make_task(
        "lower_bound",
        _standing_still(plant),
        channel,
        measure,
        "",
        structure=FilterStructure(None, feedthrough, timestamps),
        input_weight=input_weight,
    )
    attempts(solver)  # a solver that does not exist is an error, needed or not
    resources = RunOptions(budget, solver, progress).resources
    return _best_bound(for_search(task), resources, progress)


def _standing_still(plant: Any) -> Any:
    """Parameters that have a rate may also stand still, so a bound for that case holds for them."""
    if not isinstance(plant, Family) or not plant.moving:
        return plant
    if measured := list(measured_among(plant.moving)):
        raise ModelError(
            f"{measured[0]} is measured, so the best filter depends on its value. Ask for one "
            f"value at a time, in a Family with {measured[0]}=(value, value)."
        )
    return Family(plant._fn or plant.at, **plant.ranges)


def _best_bound(task: Task, resources: Resources, progress: bool | None) -> float:
    """The joint bound, the separate one, or the higher of both, as their costs suggest."""
    allowed, preferred, model = resources.budget, resources.preferred, task.model
    singles = [one for known in _known_networks(task) for one in _single_plants(known)]
    costs = [cost_of(one) for one in singles]
    apart = Cost(sum(c.seconds for c in costs), max(c.gigabytes for c in costs))
    together = bracket_cost(linear := _linear(task))
    if not (fits(apart, allowed) or fits(together, allowed)):
        size = layout_of(singles[-1]).size
        what = f"the {task.measure} lower bound, on a history of size {size},"
        remedy = "" if task.measure == "h2" else "measure='h2' is quicker."
        require_within(min(apart, together), allowed, what, remedy)
    # A Riccati equation is exact for one plant, and may be far quicker for several.
    by_riccati = task.measure == "h2" and len(singles) == 1 and not model.ranges
    slow = not fits(together, preferred) and together.seconds > _PATIENCE * apart.seconds
    prefers_apart = fits(apart, allowed) and (by_riccati or slow)
    seconds = min(max(together.seconds, _ASCENT_SECONDS), allowed.seconds / 2)
    with progress_bar("Solving (lower bound)", together.seconds + seconds, progress):
        joint = None
        if fits(together, allowed) and not prefers_apart:
            joint = _joint_bound(linear, seconds, only_vertices=not is_linear(model.plant))
        if joint is None:
            what = "the lower bound for each plant, as no filter serves them all,"
            require_within(apart, allowed, what)
            return _separate_bound(singles, 0.0, resources)
        independent_family = model.ranges and model.network.independent
        if independent_family or not fits(apart, preferred) or _is_tight(joint, apart):
            return joint.lower
        if task.measure == "h2" or len(singles) == 1:
            return _separate_bound(singles, joint.lower, resources)
        lower = joint.lower
        for one in singles:  # a bracket for the plant alone may show that its LMI is not needed
            alone = _joint_bound(_linear(one), seconds, known=lower) or Bracket(0.0, np.inf)
            lower = max(lower, alone.lower)
            if not _is_tight(Bracket(lower, alone.upper), apart):
                lower = _separate_bound([one], lower, resources)
        return lower


def _is_tight(found: Bracket, apart: Cost) -> bool:
    """Whether what is left to gain is not worth the cost of the separate bound."""
    return found.lower >= found.upper * (1 - (TIGHT_GAP if apart.seconds < 2 else 2e-3))


def _linear_corners(plants: Iterable[Plant]) -> list[Plant]:
    return [corner for plant in plants for corner in sector_corners(plant)]


def _linear(task: Task) -> Task:
    """Plants of the set that the direct method serves: constant, and at the sectors' corners."""
    if task.model.family is None:
        task = task.with_model(polytope=hull(_linear_corners(task.model.polytope.vertices)))
    task = task.with_structure(order=None)
    if observer_serves(task):  # it cancels a known input
        plant = task.model.plant.replace(Bu=None, Du=None)
        return task.without_inputs().with_model(polytope=hull([plant]))
    return task


def _joint_bound(task: Task, seconds: float, **options: Any) -> Bracket | None:
    """None where the direct method fails."""
    try:
        return bracket(task, seconds, **options)
    except (InfeasibleError, SolverError):
        return None


def _separate_bound(singles: list[Task], lower: float, resources: Resources) -> float:
    """The highest of `lower` and each plant's optimum. A failure counts only while that is 0."""
    for task in singles:
        try:
            lower = max(lower, _optimum(task, resources))
        except (InfeasibleError, SolverError):
            if lower:
                continue
            # No observer follows an unstable state that shows nowhere, but no filter has to.
            if (found := _joint_bound(_linear(task), _ASCENT_SECONDS)) is None:
                raise
            lower = found.lower
    return lower


def _known_networks(task: Task) -> list[Task]:
    """The task at the centre and at each corner of its families."""
    if not task.model.ranges:
        return [task]
    space = UncertainSet(task)
    plain = task.with_model(family=None, channels=None, noise_ranges=None, whole_family=None)
    plain = plain.with_structure(order=None)
    points = space.distinct(np.vstack([space.centre, space.corners]))
    pairs = ((space.plant(point), space.channel(point)) for point in points)
    return [
        plain.with_model(polytope=Polytope([p]), network=bind(channel, p)) for p, channel in pairs
    ]


def _can_be_ignored(task: Task) -> bool:
    """Whether z is bounded on every plant, though the state is not."""
    plants, network = task.model.without_inputs().actual
    linear = _linear_corners(plants)
    return all(exact_measure("h2", plant, network, no_filter(task)) < np.inf for plant in linear)


def _single_plants(task: Task) -> list[Task]:
    """A task for each linear corner of the polytope. It raises if no filter can be bounded."""
    unstable = None if knows_the_mode(task) else instability(task)
    random_rows = sum(
        len(link.rows) for link in task.model.network.links if len(set(link.ages)) > 1
    )
    if unstable and random_rows == task.model.network.n_outputs and not _can_be_ignored(task):
        raise unstable
    # An observer cancels u, and the LMI knows neither Du nor Ju. Leaving u out only lowers a bound.
    direct_input = task.structure.feedthrough or task.model.plant.Du is not None
    beyond = task.measure == "hinf" and direct_input
    if knows_the_mode(task) or unstable or beyond or not task.model.network.independent:
        task = task.without_inputs()
    plants = task.model.without_inputs().actual.plants
    return [_for_one(task, corner, bool(unstable)) for corner in _linear_corners(plants)]


def _for_one(task: Task, plant: Plant, unstable: bool) -> Task:
    """The task, with its method, whose optimum bounds every filter on this plant.

    A mode-independent filter is no better than an observer that also reads losses. That serves
    where no other optimum is known: on a Markov channel, and for an unstable plant with a sensor
    that is never late or lost.
    """
    one = task.with_model(polytope=Polytope([plant]))
    if task.measure == "h2":
        return replace(one, method="observer" if unstable else "riccati")
    if task.model.network.independent and not knows_the_mode(task) and not unstable:
        return replace(one, method="lifted").with_structure(order=layout_of(one).size)
    # Multiplicative noise only adds to any linear filter's error, so it may be left out.
    plants = Polytope([plant.replace(multiplicative=None)])
    return replace(one, method="observer").with_model(polytope=plants)


def _optimum(task: Task, resources: Resources) -> float:
    """The least norm of any filter on one plant, from below, even if it saw the hidden states."""
    task = task.with_model(network=task.model.network.revealed())
    if task.measure == "h2":
        return _riccati.best_filter(task, told_the_ages=task.method == "observer").lower_bound
    # A solution of the LMI lies above the optimum, so the bound comes from the dual.
    budget = resources.budget
    proof = method_of(task).solve(task, Resources(budget, budget, resources.solver))
    level = dual_lower_bound(proof.problem, proof.imposed_margin)
    lower = float(np.sqrt(max(level, 0.0)) * proof.units["z"][0])
    achieved = proof.verdict.vertex_values
    if achieved is not None and lower > achieved[0]:
        raise SolverError(
            f"the dual bound {lower:.8g} is above a filter's norm, {achieved[0]:.8g}."
        )
    return lower * (1 - 1e-6)
