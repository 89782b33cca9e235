"""Turn the arguments of a public call into a checked `Task`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from robustfilt._util import Budget, check, fits
from robustfilt.analysis._measures import require_fit, warn_of_ignored_angles
from robustfilt.design.core._frozen import within
from robustfilt.design.core._model import MOST_CORNERS, UncertainModel
from robustfilt.design.core._task import DEFAULT_TOLERANCE, FilterStructure, LmiOptions, Task
from robustfilt.design.direct._direct_method import DIRECT
from robustfilt.design.direct.system._effort import FEW_PARAMETERS, n_parameters
from robustfilt.design.scheduled._effort import MOST_MEASURED, MOST_MOVING
from robustfilt.design.scheduled.system._gains import unfollowed
from robustfilt.design.select._order import with_family_order
from robustfilt.design.select._refusals import own_options_given
from robustfilt.errors import ModelError, TooLargeError
from robustfilt.model._range import measured_among
from robustfilt.model.filter._known_input import read_inputs
from robustfilt.model.mjls._lifting import state_lags
from robustfilt.model.network._network import bind
from robustfilt.model.nonlinear._plant import NonlinearPlant
from robustfilt.model.plant._plant import Plant
from robustfilt.model.uncertainty._family import (
    Family,
    bind_family,
    corners_of,
    require_one_filter_serves,
    require_unchanged,
)
from robustfilt.model.uncertainty._plant_kinds import as_polytope


def make_task(
    caller: str,
    plant: Any,
    channel: Any,
    measure: str,
    method: str,
    *,
    input_weight: Any = None,
    structure: FilterStructure = FilterStructure(),  # noqa: B008  (it is frozen)
    target: Any = None,
    decay: Any = None,
    tolerance: Any = DEFAULT_TOLERANCE,
    delays: Any = None,
    **lmi_flags: Any,
) -> Task:
    """The arguments are as the user gave them. `lmi_flags` are fields of `LmiOptions`."""
    model = _model(caller, plant, channel)
    structure = FilterStructure(
        order=None if structure.order is None else check.whole("order", structure.order, 1),
        feedthrough=check.flag("feedthrough", structure.feedthrough),
        timestamps=check.flag("timestamps", structure.timestamps),
    )
    options = LmiOptions(**{name: check.flag(name, value) for name, value in lmi_flags.items()})
    if delays is not None:
        model = replace(model, delays=_moves(model, delays))
    if (inputs := read_inputs(input_weight, model.plant)) is not None:
        spectra = inputs.spectra if any(inputs.spectra) else None
        model = replace(model, input_sizes=inputs.sizes, spectra=spectra)
    if decay is not None and (decay := check.positive("decay", decay)) >= 1:
        raise ModelError(f"decay must be a rate between 0 and 1, not {decay:g}.")
    if not 1e-6 <= (tolerance := check.positive("tolerance", tolerance)) <= 1:
        raise ModelError(
            f"tolerance is a fraction of the worst norm, from 1e-6 to 1, but it is {tolerance:g}. "
            "The default, 0.005, means 0.5%."
        )
    target = None if target is None else check.positive("gamma", target)
    task = Task(model, measure, method, None, structure, target, decay, tolerance, options)
    for name, owner in own_options_given(task).items():
        if method != owner:
            raise ModelError(f"{name} is an option of method={owner!r} only.")
    return with_family_order(task)


def for_budget(task: Task, budget: Budget) -> Task:
    """The task with each noise at its largest, unless it has few parameters and fits as it is."""
    if task.model.moving:  # a noise that is largest at one end is so at every step
        return replace(task, model=task.model.at_largest_noise())
    if task.model.family is None or not DIRECT.serves(task):
        return task
    if n_parameters(task) <= FEW_PARAMETERS and fits(DIRECT.cost(task), budget):
        return task
    return replace(task, model=task.model.at_largest_noise())


def for_filter(task: Task, gains: Any) -> Task:
    """The task of bounding a user's filter."""
    require_fit(task.model.plant, task.model.network, gains)
    if reason := unfollowed(task.model, gains):
        raise ModelError(
            f"{reason}. Give the family a Range(low, high, measured=True) inside the filter's, or "
            "take the gains for one value with filter.at."
        )
    warn_of_ignored_angles(task.model.plant, gains)
    return replace(task, gains=within(gains, task.model.measured, task.model.plant.dt))


def _model(caller: str, plant: Any, channel: Any) -> UncertainModel:
    family = plant if isinstance(plant, Family) else None
    if family is not None and not isinstance(family.nominal, NonlinearPlant):
        if not isinstance(family.nominal, Plant):
            raise ModelError(
                f"{caller} needs a family of plants first, but this one gives channels."
            )
        require_unchanged(family)
        _require_schedulable(family)
        plant = family.nominal
        if plant.operating_point is not None or isinstance(plant.Bu, Mapping):
            for corner in corners_of(family, MOST_CORNERS):
                require_one_filter_serves(plant, corner, "a corner of the box")
    polytope = as_polytope(plant, caller)
    if not isinstance(channel, Family):
        return UncertainModel(polytope, bind(channel, polytope.vertices[0]), family)
    _require_channels(caller, channel, family)
    return UncertainModel(polytope, bind_family(channel, polytope.vertices[0]), family, channel)


def _require_schedulable(family: Family) -> None:
    measured = list(measured_among(family.moving))
    if len(measured) > MOST_MEASURED:
        raise TooLargeError(
            f"{len(measured)} parameters are measured ({', '.join(measured)}), but gains can "
            f"follow at most {MOST_MEASURED}. Leave out measured=True where it matters least."
        )
    if len(family.moving) > MOST_MOVING:
        raise TooLargeError(
            f"{len(family.moving)} parameters have a rate or are measured; the limit for a bound "
            f"is {MOST_MOVING}. Give the slowest as pairs (low, high)."
        )
    if family.moving and family.nominal.angles:
        raise ModelError(
            "no design serves angles= together with parameters that have a rate or are measured. "
            "Unwrap the angle before it is sent and leave out angles=, or use rf.KalmanFilter."
        )


def _require_channels(caller: str, channels: Family, plants: Family | None) -> None:
    if isinstance(channels.nominal, Plant | NonlinearPlant):
        raise ModelError(f"{caller} needs channels second, but this family gives plants.")
    require_unchanged(channels)
    for name, ends in channels.ranges.items():
        if plants is not None and name in plants.moving:
            raise ModelError(
                f"{name} has a rate or is measured for the plants, but a channel's parameters are "
                "constant and unknown. Rename one, or give both as the same pair (low, high)."
            )
        if plants is not None and plants.ranges.get(name, ends) != ends:
            raise ModelError(
                f"{name} is one parameter of both families, but its range is {plants.ranges[name]} "
                f"for the plants and {ends} for the channels. Give both the same, or rename one."
            )


def _moves(model: UncertainModel, delays: Any) -> dict[int, int]:
    lags = state_lags([model.plant], model.network, keep_zeros=True)
    terms = sorted(lag for lag in {*lags, *model.network.links[0].channel.ages} if lag > 0)
    if not isinstance(delays, Mapping) or not set(delays) <= set(terms):
        raise ModelError(f"delays must map some of {terms} to new delays, but it is {delays!r}.")
    return {int(lag): check.whole(f"delays[{lag}]", new, 1) for lag, new in delays.items()}


def for_search(task: Task) -> Task:
    """`for_budget` where no proof is wanted, so that only the number of corners matters."""
    if not task.model.moving and (task.model.has_few_corners or not DIRECT.serves(task)):
        return task
    return replace(task, model=task.model.at_largest_noise())
