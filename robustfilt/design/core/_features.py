"""What a task may ask for that some method cannot serve.

Each method lists the features that it supports. A feature that is added here is therefore refused
by every method until one says that it serves it.
"""

from enum import Enum

from robustfilt.model.filter._filter import all_gains
from robustfilt.model.mjls._lifting import history_layout
from robustfilt.model.plant._plant import is_linear
from ._frozen import terms_of
from ._model import UncertainModel
from ._task import NORMS, Task


class Feature(Enum):
    """Each value is the feature in words, and how a user can do without it."""

    DECAY_RATE = "a decay rate", "leave out decay=, or use design_stable"
    DIRECT_INPUT = "a known input that reaches y through Du", "take Du u off y, and leave Du out"
    SPECTRUM = "a Spectrum", "give input_weight a number"
    FAMILY = "a Family", "give a Polytope and one channel in place of the Family"
    MOVING = "parameters that have a rate or are measured", "give each Range as a pair (low, high)"
    VARYING_SENSOR_SECTOR = (
        "a late sensor sector whose matrix varies with time while the noise is at the sensor",
        "make that matrix the same at every vertex",
    )
    POLYTOPE = "a polytope", "choose one known plant"
    VARYING = "a polytope with varying=True", "leave out varying=True if the plant is constant"
    SECTORS = "sector terms", "take the linear plant from plant.linearize(gains)"
    MULTIPLICATIVE_NOISE = "multiplicative noise", "leave the multiplicative noise out"
    BLIND = "a filter that does not know each reading's age", "pass timestamps=True"
    BLIND_ON_MARKOV = "a blind filter on a Markov channel", "pass timestamps=True"
    TIMESTAMPS = "timestamps", "use a blind filter"
    FEEDTHROUGH = "feedthrough", "use a filter with no feedthrough"
    NOT_OBSERVER_ORDER = "another order than the lifted history's", "leave out order="
    NOT_PLANT_ORDER = "another order than the plant's", "leave out order="
    MARKOV = "a Markov channel", "make the ages independent"
    HIDDEN_STATES = (
        "a channel with hidden states, such as a slow sensor that loses packets in bursts",
        "give a slow sensor one delay and no burst, and each state of a chain its own age",
    )
    SEVERAL_LINKS = "several channels, or one that carries only some rows", "use one channel"
    SENSOR_NOISE = "noise at the sensor", "put the noise at the receiver"

    def __init__(self, text: str, remedy: str) -> None:
        self.text, self.remedy = text, remedy


ANY_LINEAR_PLANT = {Feature.MULTIPLICATIVE_NOISE, Feature.DIRECT_INPUT, Feature.SPECTRUM}
VISIBLE_NETWORK = {Feature.MARKOV, Feature.SEVERAL_LINKS, Feature.SENSOR_NOISE}
ANY_NETWORK = VISIBLE_NETWORK | {Feature.HIDDEN_STATES}
ANY_OBSERVER = {Feature.TIMESTAMPS, Feature.FEEDTHROUGH, Feature.NOT_PLANT_ORDER}
BLIND_OF_PLANT_ORDER = {Feature.BLIND, Feature.NOT_OBSERVER_ORDER}
ANY_FILTER = ANY_OBSERVER | BLIND_OF_PLANT_ORDER | {Feature.BLIND_ON_MARKOV}


def features_of(task: Task) -> list[Feature]:
    """Those that the task has, in the order in which a refusal names them."""
    model, order, network = task.model, task.structure.order, task.model.network
    plant, first_link = model.actual.plants[0], network.links[0]
    blind = not task.switched and network.n_modes > 1
    terms = [] if task.gains is None else terms_of(task.gains)
    has_j = any(f.J.any() for term in terms for f in all_gains(term))
    present = {
        Feature.DECAY_RATE: task.decay is not None and task.measure in NORMS,
        Feature.DIRECT_INPUT: plant._sent is not None,
        Feature.SPECTRUM: model.spectra is not None,
        Feature.FAMILY: bool(model.ranges),
        Feature.MOVING: bool(model.moving),
        Feature.VARYING_SENSOR_SECTOR: _has_varying_sensor_sector(model),
        Feature.POLYTOPE: len(model.polytope) > 1,
        Feature.VARYING: model.varying,
        Feature.SECTORS: not is_linear(plant),
        Feature.MULTIPLICATIVE_NOISE: plant.multiplicative is not None,
        Feature.BLIND: blind,
        Feature.BLIND_ON_MARKOV: blind and not network.independent,
        Feature.TIMESTAMPS: task.switched,
        Feature.FEEDTHROUGH: task.structure.feedthrough or has_j,
        Feature.NOT_OBSERVER_ORDER: order not in (None, history_layout(*model.actual).size),
        Feature.NOT_PLANT_ORDER: order not in (None, model.plant.n_states),
        Feature.MARKOV: not network.independent,
        Feature.HIDDEN_STATES: network.has_hidden_states,
        Feature.SEVERAL_LINKS: len(first_link.rows) < network.n_outputs,
        Feature.SENSOR_NOISE: network.at_sensor.any() and first_link.ages != [0],
    }
    return [feature for feature in Feature if present[feature]]


def _has_varying_sensor_sector(model: UncertainModel) -> bool:
    (first, *others), network = model.actual
    late = [age for age in network.delivered if age > 0 and age in first.sensor_sectors]
    differs = any(
        (plant.sensor_sectors[age].matrix != first.sensor_sectors[age].matrix).any()
        for age in late
        for plant in others
    )
    return differs and model.varying and bool(network.at_sensor.any())
