"""From the gains that were proved to the filter that a user gets.

A method works on deviations, in whatever basis suits it. The user's filter has the plant's states
first, and takes raw signals. A change of basis alters no estimate but for round-off, and the exact
norm is computed in both bases to make sure of that.
"""

from dataclasses import replace

import numpy as np

from robustfilt._util import Array
from robustfilt.analysis._corners import sector_corners
from robustfilt.analysis._measures import exact_cost, exact_measure, require_fit
from robustfilt.analysis._missed_turns import warn_of_missed_turns
from robustfilt.analysis._plant_frame import for_plant, plant_state_basis
from robustfilt.design.core._frozen import frozen_at, terms_of
from robustfilt.design.core._proof import CheckFailed, Proof
from robustfilt.design.core._task import Task
from robustfilt.errors import SolverError
from robustfilt.model.filter._filter import (
    FixedGainFilter,
    SwitchedFilter,
    with_lossless_rows,
    with_view,
)
from robustfilt.model.filter._gains import gain_tables, in_basis
from robustfilt.model.filter._scheduled import ScheduledFilter
from robustfilt.model.network._network import Network
from robustfilt.model.plant._equations import as_deviations
from robustfilt.model.plant._plant import Plant
from robustfilt.model.uncertainty._family import corners_of
from robustfilt.model.uncertainty._polytope import hull

_SAME_NORM, _SAME_GAINS = 1e-7, 1e-8
_MOST_SECONDS = 10.0  # for one exact norm, past which the method's own basis is kept
_MOST_CORNERS = 17  # that are searched for missed turns


def _centre(task: Task) -> tuple[Plant, Network]:
    """The middle of the uncertain set, with its operating point and angles."""
    (plants, network), given = task.model.without_inputs().actual, task.model.plant
    plant = (
        plants[0] if len(plants) == 1 else hull(plants).at(np.full(len(plants), 1 / len(plants)))
    )
    if given.angles:
        plant = plant.replace(angles=given.angles)
    if given.operating_point is not None:
        plant = plant.around(**vars(given.operating_point))
    return plant, network


def at_centre(gains: FixedGainFilter, task: Task) -> FixedGainFilter:
    """The gains that act on the plant at the middle of the set."""
    return frozen_at(
        gains, {name: low / 2 + high / 2 for name, (low, high) in task.model.ranges.items()}
    )


def _outer_plants(task: Task) -> list[Plant]:
    """The vertices, or a family's centre and some of its corners, spread over the list of them."""
    model = task.model.without_inputs()
    if model.family is None:
        return model.actual.plants
    corners = list(corners_of(model.family))
    spread = corners[:: 1 + len(corners) // _MOST_CORNERS]
    return model.augmented([model.plant, *spread, corners[-1]]).plants


def _has_proved_norm(proof: Proof, gains: FixedGainFilter) -> bool:
    plant, network = _centre(proof.task)
    plant = sector_corners(as_deviations(plant))[0]
    try:
        proved, found = (
            exact_measure("h2", plant, network, at_centre(f, proof.task))
            for f in (proof.verdict.gains, gains)
        )
    except SolverError:
        return False
    return abs(found - proved) <= _SAME_NORM * proved


def with_plant_states(proof: Proof) -> Proof:
    """The proof of a design, with the basis in which its filter's first states are the plant's."""
    gains, (plant, network) = proof.verdict.gains, _centre(proof.task)
    if exact_cost("h2", plant, network, gains.order).seconds > _MOST_SECONDS:
        return proof
    basis = plant_state_basis(at_centre(gains, proof.task), plant, network)
    if basis is None or not _has_proved_norm(proof, in_basis(gains, basis)):
        return proof
    return replace(proof, state_basis=basis)


def _tables(gains: FixedGainFilter) -> dict[str, Array]:
    each = [gain_tables(term, with_zeros=True) for term in terms_of(gains)]
    return {name: np.array([tables[name] for tables in each]) for name in each[0]}


def _keys(gains: FixedGainFilter) -> tuple[object, ...]:
    """What chooses the gains of a step."""
    first = terms_of(gains)[0]
    modes = list(first.modes) if isinstance(first, SwitchedFilter) else None
    if not isinstance(gains, ScheduledFilter):
        return (modes,)
    return modes, list(gains.measured.items()), gains._scales, gains._sizes


def require_same_filter(proof: Proof, gains: FixedGainFilter) -> None:
    """Raise `CheckFailed` unless the user's filter is the one that was proved."""
    proved, basis, plant = proof.verdict.gains, proof.state_basis, proof.task.model.plant
    try:
        require_fit(plant, _centre(proof.task)[1], gains)
        wanted = _tables(proved if basis is None else in_basis(proved, basis))
    except ValueError as error:  # also a basis that is singular, or not of the filter's order
        raise CheckFailed(f"the filter does not fit its proof: {error}") from None
    for name, M in _tables(gains).items():
        allowed = 0 if basis is None else _SAME_GAINS * np.abs(M).max(initial=0)
        if M.shape != wanted[name].shape or not (np.abs(M - wanted[name]) <= allowed).all():
            raise CheckFailed(f"the filter's {name} is not the one that was proved")
    keys = [_keys(f) for f in (gains, proved)]
    lacks_point = gains.operating_point is None and plant.operating_point is not None
    if keys[0] != keys[1] or gains.angles != plant.angles or lacks_point:
        raise CheckFailed("the filter is for other signals than its proof")
    if basis is not None and not _has_proved_norm(proof, gains):
        raise CheckFailed("the filter's exact norm is another in the plant's coordinates")


def delivered(
    gains: FixedGainFilter, task: Task, own_states: bool | None = False
) -> FixedGainFilter:
    """Any gains for the task's plant, ready for raw signals. `own_states` is as in `for_plant`."""
    gains = with_lossless_rows(gains, task.model.network.lossless)
    central = for_plant(at_centre(gains, task), *_centre(task), own_states)
    if not gains.measured:
        return central
    assert central._view is not None
    gains, point = with_view(gains, central._view), central.operating_point
    return gains if point is None else gains._with(operating_point=point)


def _under_bound(gains: FixedGainFilter, task: Task, own_states: bool | None) -> FixedGainFilter:
    """`delivered`, for a filter that comes with a bound over the whole set."""
    gains = delivered(gains, task, own_states)
    if gains.angles:
        warn_of_missed_turns(gains, _outer_plants(task), _centre(task)[1])
    return gains


def designed_filter(proof: Proof) -> FixedGainFilter:
    gains, basis = proof.verdict.gains, proof.state_basis
    if basis is None:
        return _under_bound(gains, proof.task, own_states=False)
    return _under_bound(in_basis(gains, basis), proof.task, own_states=True)


def certified_filter(proof: Proof) -> FixedGainFilter:
    """A user's filter keeps its states, and what is known of them."""
    view = proof.verdict.gains._view
    same_plant = view is not None and view.n_states == proof.task.model.plant.n_states
    return _under_bound(
        proof.verdict.gains, proof.task, view.own_states if view and same_plant else None
    )
