"""A `Problem`: a plant, a network and what to design, built from a file's tables."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from robustfilt._util import FrozenMap, PathLike, as_path, check, warn
from robustfilt.design._api import design_h2, design_hinf
from robustfilt.design._result import Design
from robustfilt.design._stable import design_stable
from robustfilt.errors import ModelError
from robustfilt.estimators._extended import Kalman, kalman_filter_of
from robustfilt.io.formats._mat_file import refuse_objects
from robustfilt.io.formats._size_limits import SizeLimit
from robustfilt.model._range import measured_among
from robustfilt.model.network._channel import Channel
from robustfilt.model.network._network import ChannelLike
from robustfilt.model.plant._plant import Plant
from robustfilt.model.uncertainty._family import Family
from robustfilt.model.uncertainty._polytope import Polytope
from . import _renaming as naming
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
    checked_table,
    has_key,
    is_bare_lag,
    tables_of,
)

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

    def kalman(self, **changes: Any) -> Kalman:
        """The Kalman filter of the plant at the centre, with the keys of the file's [kalman].

        It follows any measured parameters. For a nonlinear plant it is an `ExtendedKalmanFilter`.
        """
        plant, channel = centre_of_problem(self)
        if isinstance(self.plant, Family) and measured_among(self.plant.moving):
            plant = self.plant
        return kalman_filter_of(plant, channel, **{**self._kalman, **changes})

    def design(self, **changes: Any) -> Design:
        """Design the filter, with any of the file's options changed."""
        return _DESIGNS[self.measure](self.plant, self.channel, **{**self.options, **changes})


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
