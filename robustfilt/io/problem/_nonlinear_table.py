"""A nonlinear plant, from a table [plant] whose equations are expressions."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from robustfilt._util import check, count
from robustfilt.errors import ModelError, TooLargeError
from robustfilt.io.formats._size_limits import SizeLimit
from robustfilt.io.formats._text import suggestion
from robustfilt.model.nonlinear._array_functions import read_table
from robustfilt.model.nonlinear._plant import MAX_STATES, NonlinearPlant
from ._expression import NAME, Expression
from ._parameters import Parameters, in_order
from ._plant_table import error_tables, with_errors
from ._schema import checked_table, has_key, lag_of, require_keys

_NEEDED = ("states", "dynamics", "sensors", "Bw", "sensor_noise")
_OPTIONAL = ("inputs", "target", "signals", "tables", "dt", "continuous", "angles", "errors")
_MOST_ENTRIES = 2000  # of signals, tables, sensors or z


def is_nonlinear(given: Any) -> bool:
    return isinstance(given, dict) and (has_key(given, "dynamics") or has_key(given, "states"))


@dataclass(frozen=True)
class _Function:
    """Expressions as a function of (x, u)."""

    states: list[str]
    inputs: list[str]
    signals: Mapping[str, Expression]
    """Each after those that it reads."""
    outputs: list[Expression]
    constants: Mapping[str, Any]
    """The value of each parameter, and the function of each table."""

    def __call__(self, x: Any, u: Any) -> list[Any]:
        values = dict(zip([*self.states, *self.inputs], [*x, *u], strict=True)) | {**self.constants}
        for name, expression in self.signals.items():
            values[name] = expression.traceable(values)
        return [expression.traceable(values) for expression in self.outputs]


def _names(key: str, given: Any) -> list[str]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | dict) or not all(isinstance(one, str) for one in names):
        raise ModelError(f'{key} must be a list of names, as in {key} = ["speed"].')
    if len(names) > (limit := MAX_STATES if key in ("states", "inputs") else _MOST_ENTRIES):
        raise TooLargeError(f"{key} has {len(names):,} entries; the limit is {limit:,}.")
    if bad := [name for name in names if not NAME.fullmatch(name)]:
        raise ModelError(
            f"{key} has the name {bad[0][:100]!r}. Use letters, digits and _, and start with a "
            "letter."
        )
    return list(names)


def _by_name(key: str, given: Any, names: list[str], noun: str, default: Any = None) -> Any:
    """A table by name, as a list in the order of `names`. Anything else stays as it is."""
    if not isinstance(given, dict):
        return given
    if unknown := [str(name)[:100] for name in given if name not in names]:
        hint = suggestion(unknown[0], names) if names else f"Give {key} as a list."
        raise ModelError(f"{key} has {unknown[0]!r}, which is no {noun}. {hint}")
    if default is None and (missing := [name for name in names if name not in given]):
        raise ModelError(f"{key} has nothing for the {noun} {missing[0]}.")
    return [given.get(name, default) for name in names]


def _numbered(noun: str, given: Any, names: list[str]) -> Any:
    """Where an error enters, with an index in place of each name."""
    if isinstance(given, dict):
        weights = {_numbered(noun, name, names): weight for name, weight in given.items()}
        if len(weights) < len(given):
            raise ModelError(f"errors names one {noun} twice.")
        return weights
    if not isinstance(given, str):
        return given
    if given in names:
        return names.index(given)
    if isinstance(index := lag_of(given), int):
        return index
    hint = suggestion(given[:100], names) if names else "Give its number, counted from 0."
    raise ModelError(f"errors has {given[:100]!r}, which is no {noun}. {hint}")


class NonlinearTable:
    """The table, with its equations parsed.

    `numbers` is what `Parameters` has to evaluate, and `plant_from` builds the plant from that.
    """

    def __init__(self, given: Any, parameters: Parameters) -> None:
        table = checked_table("a nonlinear [plant]", given, _NEEDED + _OPTIONAL)
        require_keys("a nonlinear plant", table, _NEEDED, _OPTIONAL)
        if "continuous" not in table:
            raise ModelError(
                "dynamics may give dx/dt or the next state. Write continuous = true, or false."
            )
        named = {key: table.pop(key, {}) for key in ("states", "inputs", "signals", "tables")}
        for key in ("signals", "tables"):
            if not isinstance(named[key], dict):
                raise ModelError(f"{key} must be a table by name, as in [plant.{key}].")
        names = {key: _names(key, value) for key, value in named.items()}
        known = self._all_names(names, parameters)
        self.states, self.inputs, self.tables = names["states"], names["inputs"], names["tables"]
        self.sensors = list(table["sensors"]) if isinstance(table["sensors"], dict) else []

        def parse(where: str, text: Any) -> Expression:
            if not isinstance(text, str | int | float) or isinstance(text, bool):
                raise ModelError(f'{where} must be an expression, as in "-k * position".')
            return parameters.parse(where, str(text), known, self.tables)

        table["dynamics"] = _by_name("dynamics", table["dynamics"], self.states, "state")
        table.setdefault("target", self.states)
        self.functions = {
            key: [parse(*entry) for entry in self._entries(key, table.pop(key))]
            for key in ("dynamics", "sensors", "target")
        }
        if (equations := len(self.functions["dynamics"])) != len(self.states):
            raise ModelError(
                f"dynamics has {count(equations, 'equation')}, but there are "
                f"{count(len(self.states), 'state')}."
            )
        signals = {name: parse(f"plant.signals.{name}", e) for name, e in named["signals"].items()}
        needs = {name: one.names & signals.keys() for name, one in signals.items()}
        self.signals = {name: signals[name] for name in in_order("[plant.signals]", needs)}
        every = [*signals.values(), *(e for one in self.functions.values() for e in one)]
        self.parameters = sorted({n for e in every for n in e.names if n in parameters.names})
        self.numbers = self._numbers_of(table, named["tables"])

    @staticmethod
    def _all_names(names: Mapping[str, list[str]], parameters: Parameters) -> dict[str, str]:
        """What an equation may read, and where each is declared."""
        homes = dict.fromkeys(parameters.names, "[parameters]")
        for key, listed in names.items():
            for name in listed:
                if name in homes:
                    raise ModelError(f"{name} is in {homes[name]}, and again in {key}. Rename one.")
                homes[name] = key
        return {name: home for name, home in homes.items() if home != "tables"}

    @staticmethod
    def _entries(key: str, given: Any) -> list[tuple[str, Any]]:
        """Each expression, with its place."""
        if isinstance(given, list | dict) and len(given) > _MOST_ENTRIES:
            raise TooLargeError(
                f"{key} has {len(given):,} entries; the limit is {_MOST_ENTRIES:,}."
            )
        if isinstance(given, dict):
            return [(f"plant.{key}.{str(name)[:40]}", text) for name, text in given.items()]
        listed = given if isinstance(given, list) else [given]
        return [(f"plant.{key}[{i}]", text) for i, text in enumerate(listed)]

    def _numbers_of(self, table: dict[str, Any], tables: Mapping[str, Any]) -> dict[str, Any]:
        """It has lists in place of tables by name, since `Parameters` knows some names as keys."""
        if isinstance(table["Bw"], dict):
            sizes = _by_name("Bw", table["Bw"], self.states, "state", default=0)
            table["Bw"] = [
                [v if i == j else 0 for j, v in enumerate(sizes)] for i in range(len(sizes))
            ]
        table["sensor_noise"] = _by_name(
            "sensor_noise", table["sensor_noise"], self.sensors, "sensor"
        )
        if isinstance(angles := table.get("angles"), list | str):
            listed = [angles] if isinstance(angles, str) else angles
            table["angles"] = [self.sensors.index(a) if a in self.sensors else a for a in listed]
        table["errors"] = error_tables(table.get("errors", []))
        for error in table["errors"]:
            for key, names in (("state", self.states), ("sensor", self.sensors)):
                if key in error:
                    error[key] = _numbered(key, error[key], names)
        columns = [checked_table(f"tables.{n}", t, ("points", "values")) for n, t in tables.items()]
        for name, one in zip(tables, columns, strict=True):
            require_keys(f"tables.{name}", one, ("points", "values"), ())
        return table | {"tables": columns, "parameters": self.parameters}

    def plant_from(self, given: dict[str, Any], limit: SizeLimit) -> NonlinearPlant:
        table: dict[str, Any] = {"dt": None} | given
        constants: dict[str, Any] = {}
        for name, value in zip(self.parameters, table.pop("parameters"), strict=True):
            constants[name] = np.float64(value)
        for name, columns in zip(self.tables, table.pop("tables"), strict=True):
            try:
                xp, fp = read_table(
                    *(check.vector(key, columns[key]) for key in ("points", "values"))
                )
            except ModelError as error:
                raise ModelError(f"in tables.{name}, {error}") from None
            constants[name] = partial(np.interp, xp=xp, fp=fp)
        rows = check.real_array("Bw", table["Bw"]).shape[:1] or (1,)
        if rows[0] != len(self.states):
            raise ModelError(
                f"Bw has {count(rows[0], 'row')}, but there are "
                f"{count(len(self.states), 'state')}. For a noise on each, write Bw = "
                f"{{ {self.states[0]} = 0.1 }} with their names."
            )
        functions: dict[str, Any] = {
            key: _Function(self.states, self.inputs, self.signals, outputs, constants)
            for key, outputs in self.functions.items()
        }
        errors = table.pop("errors")
        return with_errors(NonlinearPlant(**functions, **table, inputs=len(self.inputs)), errors)
