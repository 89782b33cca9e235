"""The kinds of object that a saved file can hold: each one's tag, and the names of its fields.

Every quoted name here is part of the file format, and stays as it is when the code's own names
change. To add a kind or a field, see `_migrations.py`.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from robustfilt._util import check
from robustfilt.design._result import Certification, Design, proofs_of
from robustfilt.design.core._model import UncertainModel
from robustfilt.design.core._proof import Proof, ProvenBound, WorstPoint
from robustfilt.design.core._task import FilterStructure, LmiOptions, Task
from robustfilt.errors import ModelError, TooLargeError
from robustfilt.estimators._extended import ExtendedKalmanFilter, Kalman, kalman_filter_of
from robustfilt.estimators._kalman import KalmanFilter
from robustfilt.model._range import Range, Scale
from robustfilt.model.filter._filter import (
    Filter,
    FixedGainFilter,
    SwitchedFilter,
    modes_of,
    with_guarantee,
    with_lossless_rows,
    with_view,
)
from robustfilt.model.filter._guarantee import Guarantee
from robustfilt.model.filter._plant_view import PlantView
from robustfilt.model.filter._scheduled import ScheduledFilter, from_terms
from robustfilt.model.network._channel import Channel, with_trace
from robustfilt.model.network._network import bind
from robustfilt.model.nonlinear._plant import (
    NonlinearPlant,
    arguments_of,
    require_faithful,
    traces_of,
)
from robustfilt.model.nonlinear._program import Program
from robustfilt.model.nonlinear._tape import MAX_OPERATIONS
from robustfilt.model.nonlinear._tracing import Replay
from robustfilt.model.plant._equations import (
    Continuous,
    as_linearised,
    operating_point_of,
    sampled_from,
)
from robustfilt.model.plant._plant import Plant, TimeVaryingPlant, as_linear
from robustfilt.model.plant._sectors import Multiplicative, Sector
from robustfilt.model.plant._spectrum import Spectrum
from robustfilt.model.polynomial._piecewise import Piecewise
from robustfilt.model.trace._trace import TraceSummary
from robustfilt.model.uncertainty._channel_family import ChannelSurrogate
from robustfilt.model.uncertainty._family import (
    Family,
    bind_family,
    from_surrogate,
    require_unchanged,
    surrogate_of,
)
from robustfilt.model.uncertainty._polytope import Polytope, hull
from robustfilt.model.uncertainty._surrogate import Surrogate

Fields = dict[str, Any]


class Kind(NamedTuple):
    tag: str
    """What a record's "type" says."""
    cls: type
    fields_of: Callable[[Any], Fields]
    """An object's values, under their stored names."""
    build: Callable[[Fields], Any]
    """The inverse of `fields_of`."""


def _plain(tag: str, cls: type, stored: str, optional: str = "", **renamed: str) -> Kind:
    """A kind whose fields are both its attributes and the arguments that build it.

    `renamed` has the attribute for each stored name that differs from it. A field that is
    `optional` is left out where it is empty.
    """
    attributes = {name: renamed.get(name, name) for name in f"{stored} {optional}".split()}
    return Kind(
        tag,
        cls,
        lambda value: {
            name: getattr(value, own)
            for name, own in attributes.items()
            if name not in optional.split() or getattr(value, own)
        },
        lambda fields: cls(**{attributes[name]: value for name, value in fields.items()}),
    )


_PLANT = _plain(
    "Plant", Plant, "A Bw C Dw H Ew Bu dt state_sectors sensor_sectors multiplicative Du angles"
)


def _plant_fields(plant: Plant) -> Fields:
    source = {} if plant._continuous is None else {"continuous": plant._continuous}
    point = {} if plant._around is None else {"around": plant._around}
    origin = {"linearised": True} if plant._is_linearised else {}
    return _PLANT.fields_of(plant) | source | point | origin


def _plant(fields: Fields) -> Any:
    source, point = fields.pop("continuous", None), fields.pop("around", None)
    is_linearised = fields.pop("linearised", False)
    plant = sampled_from(_PLANT.build(fields), source)
    plant = as_linearised(plant) if is_linearised else plant
    return plant if point is None else plant.around(**point)


def _nonlinear_fields(plant: NonlinearPlant) -> Fields:
    """Each function is stored as its trace. An infinite limit in one becomes the largest number."""
    require_faithful(plant)
    traces = {t.name: Replay(t.program, np.nan_to_num(t.constants)) for t in traces_of(plant)}
    return arguments_of(plant) | traces


def _function(fields: Fields) -> Replay:
    if len(fields["operations"]) > MAX_OPERATIONS:
        raise TooLargeError(
            f"a function has over {MAX_OPERATIONS:,} operations, which is the limit."
        )
    stored = np.asarray(fields["constants"])
    constants = np.where(np.abs(stored) == np.finfo(float).max, np.copysign(np.inf, stored), stored)
    return Replay(Program(fields["operations"], fields["outputs"]), constants)


def _kalman_fields(kalman: Kalman) -> Fields:
    """The prior's mean is raw, and may describe a history."""
    if isinstance(kalman.plant, TimeVaryingPlant):
        raise ModelError(
            "a filter of a time-varying plant cannot be saved, since that plant is a function. "
            "Save the numbers that it is built from."
        )
    if kalman.measured and isinstance(kalman, ExtendedKalmanFilter):
        raise ModelError(
            "the extended filter of a family cannot be saved, since that family is a function. "
            "Write it as a problem file, or make its measured parameters entries of u."
        )
    start, point = kalman._start, operating_point_of(kalman._first)
    return {
        "plant": kalman.plant,
        "channel": kalman._network.given,
        "x0": start.mean + np.resize(point.x, len(start.mean)),
        "P0": None if kalman._stationary else start.root @ start.root.T,
        "gate": kalman.gate,
        "recover": kalman.recover,
    }


def _kalman(fields: Fields) -> Kalman:
    fields.pop("columns", None)  # the commands read those names from the record itself
    return kalman_filter_of(**fields)


def _family_fields(family: Family) -> Fields:
    if isinstance(family.nominal, NonlinearPlant):
        raise ModelError(
            "a family of nonlinear plants cannot be saved, since it is a function. Save one "
            "member, such as fit.plant, or write the family as a problem file."
        )
    require_unchanged(family)
    surrogate, nominal = surrogate_of(family), family.nominal
    nominal = as_linear(nominal, "save") if isinstance(nominal, Plant) else nominal
    moving = {"moving": family.moving} if family.moving else {}
    return {"ranges": family.ranges, "nominal": nominal, "surrogate": surrogate} | moving


def _family(fields: Fields) -> Family:
    ranges, moving = fields["ranges"], fields.get("moving", {})
    for name, one in moving.items():
        if not isinstance(one, Range) or tuple(one) != ranges.get(name):
            raise ModelError(f"a family's moving parameter {name} does not match its ranges.")
    return from_surrogate(ranges | moving, fields["nominal"], fields["surrogate"])


def _range_fields(one: Range) -> Fields:
    """JSON has no infinite number, so that rate is a word."""
    rate = "inf" if one.rate == math.inf else one.rate
    return {"low": one.low, "high": one.high, "rate": rate, "measured": one.measured}


def _range(fields: Fields) -> Range:
    rate = math.inf if fields["rate"] == "inf" else fields["rate"]
    return Range(fields["low"], fields["high"], rate=rate, measured=fields["measured"])


def _scale(fields: Fields) -> Scale:
    low, high = Range(fields["low"], fields["high"])
    return Scale(low, high, check.flag("logarithmic", fields["logarithmic"]))


_PACKETS = ("loss", "burst", "delays", "every", "phase")


def _channel_fields(channel: Channel) -> Fields:
    if channel._packets is not None:
        return {name: getattr(channel._packets, name) for name in _PACKETS} | {"rows": channel.rows}
    fields: Fields = {"probabilities": channel.probabilities}
    if channel.transition is not None:
        fields = {"ages": channel.ages, "transition": channel.transition}
    link = {"rows": channel.rows, "noise_at": channel.noise_at}
    return fields | link | {"trace": channel.trace, "recorded_ages": channel.recorded_ages}


def _channel(fields: Fields) -> Channel:
    if "every" in fields:
        return Channel.packets(**fields)
    summary, ages = fields.pop("trace"), fields.pop("recorded_ages")
    channel = Channel.markov(**fields) if "transition" in fields else Channel(**fields)
    return channel if ages is None else with_trace(channel, ages, summary)


def _filter_kind(gains_alone: Kind) -> Kind:
    """Any filter is stored with its guarantee, and with what it knows of plant and network."""

    def fields_of(gains: FixedGainFilter) -> Fields:
        point = gains.operating_point and {
            name: getattr(gains.operating_point, name) for name in "xuyz"
        }
        optional = {"lossless": gains._lossless, "view": gains._view, "around": point}
        known = {name: value for name, value in optional.items() if value}
        return gains_alone.fields_of(gains) | {"guarantee": gains.guarantee} | known

    def build(fields: Fields) -> FixedGainFilter:
        guarantee, lossless = fields.pop("guarantee", None), fields.pop("lossless", None)
        view, point = fields.pop("view", None), fields.pop("around", None)
        gains: FixedGainFilter = gains_alone.build(fields)
        gains = gains if view is None else with_view(gains, view)
        gains = gains if point is None else gains.around(**point)
        if lossless is not None:
            gains = with_lossless_rows(
                gains, [row for row in range(gains.n_outputs) if row in lossless]
            )
        if not isinstance(guarantee, Guarantee | None):
            raise ModelError(f"a filter's guarantee is a {type(guarantee).__name__}.")
        return gains if guarantee is None else with_guarantee(gains, guarantee)

    return gains_alone._replace(fields_of=fields_of, build=build)


# A task's record is flat. These are its fields, by the part of the task that holds them.
_MODEL = "polytope family channels input_sizes spectra delays"
_STRUCTURE = "order feedthrough timestamps"
_LMI_OPTIONS = "parameter_dependent delay_dependent as_printed full_multiplier"
_TASK = "measure method gains target decay tolerance"


def _task_fields(task: Task) -> Fields:
    parts = {
        _MODEL: task.model,
        _STRUCTURE: task.structure,
        _LMI_OPTIONS: task.lmi_options,
        _TASK: task,
    }
    fields = {name: getattr(part, name) for names, part in parts.items() for name in names.split()}
    return fields | {"channel": task.model.network.given} | _noise_fields(task.model)


def _noise_fields(model: UncertainModel) -> Fields:
    """The ranges that a proof left out, and the whole family if a polynomial fits it."""
    if not model.noise_ranges:
        return {}
    fields: Fields = {"noise_ranges": model.noise_ranges}
    if model.whole_family is not None:
        with suppress(ModelError, TooLargeError):  # the proof does not rest on it
            surrogate_of(model.whole_family)
            fields["whole_family"] = model.whole_family
    return fields


def _task(fields: Fields) -> Task:
    def taken(names: str) -> Fields:
        return {name: fields.pop(name) for name in names.split() if name in fields}

    plant = fields["polytope"].vertices[0]
    network = bind(fields.pop("channel"), plant)
    if fields.get("channels") is not None:
        network = bind_family(fields["channels"], plant)
    model = UncertainModel(network=network, **taken(f"{_MODEL} noise_ranges whole_family"))
    structure, options = FilterStructure(**taken(_STRUCTURE)), LmiOptions(**taken(_LMI_OPTIONS))
    return Task(model, structure=structure, lmi_options=options, **fields)


def _result_kind(tag: str, cls: type) -> Kind:
    return Kind(
        tag,
        cls,
        lambda result: {
            "proofs": proofs_of(result),
            "seconds": result.time,
            "filter": result.filter,
        },
        lambda fields: cls(fields["proofs"], fields["seconds"], fields.get("filter")),
    )


KINDS = (
    _PLANT._replace(fields_of=_plant_fields, build=_plant),
    Kind(
        "NonlinearPlant", NonlinearPlant, _nonlinear_fields, lambda fields: NonlinearPlant(**fields)
    ),
    Kind(
        "Function",
        Replay,
        lambda f: {
            "operations": f.program.instructions,
            "outputs": f.program.outputs,
            "constants": f.constants,
        },
        _function,
    ),
    Kind("KalmanFilter", KalmanFilter, _kalman_fields, _kalman),
    Kind(
        "ExtendedKalmanFilter",
        ExtendedKalmanFilter,
        _kalman_fields,
        _kalman,
    ),
    _plain("Continuous", Continuous, "A Bw dt white entries", optional="discrete"),
    _plain("Sector", Sector, "matrix upper lower argument function level"),
    _plain("Multiplicative", Multiplicative, "state sensor std"),
    _plain("Spectrum", Spectrum, "rms bandwidth"),
    _plain("Polytope", Polytope, "vertices varying")._replace(
        build=lambda fields: hull(fields["vertices"], fields["varying"])
    ),
    Kind("Family", Family, _family_fields, _family),
    Kind("Range", Range, _range_fields, _range),
    _plain("Scale", Scale, "low high logarithmic")._replace(build=_scale),
    _plain("Surrogate", Surrogate, "template polynomial white"),
    _plain("ChannelSurrogate", ChannelSurrogate, "template polynomial"),
    _plain("Piecewise", Piecewise, "breaks pieces", optional="degrees"),
    Kind("Channel", Channel, _channel_fields, _channel),
    _plain(
        "TraceSummary",
        TraceSummary,
        "steps period counts packets repeated too_old early modulus loss_after_loss p_value",
    ),
    _filter_kind(_plain("Filter", Filter, "G K L J Ku Ju dt")),
    _filter_kind(
        _plain("SwitchedFilter", SwitchedFilter, "modes rows period")._replace(
            fields_of=lambda gains: {
                "modes": modes_of(gains),
                "rows": gains.rows,
                "period": gains.period,
            }
        )
    ),
    _filter_kind(
        _plain(
            "ScheduledFilter",
            ScheduledFilter,
            "terms sizes ranges scales",
            terms="_terms",
            sizes="_sizes",
            ranges="measured",
            scales="_scales",
        )._replace(build=lambda fields: from_terms(**fields))
    ),
    _plain(
        "PlantView",
        PlantView,
        "n_states own_states angles predictors spread settling_steps start_error settled_error",
    ),
    _plain("Guarantee", Guarantee, "measure bound method claim assumptions expects_input"),
    Kind("Task", Task, _task_fields, _task),
    _plain("Worst", WorstPoint, "value point"),
    _plain("Verdict", ProvenBound, "gains bound margin vertex_values worst"),
    _plain("Proof", Proof, "task verdict units values solver imposed_margin companion state_basis"),
    _result_kind("Design", Design),
    _result_kind("Certification", Certification),
)
BY_TAG: Mapping[str, Kind] = {kind.tag: kind for kind in KINDS}


def kind_of(value: Any) -> Kind | None:
    """None for what is no object of the table, such as a number, a list or a mapping."""
    return next((kind for kind in KINDS if isinstance(value, kind.cls)), None)
