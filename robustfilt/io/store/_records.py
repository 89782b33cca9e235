"""Objects as plain data: a record is ``{"type": tag, field: value, ...}``, as in `_kinds.py`."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np

from robustfilt._util import check
from robustfilt.design._result import Certification, Design
from robustfilt.errors import ModelError
from robustfilt.estimators._extended import Kalman
from robustfilt.io.formats._size_limits import SizeLimit, count_numbers, filter_size, plant_size
from robustfilt.model.filter._filter import FixedGainFilter
from robustfilt.model.network._channel import Channel
from robustfilt.model.nonlinear._plant import NonlinearPlant
from robustfilt.model.plant._plant import Plant
from robustfilt.model.plant._sectors import Sector
from robustfilt.model.uncertainty._family import Family
from robustfilt.model.uncertainty._polytope import Polytope
from ._kinds import BY_TAG, kind_of
from ._migrations import VERSION, migrate

FORMAT = "robustfilt"
_LONGEST_LIST = 2000  # a larger array is stored as its bytes, which take half the space
# What building an object from a damaged record may raise.
_DAMAGE = (
    ValueError, LookupError, TypeError, AttributeError, StopIteration, RecursionError, OverflowError
)  # fmt: skip


def encode(value: Any, drop_functions: bool) -> Any:
    """A value as data that JSON can hold."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        if value.size <= _LONGEST_LIST or value.dtype != float:
            return {"type": "array", "values": value.tolist()}
        data = base64.b64encode(value.astype("<f8").tobytes()).decode()
        return {"type": "array", "shape": value.shape, "float64": data}
    if isinstance(value, Mapping):
        return {"type": "mapping", "items": encode(list(value.items()), drop_functions)}
    if (kind := kind_of(value)) is None:
        return [encode(entry, drop_functions) for entry in value]
    fields = kind.fields_of(value)
    if isinstance(value, Sector) and callable(value.function):
        if not drop_functions:
            raise ModelError(
                "a sector has a Python function, which a file cannot hold. Use a named function, "
                "or pass drop_functions=True to save everything else."
            )
        fields["function"] = None
    return {"type": kind.tag} | {name: encode(v, drop_functions) for name, v in fields.items()}


def decode(data: Any, version: int, limit: SizeLimit) -> Any:
    """Only the kinds of the table are ever built, so a file cannot make code run.

    `data` is used up on the way, so that a large file is not held twice.
    """
    if isinstance(data, np.ndarray):
        return data if np.isfinite(data).all() else check.real_array("an array", data)
    if isinstance(data, list):
        return tuple(decode(entry, version, limit) for entry in data)
    if not isinstance(data, dict):
        return data
    tag = data.pop("type")
    if tag == "array" and "float64" in data:
        numbers = np.frombuffer(base64.b64decode(data.pop("float64"), validate=True), "<f8")
        return check.real_array("an array", numbers.reshape(data["shape"]))
    if tag == "array":
        count_numbers("an array", data["values"])  # refuses text
        return check.real_array("an array", data.pop("values"))
    fields = {name: decode(data.pop(name), version, limit) for name in list(data)}
    if tag == "mapping":
        return dict(fields["items"])
    if tag == "Plant":
        limit.add("its plants", plant_size(fields | {"continuous": None}))
    elif tag == "Filter":
        limit.add("its filters", filter_size(fields))
    migrate(tag, fields, version)
    return BY_TAG[tag].build(fields)


def _require_complete(value: Any) -> None:
    """Visit every part that `encode` would, so that a missing field fails now and not in use."""
    if isinstance(value, bool | int | float | str | np.ndarray | None):
        return
    if (kind := kind_of(value)) is not None:
        value = kind.fields_of(value)
    for entry in value.values() if isinstance(value, Mapping) else value:
        _require_complete(entry)


def _require_savable(value: Any) -> None:
    models = Plant | NonlinearPlant | Polytope | Family | Channel
    kinds = models | FixedGainFilter | Kalman | Design | Certification
    network = isinstance(value, list | tuple) and {type(part) for part in value} == {Channel}
    if not network and not isinstance(value, kinds):
        raise ModelError(
            f"a {type(value).__name__} cannot be saved. Plants, polytopes, families, channels, "
            "fixed gains, a KalmanFilter or an extended one, designs and certifications can."
        )


def to_record(value: Any, drop_functions: bool) -> dict[str, Any]:
    _require_savable(value)
    return {"format": FORMAT, "version": VERSION, "content": encode(value, drop_functions)}


def from_record(record: Any, source: object) -> Any:
    """The object in a file that `save` wrote. `source` names the file in errors."""
    if not isinstance(record, dict) or str(record.get("format")) != FORMAT:
        raise ModelError(
            f"{source} was not written by rf.save. For a problem file, use rf.read_problem."
        )
    version = record.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ModelError(
            f"{source} has format version {version}, but this robustfilt reads up to version "
            f"{VERSION}. Upgrade robustfilt."
        )
    try:
        known = check.choice("the version", str(version), map(str, range(1, VERSION + 1)))
        content = decode(record.pop("content"), int(known), SizeLimit(source))
        _require_savable(content)
        _require_complete(content)
    except _DAMAGE as error:
        cause = error if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
        if isinstance(error, KeyError):
            cause = f"the name {error} is missing or unknown."
        raise ModelError(f"{source} is damaged: {cause}") from None
    return list(content) if isinstance(content, tuple) else content
