"""A plant or a polytope, from its table in a problem file."""

import numbers
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from robustfilt._util import check, count
from robustfilt.errors import ModelError, TooLargeError
from robustfilt.io.formats._mat_file import CellArray
from robustfilt.io.formats._size_limits import SizeLimit, count_numbers, late_input_size, plant_size
from robustfilt.model._shapes import PLANT_MATRICES, SECTOR_MATRICES
from robustfilt.model.nonlinear._plant import NonlinearPlant
from robustfilt.model.plant._equations import OPTIONAL_ARGUMENTS, sizes_of
from robustfilt.model.plant._plant import Plant
from robustfilt.model.plant._sampling import with_sensor_noise
from robustfilt.model.plant._sectors import Multiplicative, Sector
from robustfilt.model.plant._spectrum import Spectrum
from robustfilt.model.uncertainty._polytope import Polytope
from ._schema import SECTIONS, VERTEX_KEYS, by_lag, checked_table, require_keys

_P = TypeVar("_P", Plant, NonlinearPlant)
_ENTRIES_EACH = 7  # the entries that a vertex or a sector counts as, beside its terms
_LAGGED = ("A", "Bu", "C", "H")  # the matrices that may have a term at each delay or age
_MAX_ADDED = 100  # shaped disturbances, biases, or errors


def plant_from(given: Any, limit: SizeLimit) -> Plant | Polytope:
    common = checked_table("[plant]", given, SECTIONS["plant"])
    varying, listed = common.pop("varying", False), common.pop("vertices", None)
    arrays = {key: value for key, value in common.items() if isinstance(value, CellArray)}
    if arrays:
        if len({len(cells) for cells in arrays.values()}) > 1 or listed is not None:
            sizes = ", ".join(f"{key} has {len(cells)}" for key, cells in arrays.items())
            raise ModelError(f"the numbers of vertices differ: {sizes}.")
        limit.add("its vertices", entries=_ENTRIES_EACH * len(next(iter(arrays.values()))))
        listed = [
            dict(zip(arrays, each, strict=True)) for each in zip(*arrays.values(), strict=True)
        ]
    elif isinstance(listed, list):
        limit.add("its vertices", entries=_ENTRIES_EACH * len(listed))
    if listed is None:
        if check.flag("varying", varying):
            raise ModelError("varying needs vertices to vary between.")
        return _plant(_arguments(common, limit))
    vertices = []
    for i, own in enumerate(listed if isinstance(listed, list) else [listed]):
        changes = checked_table(f"vertex {i}", own, VERTEX_KEYS)
        for key in changes.keys() & {*_LAGGED}:
            if isinstance(common.get(key), Mapping):  # a vertex changes only the delays it names
                terms = changes[key] if isinstance(changes[key], Mapping) else {0: changes[key]}
                named = by_lag(key, terms)
                changes[key] = by_lag(key, common[key]) | named
        vertices.append(_arguments(common | changes, limit))
    if len(vertices) > 1 and any(vertex["continuous"] for vertex in vertices):
        raise ModelError(
            "sampling is not affine, so sampled vertices would not cover the continuous plants "
            "between them. Give ranges in [parameters], or the vertices in discrete time."
        )
    return Polytope([_plant(each) for each in vertices], varying=varying)


def _arguments(given: dict[str, Any], limit: SizeLimit) -> dict[str, Any]:
    """The arguments that build one plant, once they are known to be within the size limit."""
    for name in _LAGGED:
        lagged = {
            key.partition("_")[2]: given.pop(key)
            for key in list(given)
            if key.startswith(f"{name}_")
        }
        own = by_lag(name, given.get(name))
        if lagged:
            if own is None:
                own = {}
            elif not isinstance(own, Mapping):
                own = {"other" if name == "C" else 0: own}
            if twice := own.keys() & by_lag(name, lagged).keys():
                raise ModelError(f"{name} is given twice at {twice.pop()}.")
            own = {**own, **by_lag(name, lagged)}
        if own is not None:
            given[name] = own
        limit.add(name, entries=len(own) if isinstance(own, Mapping) else 0)
    if "sensor_sectors" in given:
        given.setdefault("C", {})
    for name in given.keys() & SECTOR_MATRICES.keys():
        sectors = by_lag(name, given[name])
        if isinstance(sectors, dict):
            limit.add(name, entries=_ENTRIES_EACH * len(sectors))
            given[name] = {lag: _sector(f"{name}.{lag}", s, limit) for lag, s in sectors.items()}
    if "multiplicative" in given:
        noise = checked_table("multiplicative", given["multiplicative"], ("state", "sensor", "std"))
        limit.add("multiplicative", count_numbers("multiplicative", noise))
        given["multiplicative"] = Multiplicative(noise.pop("state", None), **noise)
    for name in given.keys() & {"Q", "R"}:
        given[name] = covariance_from(name, given[name], limit)
    if isinstance(given.get("angles"), np.ndarray):
        given["angles"] = given["angles"].ravel().tolist()
    given["continuous"] = check.flag("continuous", given.get("continuous", False))
    limit.add("the plant that it describes", plant_size(given))
    limit.add("the memory of its late inputs", late_input_size(given))
    return given


def covariance_from(name: str, given: Any, limit: SizeLimit) -> Any:
    """A flat list, or MATLAB's row or column, is the diagonal. Anything else stays as it is."""
    if isinstance(given, np.ndarray):
        is_flat = given.ndim <= 2 and given.size in given.shape
    else:
        is_flat = type(given) is list and all(isinstance(v, numbers.Real) for v in given)
    if not is_flat or (size := count_numbers(name, given)) < 2:
        return given
    limit.add(name, size**2)
    return np.diag(check.vector(name, given))


def _tables(
    name: str, given: Any, keys: tuple[str, ...], optional: tuple[str, ...] = ()
) -> Iterator[dict[str, Any]]:
    """One table or a list of them, each with all of these keys."""
    listed = given if isinstance(given, list) else [given]
    if len(listed) > _MAX_ADDED:
        raise TooLargeError(f"{name} has {len(listed):,} entries; the limit is {_MAX_ADDED}.")
    for entry in listed:
        fields = checked_table(name, entry, keys + optional)
        require_keys(name, fields, keys, optional)
        yield fields


def error_tables(given: Any) -> list[dict[str, Any]]:
    """The entries of the key ``errors``."""
    return list(_tables("errors", given, ("rms", "bandwidth"), ("state", "sensor")))


def with_errors(plant: _P, given: Any) -> _P:
    """The plant with a term for each entry of ``errors``."""
    for error in error_tables(given):
        spectrum = Spectrum(error.pop("rms"), error.pop("bandwidth"))
        plant = plant.with_error(spectrum, **{key: by_lag(key, at) for key, at in error.items()})
    return plant


def spectrum_from(where: str, given: Any) -> Any:
    """A table is a Spectrum, and anything else stays as it is."""
    if isinstance(given, list) and any(isinstance(entry, Mapping) for entry in given):
        return [spectrum_from(where, entry) for entry in given]
    if not isinstance(given, Mapping):
        return given
    return Spectrum(**next(_tables(where, given, ("rms", "bandwidth"))))


def _plant(given: dict[str, Any]) -> Plant:
    """The plant around its operating point, with the states that the table adds to it."""
    point = given.pop("around", None)
    shapes, biases = given.pop("shaped", []), given.pop("biases", [])
    errors = given.pop("errors", [])
    plant = _base_plant(given)
    if point is not None:
        plant = plant.around(**checked_table("around", point, tuple("xuyz")))
    for shape in _tables("shaped", shapes, ("entry", "rms", "bandwidth")):
        plant = plant.shaped(shape.pop("entry"), Spectrum(**shape))
    for bias in _tables("biases", biases, ("sensor", "drift")):
        plant = plant.with_bias(**bias)
    return with_errors(plant, errors)


def _base_plant(given: dict[str, Any]) -> Plant:
    """The plant, from whichever constructor its keys call for."""
    if given.pop("continuous"):
        return _sampled(given)
    if "input_delay" in given:
        raise ModelError(
            "input_delay is for a plant with continuous = true. For a discrete one, write Bu_3 in "
            "place of Bu if u acts 3 steps late."
        )
    if isinstance(dt := given.get("dt"), numbers.Real) and dt == 0:
        raise ModelError(
            "dt is 0, which means continuous time. Set continuous = true, and dt to the period "
            "at which the filter runs."
        )
    if "Q" in given or "R" in given:
        require_keys(
            "a plant with covariances", given, ("A", "C", "Q", "R"), ("S", *OPTIONAL_ARGUMENTS)
        )
        return Plant.from_covariances(**given)
    if "sensor_noise" in given:
        return _with_noisy_sensors(given)
    require_keys("the plant", given, ("A", "Bw", "C", "Dw"), OPTIONAL_ARGUMENTS)
    return Plant(**given)


def _sampled(given: dict[str, Any]) -> Plant:
    required = ("A", "Bw", "C", "dt")
    optional = [name for name in PLANT_MATRICES if name not in required]
    optional += ["R", "sensor_noise", "noise", "input_delay", "angles"]
    require_keys("a continuous plant", given, required, tuple(optional))
    Ew = given.pop("Ew", None)
    plant = Plant.from_continuous(**given)
    if Ew is None or not check.real_array("Ew", Ew).any():
        return plant
    if given.get("noise") != "held":
        raise ModelError(
            "white noise that reaches z through Ew has no finite variance. Set noise = 'held', "
            "or leave Ew out."
        )
    columns = count_numbers("Bw", given["Bw"]) // plant.n_states
    rows = (plant.n_targets, f"z has {count(plant.n_targets, 'entry', 'entries')}")
    Ew = check.matrix("Ew", Ew, rows, (columns, f"Bw has {count(columns, 'column')}"))
    return plant.replace(Ew=np.pad(Ew, ((0, 0), (0, plant.n_disturbances - columns))))


def _with_noisy_sensors(given: dict[str, Any]) -> Plant:
    """A discrete plant whose w gains one entry for each sensor."""
    deviations = check.vector("sensor_noise", given.pop("sensor_noise"))
    require_keys("the plant", given, ("A", "Bw", "C"), ("Dw", *OPTIONAL_ARGUMENTS))
    if "Dw" not in given:
        states, outputs = sizes_of(given["A"], given["C"])
        given["Dw"] = np.zeros((outputs[0], check.matrix("Bw", given["Bw"], states).shape[1]))
    plant = Plant(**given)
    p = plant.n_outputs
    if deviations.size not in (1, p) or (deviations < 0).any():
        raise ModelError(
            f"sensor_noise must be one standard deviation, or one for each of {count(p, 'sensor')}."
        )
    return with_sensor_noise(plant, np.eye(p) * deviations)


def _sector(where: str, given: Any, limit: SizeLimit) -> Sector:
    optional = ("lower", "argument", "function", "level")
    fields = checked_table(where, given, ("matrix", "upper", *optional))
    require_keys(where, fields, ("matrix", "upper"), optional)
    limit.add(where, count_numbers(where, fields))
    return Sector(**fields)
