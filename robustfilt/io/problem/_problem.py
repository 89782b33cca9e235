"""Problem files: a plant, a network and what to design, in TOML, JSON or .mat."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from robustfilt._util import FrozenMap, PathLike, as_path, check, warn
from robustfilt.design._api import design_h2, design_hinf
from robustfilt.design._result import Design
from robustfilt.design._stable import design_stable
from robustfilt.errors import ModelError, TooLargeError
from robustfilt.estimators._extended import kalman_filter_of
from robustfilt.io.formats._documents import read_json, read_toml
from robustfilt.io.formats._mat_file import MatFile, open_mat, refuse_objects
from robustfilt.io.formats._size_limits import SizeLimit
from robustfilt.io.store import _matlab as matlab
from robustfilt.io.store._records import FORMAT, from_record
from robustfilt.model.network._channel import Channel
from robustfilt.model.network._network import ChannelLike
from robustfilt.model.nonlinear._plant import NonlinearPlant
from robustfilt.model.plant._plant import Plant
from robustfilt.model.uncertainty._family import Family
from robustfilt.model.uncertainty._polytope import Polytope
from . import _renaming as naming
from . import _workspace as workspace
from ._channel_table import channel_from, is_packet_link
from ._nonlinear_table import NonlinearTable, is_nonlinear
from ._parameters import Parameters
from ._plant_table import covariance_from, plant_from, spectrum_from
from ._schema import (
    OPTIONS,
    PACKET_KEYS,
    SECTIONS,
    TOP_KEYS,
    by_lag,
    canonical_key,
    checked_table,
    has_key,
    is_bare_lag,
    tables_of,
)

_DOCUMENT_READERS = {".json": read_json, ".toml": read_toml}
"""By suffix: a function from a path to nested dictionaries and lists."""
_PACKET_DEFAULTS: dict[str, Any] = {"measure": "h2", "feedthrough": True, "timestamps": True}
_Designer = Callable[..., Design]
_DESIGNS: dict[str, _Designer] = {"hinf": design_hinf, "h2": design_h2, "stable": design_stable}


@dataclass(frozen=True, eq=False)
class Problem:
    """What a problem file holds.

    Attributes
    ----------
    plant : Plant, NonlinearPlant, Polytope or Family
    channel : Channel, list of Channel, Family or None
    measure : {"hinf", "h2", "stable"}
    options : mapping
        The other arguments of the design function.
    name : str or None
    files : tuple of Path
        Every file that was read.
    labels : mapping of str to str
        Names and units for the plots, by parameter or signal.
    """

    plant: Any
    channel: ChannelLike | Family
    measure: str
    options: Mapping[str, Any]
    name: str | None
    files: tuple[Path, ...]
    labels: Mapping[str, str] = field(default_factory=dict)
    _kalman: Mapping[str, Any] = field(default_factory=dict, repr=False)
    _columns: Mapping[str, list[str]] = field(default_factory=dict, repr=False)
    """The names that the file gives to the entries of y and of u, if any."""

    def kalman(self, **changes: Any) -> Any:
        """The Kalman filter of the plant at the centre, with the keys of the file's [kalman].

        For a nonlinear plant it is an `ExtendedKalmanFilter`.
        """
        kalman = kalman_filter_of(*centre_of_problem(self), **{**self._kalman, **changes})
        kalman._columns = self._columns
        return kalman

    def design(self, **changes: Any) -> Design:
        """Design the filter, with any of the file's options changed."""
        return _DESIGNS[self.measure](self.plant, self.channel, **{**self.options, **changes})


def read_problem(
    path: PathLike,
    *,
    names: Mapping[str, str | None] | None = None,
    values: Mapping[str, Any] | None = None,
) -> Problem:
    """Read a .toml, .json or .mat problem file. docs/files.md lists its keys.

    Parameters
    ----------
    names : {key: variable}, optional
        Where the file has other names, as in ``{"Bw": "B1", "Dw": "D21", "H": "C1"}``. Variables
        that are neither mapped nor keys are then ignored. ``"sys.A"`` is a struct's field, and
        None leaves a key out.
    values : {key: value}, optional
        Keys to add or replace, as in ``{"continuous": True, "dt": 0.01}``. A name in a TOML or
        JSON file's [parameters] changes that parameter.
    """
    suffix = as_path(path).suffix.casefold()
    mapping = None if names is None else naming.checked_names(names)
    if suffix in _DOCUMENT_READERS:
        content = _DOCUMENT_READERS[suffix](path)
        values = _change_parameters(content, values)
    added = {} if values is None else checked_table("values, or --set,", values, TOP_KEYS)
    family, unread = None, []
    if suffix == ".mat":
        with open_mat(path, any_size=mapping is not None) as file:
            family = _stored_family(file, path, mapping)
            if mapping is None:
                content = read_workspace(file, path)
            else:
                content = file.read(naming.variables_to_load(file, dict.fromkeys(added) | mapping))
                unread = list(file.variables)
    elif suffix not in _DOCUMENT_READERS:
        raise ModelError(f"a problem file must end in .toml, .json or .mat, but it is {path}.")

    if isinstance(content, dict) and str(content.get("format")) == FORMAT:
        saved = from_record(content, path)
        if not isinstance(saved, Plant | NonlinearPlant | Polytope | Family):
            raise ModelError(f"{path} holds a saved {type(saved).__name__}, not a problem.")
        if mapping:
            raise ModelError(f"{path} holds a saved plant, so it needs no names.")
        return _with_saved_plant(saved, problem_from(added, path, has_plant=True), added)

    origins = ""
    if mapping is not None:
        keys = [key for table, plant in tables_of(content) if plant for key in table]
        naming.warn_of_unmapped_keys([*keys, *unread], dict.fromkeys(added) | mapping, path)
        try:
            content = naming.apply_names(content, mapping, unread)
        except ModelError as error:
            raise ModelError(f"{path}: {error}") from None
        origins = _origins(content, mapping)
    elif suffix != ".mat" and not _is_surely_ours(content):
        workspace.refuse_other_names(content, path)
    if added and isinstance(content, dict):
        naming.remove_keys(content, added)
        content |= added
    problem = problem_from(content, path, origins, is_matlab=suffix == ".mat")
    if problem.plant is None:
        raise ModelError(f"{path} has no plant. It needs at least A, Bw, C and Dw.{origins}")
    return problem if family is None else _with_saved_plant(family, problem, added)


def _is_surely_ours(content: Any) -> bool:
    """No other tool writes [parameters], or equations in [plant]."""
    return has_key(content, "parameters") or any(is_nonlinear(t) for t, _ in tables_of(content))


def _change_parameters(content: Any, values: Any) -> Any:
    """Apply the values that name parameters, and give the others."""
    tables = content.items() if isinstance(content, dict) else ()
    own = next((table for name, table in tables if canonical_key(name, ["parameters"])), None)
    if not isinstance(own, dict) or not isinstance(values, Mapping):
        return values
    for name in own.keys() & values.keys():
        own[name] = list(values[name]) if isinstance(values[name], tuple) else values[name]
    return {key: value for key, value in values.items() if key not in own}


def _stored_family(file: MatFile, path: PathLike, mapping: naming.Names | None) -> Family | None:
    """The family that `save` wrote, if any. The file's plain matrices are only its centre."""
    kind = matlab.stored_kind(file)
    if mapping is None and kind and "G" in file.variables:
        raise ModelError(f"{path} holds a saved {kind}, not a problem.")
    if kind != "Family" or any(canonical_key(key, SECTIONS["plant"]) for key in mapping or ()):
        return None
    family = matlab.stored_object(file, path)
    return family if family is not None and isinstance(family.nominal, Plant) else None


def _with_saved_plant(saved: Any, problem: Problem, added: Mapping[str, Any]) -> Problem:
    """The problem, with a saved object as its plant."""
    if changed := [key for key in added if canonical_key(key, ("plant", *SECTIONS["plant"]))]:
        raise ModelError(
            f"{problem.files[0]} holds a saved {type(saved).__name__}, whose {changed[0]} values "
            "cannot change. Load it with rf.load, and change it in Python."
        )
    return replace(problem, plant=saved)


def read_workspace(file: MatFile, path: PathLike) -> dict[str, Any]:
    """Every variable, if each is a key. Otherwise the error has the names to give."""
    names = [name for name in file.variables if name != matlab.RECORD]
    try:
        file.measure(names)
    except TooLargeError as error:
        space = workspace.of_file(file, names)
        if not workspace.unknown_keys(space):
            raise
        raise TooLargeError(f"{error}\n{workspace.advice(space, path)}") from None
    if any(file.variables[name].is_object or not canonical_key(name, TOP_KEYS) for name in names):
        raise ModelError(workspace.why_unreadable(workspace.of_file(file, names), path))
    content = file.read(names)
    workspace.refuse_other_names(content, path)
    return content


def _origins(content: Any, mapping: naming.Names) -> str:
    """A sentence for the end of an error, on which of the file's variables each key came from."""
    keys = dict.fromkeys(key for table, plant in tables_of(content) if plant for key in table)
    read = naming.short_list(f"{k} from {mapping[k]}" if mapping.get(k) else k for k in keys)
    return (
        f"\nThe keys read were: {read or 'none'}. Leave one out by mapping it to None, or with "
        "--names KEY=. Give one a value with values=, or with --set KEY=VALUE."
    )


def _bare_lag_note(content: Any) -> str:
    """What to say of keys such as C1 and A2, which are read as C_1 and A_2."""
    keys = (key.strip() for table, plant in tables_of(content) if plant for key in table)
    bare = [k for k in dict.fromkeys(keys) if is_bare_lag(k) and k.upper() not in ("A0", "H0")]
    if not bare:
        return ""
    read = naming.short_list(
        f"{k} is read as {k[0].upper()} at {'an age' if k[0] in 'cC' else 'a delay'} of {k[1:]}"
        for k in bare
    )
    note = f"{read}. If that is meant, write {bare[0][0].upper()}_{bare[0][1:]}."
    if output := next((key for key in bare if key[0] in "cC"), None):
        note += f' If {output} is the signal to estimate, give names={{"H": "{output}"}} or'
        note += f" --names H={output}."
    if any(key[0] in "aA" for key in bare):
        note += " Vertices go in the list vertices, or in MATLAB as A = cat(3, A1, A2)."
    return note


def problem_from(
    content: Any,
    path: PathLike,
    origins: str = "",
    *,
    has_plant: bool = False,
    is_matlab: bool = False,
) -> Problem:
    """The problem that these tables describe, perhaps with no plant.

    `origins` ends any error. With `has_plant`, the caller has the plant, so none is built.
    """
    lag_note = _bare_lag_note(content)
    try:
        if is_matlab:
            refuse_objects(content)
        parts, name = _sections(content)
        if has_plant:
            parts["plant"] = None
        elif parts["plant"] is None and parts["channel"] is None:
            raise ModelError("it holds no plant, channel or filter.")
        problem = _build_problem(parts, name, as_path(path))
    except ModelError as error:
        note = f" Note that {lag_note}" if lag_note else ""
        raise ModelError(f"{path}: {error}{note}{origins}") from None
    except (OverflowError, RecursionError) as error:
        cause = "a number is too large" if isinstance(error, OverflowError) else "it nests too deep"
        raise ModelError(f"{path}: {cause} for a problem file.") from None
    if lag_note:
        warn(f"{path}: {lag_note}")
    return problem


def _sections(content: Any) -> tuple[dict[str, Any], Any]:
    """The tables, and the name. A table's keys may also stand at the top."""
    top = checked_table("the file", content, TOP_KEYS)
    name = top.pop("name", None)
    if isinstance(name, list | dict) and len(name) > 100:
        raise ModelError(f"name must be text, but it has {len(name):,} entries.")
    parts = {title: top.pop(title, None) for title in (*SECTIONS, "parameters", "labels")}
    for key, value in top.items():
        title = next((title for title, keys in SECTIONS.items() if key in keys), "plant")
        if key == "delays" and not _has_packets(top, parts["channel"]):
            title = "design"
        if _is_empty(parts[title]):
            parts[title] = {}
        if not isinstance(parts[title], dict) or key.casefold() in map(str.casefold, parts[title]):
            raise ModelError(f"{key} stands outside [{title}], which is given too.")
        parts[title] = parts[title] | {key: value}
    return parts, name


def _has_packets(top: dict[str, Any], channel: Any) -> bool:
    """Whether a key delays at the top is a packet link's, and not the option of a design."""
    others = {key: value for key, value in top.items() if key != "delays"}
    return any(key in others for key in PACKET_KEYS) or is_packet_link(channel)


def _nominal(model: Any) -> Any:
    return model.nominal if isinstance(model, Family) else model


def centre_of_problem(problem: Problem) -> tuple[Any, Any]:
    """The plant and the channel in the middle of what is uncertain."""
    plant = _nominal(problem.plant)
    if isinstance(plant, Polytope):
        plant = plant.at(np.full(len(plant), 1 / len(plant)))
    return plant, _nominal(problem.channel)


def _is_empty(value: Any) -> bool:
    return not isinstance(value, np.ndarray) and not value


def _network(files: list[Path], links: Any, limit: SizeLimit) -> Any:
    """The channel of one table, or the channels of a list of them."""
    if isinstance(links, list):
        return [channel_from(link, files, limit) for link in links]
    return channel_from(links, files, limit)


def _looks_continuous(plant: Any) -> bool:
    """Whether no eigenvalue of A has a positive real part, as for a stable dx/dt = A x."""
    if not isinstance(plant, Plant) or not plant.dt or list(plant.A) != [0] or plant.n_states > 300:
        return False
    return bool(plant.A[0].any() and np.linalg.eigvals(plant.A[0]).real.max() < 1e-9)


def _labels(given: Any) -> Mapping[str, str]:
    if not isinstance(given, dict) or not all(isinstance(text, str) for text in given.values()):
        raise ModelError('[labels] must be a table of texts, as in z = "speed (rad/s)".')
    return FrozenMap(given)


def _design_options(design: Any, links: Any) -> tuple[str, dict[str, Any]]:
    """The measure, and the other arguments of its design function.

    With a packet link among the channel's tables, the defaults are those of `design_filter`.
    """
    has_packets = any(map(is_packet_link, links if isinstance(links, list) else [links]))
    options = (_PACKET_DEFAULTS if has_packets else {}) | {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in checked_table("[design]", design, SECTIONS["design"]).items()
    }
    measure = check.choice("measure", options.pop("measure", "hinf"), OPTIONS)
    if unknown := options.keys() - OPTIONS[measure]:
        raise ModelError(f"{unknown.pop()} is not an option of the measure {measure!r}.")
    if "delays" in options:
        options["delays"] = by_lag("delays", options["delays"])
    if "input_weight" in options:
        options["input_weight"] = spectrum_from("input_weight", options["input_weight"])
    return measure, options


def _build_problem(parts: dict[str, Any], name: Any, path: Path) -> Problem:
    files = [path]
    limit = SizeLimit(path)
    table: dict[str, Any] = {
        title: {} if _is_empty(part) else part for title, part in parts.items()
    }
    parameters = Parameters(table["parameters"])
    channel = plant = None
    if (links := parts["channel"]) is not None:
        channel = parameters.build("channel", links, partial(_network, files), limit, "log")
    measure, options = _design_options(parameters.evaluate("design", table["design"]), links)
    columns = {}
    if is_nonlinear(given := parts["plant"]):
        equations = NonlinearTable(given, parameters)
        plant = parameters.build(
            "plant", equations.numbers, equations.plant_from, limit, "vertices"
        )
        columns = {"y": equations.sensors, "u": equations.inputs}
    elif given is not None:
        plant = parameters.build("plant", given, plant_from, limit, "vertices")
    _require_one_period(_nominal(plant), channel)
    prior = parameters.evaluate("kalman", table["kalman"])
    kalman = checked_table("[kalman]", prior, SECTIONS["kalman"])
    if "P0" in kalman:
        kalman["P0"] = covariance_from("P0", kalman["P0"], limit)
    if not has_key(given, "continuous") and _looks_continuous(_nominal(plant)):
        warn(
            f"{path}: A is read as discrete, x[k+1] = A x[k], but no eigenvalue has a positive "
            "real part, as is usual for dx/dt = A x. Write continuous = true, or false."
        )
    if parameters.unused:
        warn(
            f"{path}: nothing in [plant] or [channel] uses {naming.short_list(parameters.unused)}, "
            "so that range has no effect."
        )
    if name is not None:
        name = "" if _is_empty(name) else str(name)
    labels = _labels(table["labels"])
    return Problem(
        plant, channel or None, measure, options, name, tuple(files), labels, kalman, columns
    )


def _require_one_period(plant: Any, channel: Any) -> None:
    """Refuse a packet log whose period differs from the plant's dt."""
    if isinstance(plant, Polytope):
        plant = plant.vertices[0]
    dt = None if plant is None else plant.dt
    for link in channel if isinstance(channel, list) else [channel]:
        summary = link.trace if isinstance(link, Channel) else None
        if dt and summary and summary.period and not math.isclose(dt, summary.period, rel_tol=0.02):
            raise ModelError(
                f"the plant has dt = {dt:g}, but the log's ages are counted in periods of "
                f"{summary.period:g}. Give both in one unit; a header can say 'sent (ms)'."
            )
