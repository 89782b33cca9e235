"""The exact measures of a filter on one plant."""

from __future__ import annotations

import math
from typing import Any

from robustfilt._util import Budget, Cost, MatrixLike, as_budget, count, require_within, warn
from robustfilt._util._checks import same_period
from robustfilt.errors import ModelError
from robustfilt.model.filter._filter import (
    FixedGainFilter,
    SwitchedFilter,
    gains_in,
    n_links,
    needs_one_set,
    pattern_of,
)
from robustfilt.model.filter._known_input import join_filter, join_plant, read_inputs
from robustfilt.model.mjls._lifting import history_layout, lift, without_idle_noise
from robustfilt.model.network._network import ChannelLike, Network, bind
from robustfilt.model.plant._equations import as_deviations, operating_point_of
from robustfilt.model.plant._plant import Plant, as_linear
from robustfilt.model.uncertainty._plant_kinds import as_polytope
from robustfilt.model.uncertainty._polytope import Polytope
from ._error_system import ErrorSystem, error_system_of, observer_error, plant_alone
from ._nondecaying import deflated_error_system
from ._norms import h2_of, hinf_of
from ._stability import is_stable, rate_of

# Stein equations solved for each measure, as counted on random error systems.
_SOLVES = {"hinf": 50, "h2": 4, "energy": 4, "decay": 30}


def hinf_norm(
    plant: Plant,
    channel: ChannelLike,
    filter: FixedGainFilter,
    *,
    input_weight: MatrixLike | None = None,
    budget: Budget | float | None = None,
) -> float:
    """The least γ with ``Σ E‖z − ẑ‖² ≤ γ² Σ E‖w‖²`` for every w, from a zero initial state.

    The mean is over the network's randomness. w may depend on the channels' past, but not on the
    current ages. The value comes from a Riccati equation, to about seven digits.

    Parameters
    ----------
    plant : Plant
        One linear plant. It may have non-decaying modes, if the filter tracks them.
    channel : Channel, list of Channel or None
    filter : Filter or SwitchedFilter
    input_weight : float, Spectrum or list of them, optional
        Counts the known input as disturbance too: ``u = input_weight·v``, and v joins w.
        A number means a white u, and a `Spectrum` a slow one. By default u is zero.
    budget : Budget or float, optional

    Returns
    -------
    float
        ``inf`` if the error system is not mean-square stable.
    """
    return _measure("hinf", "hinf_norm", plant, channel, filter, input_weight, budget)


def h2_norm(
    plant: Plant,
    channel: ChannelLike,
    filter: FixedGainFilter,
    *,
    input_weight: MatrixLike | None = None,
    budget: Budget | float | None = None,
) -> float:
    """The steady-state RMS error ``√E‖z − ẑ‖²`` for white w of unit covariance.

    The parameters are those of `hinf_norm`. The result is ``inf`` for an unstable error system.
    """
    return _measure("h2", "h2_norm", plant, channel, filter, input_weight, budget)


def decay_rate(
    plant: Plant,
    channel: ChannelLike,
    filter: FixedGainFilter,
    *,
    budget: Budget | float | None = None,
) -> float:
    """The least β with ``E‖η[k]‖² ≤ α βᵏ`` when w = 0. β < 1 means stable.

    η holds the plant's history and the filter's state. Non-decaying modes are left out if
    the filter tracks them. The parameters are those of `hinf_norm`.
    """
    return _measure("decay", "decay_rate", plant, channel, filter, None, budget)


def _measure(measure: str, *arguments: Any) -> float:
    return exact_measure(measure, *checked_arguments(measure, *arguments))


def checked_arguments(
    measure: str, name: str, plant: Any, channel: Any, gains: Any, input_weight: Any, budget: Any
) -> tuple[Plant, Network, FixedGainFilter]:
    """The checked arguments of the public function `name`, with any known input joined to w."""
    if isinstance(gains, FixedGainFilter) and gains.measured:
        raise needs_one_set(gains, name)
    if isinstance(plant, Polytope):
        raise ModelError(
            f"{name} needs one plant: the inside of a polytope can be worse than its vertices. "
            "rf.certify bounds the whole polytope, and polytope.at(weights) gives one plant."
        )
    plant = as_linear(as_polytope(plant, name).vertices[0], name)
    network = bind(channel, plant)
    require_fit(plant, network, gains)
    warn_of_ignored_angles(plant, gains)
    plant = as_deviations(plant)
    if (inputs := read_inputs(input_weight, plant)) is not None:
        network = network.widened(plant.n_inputs)
        plant, gains = join_plant(plant, inputs), join_filter(gains, plant.n_inputs)
    size = history_layout([plant], network).size + gains.order
    require_within(
        exact_cost(measure, plant, network, gains.order),
        as_budget(budget),
        f"{name} for an error system of {size} states",
        "rf.certify(method='krasovskii') gives a bound whose cost does not grow with the delays.",
    )
    return plant, network, gains


def warn_of_ignored_angles(plant: Plant, gains: FixedGainFilter) -> None:
    if rows := sorted(set(plant.angles) - set(gains.angles)):
        warn(
            f"this filter does not follow the angles in rows {rows} through their wrap, so the "
            "result holds for it only on unwrapped readings. rf.certify(...).filter has the same "
            "gains, and follows them."
        )


def require_fit(plant: Plant, network: Network, gains: Any) -> None:
    """Raise unless the filter can be connected to this plant and network."""
    if not isinstance(gains, FixedGainFilter):
        raise ModelError(
            f"the filter must be a Filter or a SwitchedFilter, but it is a {type(gains).__name__}. "
            "Pass design.filter, or an estimator's steady_state()."
        )
    for verb, own_size, signal, size in (
        ("reads", gains.n_outputs, "y", plant.n_outputs),
        ("estimates", gains.n_targets, "z", plant.n_targets),
        ("takes", gains.n_inputs or plant.n_inputs, "u", plant.n_inputs),
    ):
        if own_size != size:
            raise ModelError(
                f"the filter {verb} a signal of size {own_size}, but the plant's {signal} has size "
                f"{size}."
            )
    if gains.dt and plant.dt and not same_period(gains.dt, plant.dt):
        raise ModelError(f"the filter has dt = {gains.dt:g}, but the plant has dt = {plant.dt:g}.")
    if gains.operating_point is not None:
        ours, theirs = gains.operating_point, operating_point_of(plant)
        signals = "uyz" if gains.n_inputs else "yz"
        for name in (name for name in ours.differences(theirs) if name in signals):
            raise ModelError(
                f"the filter's operating point has {name} = {getattr(ours, name).tolist()}, but "
                f"the plant's has {getattr(theirs, name).tolist()}. No norm covers the offset "
                "between them. Give both the same point, with plant.around or filter.around."
            )
    gains = pattern_of(gains)
    if isinstance(gains, SwitchedFilter):
        if n_links(gains) != len(network.links):
            raise ModelError(
                f"the filter has gains for the ages of {count(n_links(gains), 'channel')}, but the "
                f"network has {len(network.links)}."
            )
        if network.period % gains.period:
            schedule = (
                "send at every step" if network.period == 1 else f"repeat every {network.period}"
            )
            raise ModelError(
                f"the filter's gains repeat every {gains.period} steps, but the channels "
                f"{schedule}. Give the channels that it was made for, as in "
                f"Channel.packets(every={gains.period}), or design a filter for these."
            )
        for mode in network.chain.modes:
            gains_in(gains, mode)  # raises if the filter has none for this mode


def exact_cost(measure: str, plant: Plant, network: Network, order: int) -> Cost:
    """The estimated time and memory of `exact_measure`, for a filter of this order."""
    size = history_layout([plant], network).size + order
    terms = network.n_modes * (1 if plant.multiplicative is None else 2)
    products = 12 * (2 * terms + 2 * network.n_chain_states + 16)  # in one Stein equation
    return Cost(
        seconds=_SOLVES[measure] * products * (2e-11 * size**3 + 1e-5),
        gigabytes=8e-9 * size**2 * (6 * terms + 40 * network.n_chain_states + 20),
    )


def error_system_for(
    plant: Plant, network: Network, gains: FixedGainFilter, measure: str
) -> ErrorSystem:
    """The error system of a linear plant, without the states that the filter tracks exactly."""
    (plant,) = without_idle_noise([plant])
    system = lift(plant, network)
    if measure == "energy" or (measure == "decay" and is_stable(plant_alone(system))):
        return error_system_of(system, gains)
    observer = observer_error(system, gains)
    whole = history_layout([plant], network, whole_states=True)
    if observer is None and system.size < whole.size == gains.order:
        observer = observer_error(lift(plant, network, whole), gains)
    if observer is not None:
        return observer
    full = error_system_of(system, gains)
    if is_stable(plant_alone(system)):
        return full
    return deflated_error_system(full, system.size, system.split(system.mean.target)[0]) or full


def exact_measure(
    measure: str,
    plant: Plant,
    network: Network,
    gains: FixedGainFilter,
    tolerance: float = 1e-7,
    guess: float | None = None,
) -> float:
    """The measure "hinf", "h2", "decay" or "energy", for arguments that are already checked.

    "energy" is that of the error from an initial state of unit covariance, with w = 0.
    """
    system = error_system_for(plant, network, gains, measure)
    if measure == "decay":
        return rate_of(system)
    if not is_stable(system):
        return math.inf
    if measure == "energy":
        return h2_of(system.with_initial_impulse(plant.n_states, network.chain.initial)) ** 2
    return h2_of(system) if measure == "h2" else hinf_of(system, tolerance, guess)
