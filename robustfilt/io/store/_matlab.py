"""Objects as the variables that a MATLAB user would write, and back."""

import io
import re
import struct
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from robustfilt._util import PathLike, warn
from robustfilt.design._result import Certification, Design
from robustfilt.errors import ModelError, TooLargeError
from robustfilt.estimators._extended import Kalman
from robustfilt.io.formats._documents import parse_json
from robustfilt.io.formats._mat_file import MatFile
from robustfilt.model._shapes import PLANT_MATRICES, SECTOR_MATRICES
from robustfilt.model.filter._filter import FixedGainFilter, SwitchedFilter, modes_of, n_links
from robustfilt.model.filter._gains import gain_tables
from robustfilt.model.filter._scheduled import ScheduledFilter
from robustfilt.model.network._channel import Channel
from robustfilt.model.nonlinear._plant import NonlinearPlant
from robustfilt.model.plant._equations import operating_point_of
from robustfilt.model.plant._matrices import matrices
from robustfilt.model.plant._plant import Plant
from robustfilt.model.uncertainty._family import Family
from robustfilt.model.uncertainty._polytope import Polytope
from ._records import from_record

RECORD = "robustfilt_record"
"""The variable that holds the whole object as JSON, beside the plain matrices."""
_TERMS = "chebyshev_terms"
_COMPRESSED = 15  # the type of a compressed element in a .mat file
_PIECE = 2**20
_MEANING = re.compile(r"around|angles|predictors|period|phases|every|phase|delays|Bu_\d+")
"""The variables without which the others would describe another object, and with no error."""


def mat_bytes(variables: Mapping[str, Any]) -> bytes:
    """A .mat file, compressed in pieces: Ctrl-C would wait for SciPy's one call to zlib."""
    from scipy.io import savemat

    def uncompressed(some: dict[str, Any]) -> memoryview:
        buffer = io.BytesIO()
        savemat(buffer, some, long_field_names=True)
        return buffer.getbuffer()

    parts = [header := bytes(uncompressed({}))]
    for name, value in variables.items():
        element, stream = uncompressed({name: value})[len(header) :], zlib.compressobj()
        pieces = [stream.compress(element[i : i + _PIECE]) for i in range(0, len(element), _PIECE)]
        pieces.append(stream.flush())
        parts += [struct.pack("=II", _COMPRESSED, sum(map(len, pieces))), *pieces]
    return b"".join(parts)


def _without_none(variables: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in variables.items() if value is not None}


def _cell_array(entries: list[Any]) -> Any:
    cells = np.empty((1, len(entries)), dtype=object)
    for i, entry in enumerate(entries):
        cells[0, i] = entry
    return cells


def _point_fields(signals: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in signals.items() if value is not None and value.size}


def _plant_variables(plant: Plant) -> dict[str, Any]:
    found: dict[str, Any] = {"dt": plant.dt}
    for (name, lag), matrix in matrices(plant).items():
        if name in PLANT_MATRICES:
            bare = lag is None or (lag == 0 and name != "C")
            found[name if bare else f"{name}_{lag}"] = matrix
    for name in SECTOR_MATRICES:
        sectors = {
            f"at_{lag}": _without_none(
                vars(s) | {"function": s.function if isinstance(s.function, str) else None}
            )
            for lag, s in getattr(plant, name).items()
        }
        found[name] = sectors or None
    if plant.multiplicative is not None:
        found["multiplicative"] = vars(plant.multiplicative)
    if plant._around is not None:  # a y or z that was left out goes on following C and H
        found["around"] = _point_fields(plant._around)
    if plant.angles:
        found["angles"] = np.array(plant.angles, float)
    return _without_none(found)


def _polytope_variables(polytope: Polytope) -> dict[str, Any]:
    each = [_plant_variables(vertex) for vertex in polytope.vertices]
    if any("around" in vertex for vertex in each):  # the vertices share the point, not its spelling
        point = _point_fields(vars(operating_point_of(polytope.vertices[0])))
        each = [vertex | {"around": point} for vertex in each]
    shared = {name: each[0][name] for name in ("dt", "around", "angles") if name in each[0]}
    cells = {name: _cell_array([v[name] for v in each]) for name in each[0] if name not in shared}
    return cells | shared | {"varying": polytope.varying}


def _channel_variables(channel: Channel) -> dict[str, Any]:
    rows = np.array(channel.rows, float) if channel.rows else None
    if (link := channel._packets) is not None:
        delays = {f"at_{age}": p for age, p in link.delays.items()}
        timing = {"every": float(link.every), "phase": float(link.phase), "delays": delays}
        return _without_none({"loss": link.loss, "burst": link.burst, **timing, "rows": rows})
    found: dict[str, Any] = {"ages": np.array(channel.ages, float)}
    if channel.transition is None:
        found["probabilities"] = [channel.probabilities[age] for age in channel.ages]
    found |= {"transition": channel.transition, "rows": rows, "noise_at": channel.noise_at}
    return _without_none(found)


def _filter_variables(gains: FixedGainFilter) -> dict[str, Any]:
    tables, point = gain_tables(gains), gains.operating_point
    found: dict[str, Any]
    if isinstance(gains, SwitchedFilter):
        found = {name: np.moveaxis(each, 0, 2) for name, each in tables.items()}
        keys = np.array(list(modes_of(gains)), float)
        found["ages"] = keys[:, : n_links(gains)]
        if gains.period > 1:
            found |= {"phases": keys[:, -1:], "period": float(gains.period)}
        # A released file has no channel_rows, and must not look edited for that.
        if gains.rows and (gains.period > 1 or point or gains.angles):
            found["channel_rows"] = _cell_array([np.array(own, float) for own in gains.rows])
    else:
        found = {name: each[0] for name, each in tables.items()}
    if point is not None:
        found["around"] = _point_fields(vars(point))
    if gains._view is not None and gains.angles:
        found["angles"] = np.array(gains.angles, float)
        predictors = gains._view.predictors
        found["predictors"] = np.moveaxis(predictors, 0, 2) if gains.uses_ages else predictors[0]
    return _without_none(found | {"dt": gains.dt})


def _scheduled_variables(gains: ScheduledFilter) -> dict[str, Any]:
    """Each term is a struct like a plain filter's variables, so that none is taken for a filter."""
    scales = gains._scales
    found = {
        _TERMS: _cell_array([_filter_variables(term) for term in gains._terms]),
        "parameters": _cell_array(list(gains.measured)),
        "degrees": np.array(list(gains.degree.values()), float),
        "ends": np.array([[scale.low, scale.high] for scale in scales], float),
        "logarithmic": np.array([scale.logarithmic for scale in scales], float),
        "around": gains.operating_point and _point_fields(vars(gains.operating_point)),
    }
    return _without_none(found | {"dt": gains.dt})


def variables_of(value: Any) -> dict[str, Any]:
    """What a MATLAB user wants of an object. Vertices are cells, and modes are stacked."""
    if isinstance(value, Plant):
        return _plant_variables(value)
    if isinstance(value, Family):
        return variables_of(value.nominal)
    if isinstance(value, Polytope):
        return _polytope_variables(value)
    if isinstance(value, Channel):
        return _channel_variables(value)
    if isinstance(value, Design | Certification):
        return variables_of(value.filter) | {"bound": value.bound}
    if isinstance(value, ScheduledFilter):
        return _scheduled_variables(value)
    if isinstance(value, FixedGainFilter):
        return _filter_variables(value)
    if isinstance(value, NonlinearPlant | Kalman):
        return {}
    return {"channel": _cell_array([variables_of(channel) for channel in value])}


def _is_as_written(written: Any, read: Any) -> bool:
    """Whether a variable still has the value that `variables_of` gave it."""
    if isinstance(written, Mapping):
        alike = isinstance(read, dict) and written.keys() == read.keys()
        return alike and all(_is_as_written(written[key], read[key]) for key in written)
    if isinstance(written, str):
        return isinstance(read, str) and written == read
    value = np.atleast_2d(written)
    if value.dtype == object or value.ndim == 3:
        each = list(value.flat if value.dtype == object else np.moveaxis(value, 2, 0))
        alike = isinstance(read, list) and len(read) == len(each)
        return alike and all(map(_is_as_written, each, read))
    if read is None or not isinstance(read, np.ndarray | int | float | np.floating):
        return read is None and not value.size
    return np.array_equal(np.atleast_2d(read), value)


def stored_object(file: MatFile, path: PathLike) -> Any:
    """The whole object that `save` wrote, unless its matrices were changed since, in MATLAB."""
    if not file.has_text(RECORD):
        return None
    try:
        record = parse_json(file.text(RECORD), RECORD)
    except ModelError:
        raise ModelError(f"{path} is damaged: {RECORD} is not JSON.") from None
    except TooLargeError as error:
        raise TooLargeError(f"{path}: {error}") from None
    whole = from_record(record, path)
    variables = variables_of(whole)
    for name in filter(_MEANING.fullmatch, variables):
        if name not in file.variables:
            raise ModelError(
                f"{path} was saved with the variable {name}, and has lost it. In MATLAB, save it "
                f"with the others; or, to do without it, clear {RECORD} too."
            )
    for name, written in variables.items():
        if not _is_as_written(written, file.read([name]).get(name)):
            if _TERMS in variables:
                raise ModelError(
                    f"{path} holds a scheduled filter, whose variable {name} was changed or "
                    "removed, and such a filter is read only as it was saved. Save the new gains "
                    "for each value of the parameters, and join them with rf.ScheduledFilter."
                )
            return None
    for name in file.variables:
        if name not in variables and re.fullmatch(r"around|angles|Bu_\d+", name):
            warn(
                f"{path}: {name} is ignored, since it is no part of the saved object. For it to "
                f"count, clear {RECORD} in MATLAB."
            )
    return whole


def stored_kind(file: MatFile) -> str:
    """The type of the object that `save` wrote, or "", without reading it."""
    opening = file.text(RECORD, 200) if file.has_text(RECORD) else ""
    return found[1] if (found := re.search(r'"content": \{"type": "(\w+)"', opening)) else ""
