"""What a bound takes for granted, as sentences."""

from collections.abc import Iterator

from robustfilt.design.core._model import UncertainModel
from robustfilt.design.core._task import Task
from robustfilt.design.select._catalogue import method_of
from robustfilt.model._ages import LOST
from robustfilt.model.plant._plant import is_linear
from robustfilt.model.uncertainty._family import describe_ranges
from robustfilt.model.uncertainty._polytope import has_sampled_corners

_LARGEST_CHAIN_SHOWN = 6
_DISTURBANCE = {
    "hinf": "w has finite energy, and the plant and the filter start at zero.",
    "h2": "w is white with unit covariance, and the error is in steady state.",
    "decay": "w is zero.",
    "energy": "w is zero, x[0] has unit covariance, and older states and xf start at zero.",
}


def assumptions_of(task: Task) -> list[str]:
    model = task.model
    disturbance = _DISTURBANCE[task.measure]
    if model.moving and task.measure == "h2":
        disturbance = "w is white with unit covariance, and the error is a mean over a long drive."
    return [*_network(model), *_plants(model), disturbance, *_known_input(task)]


def _network(model: UncertainModel) -> Iterator[str]:
    network = model.actual.network
    if not model.network.given:
        yield "Every reading arrives at once."
        return
    if network.n_modes > network.period:
        yield "The bound is a mean over the network's randomness, not a worst case."
    if network.period > 1:
        yield f"The schedule repeats every {network.period} steps, from the filter's first step."
        yield "The bound is for the error over whole periods. At some steps the error is larger."
    centre = "" if model.channels is None else ", at the centre of the box"
    for link in network.links:
        channel = link.channel
        rows = "" if channel.rows is None else f" of rows {list(channel.rows)}"
        if channel._packets is not None:
            yield f"The link{rows} {channel._packets}{centre}; noise enters at the sensor."
            continue
        probabilities = ", ".join(
            f"{'lost' if age == LOST else age}: {p:.4g}"
            for age, p in channel.probabilities.items()
            if p > 0
        )
        ages = "are independent" if len(link.transition) == 1 else "follow the given Markov chain"
        if 1 < len(link.transition) <= _LARGEST_CHAIN_SHOWN:
            ages = f"follow the Markov chain {link.transition.round(4).tolist()} on"
            if len(set(link.ages)) < len(link.ages):
                ages += f" hidden states with the ages {link.ages}".replace(str(LOST), "lost")
        noise = f"noise enters at the {channel.noise_at}"
        yield f"Ages{rows} {ages}{centre} ({probabilities}); {noise}."


def _motion(model: UncertainModel) -> Iterator[str]:
    unit = "unit of time" if model.plant.dt else "step"
    yield (
        f"The parameters are {describe_ranges({**model.ranges, **model.moving})}. A rate is the "
        f"most that one changes in a {unit}, and one with no rate is constant."
    )
    if any(one.rate for one in model.moving.values()):
        yield "They are held over each period, and their path does not depend on w or the network."
    if model.moves_sensors_in_flight:
        yield (
            "A late reading with its noise at the receiver, and no Du, has the C of the step in "
            "which it arrives. With Channel.packets it has that of its own step."
        )
    if model.measured:
        yield f"The filter is told the true {' and '.join(model.measured)} at every step."
    yield "The proof is for a polynomial that matches the family to eight digits where tested."


def _plants(model: UncertainModel) -> Iterator[str]:
    if len(model.polytope) > 1:
        motion = "may change at every step" if model.varying else "has a constant parameter"
        yield f"The plant lies in a polytope of {len(model.polytope)} vertices, and {motion}."
    if has_sampled_corners(model.polytope):
        yield (
            "The vertices are sampled plants, and the continuous plants between them are not "
            "covered. rf.Family covers those."
        )
    if model.whole().moving:
        yield from _motion(model.whole())
    elif model.ranges:
        yield f"The parameters are constant, with {describe_ranges(model.ranges)}."
        yield "The proof is for a polynomial that matches the family to ten digits where tested."
    if model.noise_ranges:
        ends = {name: model.searched_ranges[name] for name in model.noise_ranges}
        yield (
            f"The proof takes {describe_ranges(ends)}, where the noise is largest. That each of "
            "these changes only the noise, and is worst there, was tested at over 100 points of "
            "the box, not proved."
        )
    if model.varying and model.network.n_modes > 1:
        yield "The parameter, like w, does not depend on the age of the current reading."
    if any(plant._is_linearised for plant in model.polytope.vertices):
        yield (
            "The bound is for the linearised plant. The nonlinear one can pass it, by more the "
            "further it moves from the operating point."
        )
    if model.plant.operating_point is not None:
        yield "The operating point is an equilibrium, and the matrices act on deviations from it."
    if model.plant.angles:
        yield f"The angles in rows {list(model.plant.angles)} stay within π of their predictions."
    if not is_linear(model.plant):
        yield "Each nonlinearity stays inside its sector."


def _known_input(task: Task) -> Iterator[str]:
    model = task.model
    if model.input_sizes is None:
        if model.plant.n_inputs:
            cancels = method_of(task).cancels_input(task)
            yield "The known input cancels exactly." if cancels else "The known input is zero."
        return
    sizes = model.input_sizes.tolist()
    inputs = list(zip(model.spectra or [None] * len(sizes), sizes, strict=True))
    if model.spectra is None:
        yield f"The bound covers w and v together, where u = {sizes} * v."
    else:
        unit = "Hz" if model.plant.dt else "cycles a step"
        each = "; ".join(
            f"an RMS of {s.rms:g} up to {s.bandwidth:g} {unit}" if s else f"{size:g} * v"
            for s, size in inputs
        )
        yield f"The bound covers w and v together, where v is filtered to give u: {each}."
    if task.measure == "h2" and any(size and not spectrum for spectrum, size in inputs):
        yield (
            "A plain input_weight means a white input. A slow one of that size can give a much "
            "larger error: for it, pass input_weight=rf.Spectrum(rms, bandwidth)."
        )
