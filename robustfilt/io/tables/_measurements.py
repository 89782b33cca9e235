"""Recorded measurements, for ``robustfilt run`` and ``validate``. One row is one step."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robustfilt._util import Array, FrozenMap, PathLike, count, warn
from robustfilt.errors import ModelError
from robustfilt.io.formats._text import closest
from robustfilt.model._ages import LOST
from ._cells import read_numbers
from ._header import UNIT, matching, plain_name
from ._step_checks import LABELS, false_clocks, require_steps
from ._table import BLANK, FILLED, SPACES, Table, read_source, read_table

_NEVER_Y = "|t|k|time|timestamp|date|datetime|step|index|sample|seq"


class Measurements(NamedTuple):
    y: Array
    ages: Array | None
    u: Array | None
    lines: Array
    """The line of the file that each step came from."""
    guessed: list[str]
    """The columns that were taken for y by their order alone."""
    names: list[str]
    """The header of each column of y."""
    z: Array | None = None
    """The true signal, if it was asked for and the file has it."""
    parameters: Mapping[str, Array] = FrozenMap()


def _numbered_columns(table: Table, stem: str, size: int) -> list[int]:
    """The columns stem1, stem2, …, which may also start from 0, or be a bare stem if alone."""
    found = matching(table.names, rf"{stem}s?\d*")
    if len(found) > size:
        raise ModelError(
            f"{table.path} has {count(len(found), f'{stem} column')}, but the filter takes {size}."
        )
    remedy = f" Name the columns with --{stem}."
    if size == 1:
        return [table.find_column(stem, rf"{stem}s?[01]?", remedy)]
    first = 0 if f"{stem}0" in table.names else 1
    names = [f"{stem}{i}" for i in range(first, first + size)]
    return [table.find_column(name, name, remedy) for name in names]


def _with_false_clocks(
    table: Table, rest: list[int], taken: Mapping[str, list[int]], size: int
) -> list[int]:
    """The columns that may be y, with any such as a temperature T if they are too few without."""
    used = {*rest, *(i for found in taken.values() for i in found)}
    more = [i for i in false_clocks(table) if i not in used]
    if more and len(rest) == size:
        warn(
            f"{table.path}: {table.header[more[0]]!r} is not taken for y. If it is, name it with "
            "--y."
        )
        return rest
    return sorted(rest + more)


def _truth_columns(
    table: Table, size: int, chosen: Mapping[str, Sequence[str] | None]
) -> list[int]:
    """The columns of z, if there are any. One that is named as another signal is not among them."""
    others = {plain_name(n) for stem, names in chosen.items() if stem != "z" for n in names or ()}
    if names := chosen.get("z"):
        if len(names) != size:
            raise ModelError(f"--z has {count(len(names), 'name')}, but the filter gives {size}.")
        return [table.column_named(name) for name in names]
    found = [i for i in matching(table.names, r"zs?\d*") if table.names[i] not in others]
    if found and len(found) != size:
        raise ModelError(
            f"{table.path} has {count(len(found), 'z column')}, but the filter gives {size}. Name "
            "one for each with --z; a column may be empty."
        )
    return _numbered_columns(table, "z", size) if found else []


def _parameter_column(table: Table, parameter: str, name: str) -> int:
    """The case of its name counts where it can: V is not v beside it, and T is never the time t."""
    remedy = (
        f" The filter needs {parameter} at every step: name its column with --parameter "
        f"{parameter}=COLUMN."
    )
    for header in (table.header, [UNIT.sub("", cell.strip()) for cell in table.header]):
        if header.count(name) == 1:
            return header.index(name)
    if name == parameter and re.fullmatch(LABELS, plain_name(name)):
        raise table.no_column(name, remedy)
    return table.find_column(name, re.escape(plain_name(name)), remedy)


def _signal_columns(
    table: Table,
    sizes: Mapping[str, int],
    chosen: Mapping[str, Sequence[str] | None],
    parameters: Mapping[str, str],
) -> tuple[dict[str, list[int]], list[str]]:
    """The columns of the parameters, z, u, age and y; and the names of any guessed to be y."""
    columns: dict[str, list[int]] = {}
    guessed: list[str] = []
    if parameters:
        columns["parameters"] = [_parameter_column(table, *pair) for pair in parameters.items()]
    if "z" in sizes and (truth := _truth_columns(table, sizes["z"], chosen)):
        columns["z"] = truth
    for stem in ("u", "age", "y"):
        taken = {i for found in columns.values() for i in found}
        taken |= set(matching(table.names, rf"(ages?|u)\d*|{_NEVER_Y}"))
        rest = [i for i in range(len(table.names)) if i not in taken]
        if len(rest) > sizes["y"]:
            rest = [i for i in rest if not re.fullmatch(LABELS, table.names[i])]
        present = matching(table.names, rf"{stem}s?\d*")
        if stem == "y" and not (present or chosen.get(stem)):
            rest = _with_false_clocks(table, rest, columns, sizes["y"])
        if names := chosen.get(stem):
            if len(names) != sizes[stem]:
                raise ModelError(
                    f"--{stem} has {len(names)} names, but the filter takes {sizes[stem]}."
                )
            columns[stem] = [table.column_named(name) for name in names]
        elif stem == "y" and not present and len(rest) == sizes["y"]:
            columns[stem], guessed = rest, [table.header[i] for i in rest]
        elif sizes[stem] and (present or stem != "age"):
            columns[stem] = _numbered_columns(table, stem, sizes[stem])
        elif sizes[stem]:  # the ages may be left out, but not misspelt
            named_y = {*map(plain_name, chosen.get("y") or ())}
            all_are_y = (
                len(rest) == sizes["y"] and not named_y and not matching(table.names, r"ys?\d*")
            )
            for i in [] if all_are_y else rest:
                if table.names[i] not in named_y and closest(table.names[i], ["age"]):
                    raise ModelError(
                        f"{table.path} has the column {table.header[i]!r}. Did you mean 'age'?"
                    )
    return columns, guessed


def _step_rows(table: Table, *, only_signals: bool) -> Table:
    """The rows that are steps. With only y and ages, a row of empty cells is a loss."""
    if not only_signals:
        table = table.where(table.kinds == FILLED)
    elif table.width == 1:
        first, last = np.flatnonzero(table.kinds != BLANK)[[0, -1]]
        if (blank := table.kinds[first:last] == BLANK).any():
            raise table.error(
                first + int(np.argmax(blank)),
                "a blank line may be a lost reading or nothing. Write NaN, or delete it.",
            )
    if (spaces := table.kinds == SPACES).any():
        cause = "a line of spaces counts as a lost reading. If it is none, delete it."
        warn(table.at(int(spaces.argmax()), cause))
    table = table.where(table.kinds != BLANK)
    top = table.where(np.arange(1))
    if all(top.cells(i)[0] in ("-", "--", "–", "—") for i in range(table.width)):
        if len(table.rows) > 1 and matching(table.names, LABELS):  # a step would have its time
            return table.where(np.arange(1, len(table.rows)))
        warn(table.at(0, "the dashes count as a lost reading. If they are units, delete the row."))
    return table


def read_measurements(
    path: PathLike,
    sizes: Mapping[str, int],
    chosen: Mapping[str, Sequence[str] | None],
    dt: float | None,
    usual: Mapping[str, Sequence[str]] = FrozenMap(),
    parameters: Mapping[str, str] = FrozenMap(),
) -> Measurements:
    """`sizes` has the number of columns of "y", "age" and "u", and of "z" if it is wanted.

    `chosen` may name them. Otherwise the `usual` names serve, unless the file lacks one
    of them and has numbered columns. `parameters` has the name of each one's column.
    """
    named = (*chosen.values(), *usual.values(), parameters.values())
    own = {plain_name(name) for names in named for name in names or ()}

    def score(names: list[str]) -> int:
        return bool(matching(names, r"(y|ages?|u)\d*") or own & set(names))

    table = read_table(path, read_source(path), score)
    if not table.header and table.width == sizes["y"]:
        table = replace(table, header=[f"y{i + 1}" for i in range(table.width)])
    unnumbered = {s: names for s, names in usual.items() if not matching(table.names, rf"{s}\d*")}
    present = {
        s: names for s, names in usual.items() if {*map(plain_name, names)} <= {*table.names}
    }
    chosen = {stem: names or (unnumbered | present).get(stem) for stem, names in chosen.items()}
    columns, guessed = _signal_columns(table, sizes, chosen, parameters)
    order = [i for found in columns.values() for i in found]
    always_filled = columns.keys() & {"u", "parameters"}
    table = _step_rows(table, only_signals=table.width == len(order) and not always_filled)
    values = read_numbers(table, order, whole=columns.get("age", ()))
    ends = np.cumsum([len(found) for found in columns.values()])
    parts = dict(zip(columns, np.hsplit(values, ends[:-1]), strict=True))
    if "u" in parts and np.isnan(parts["u"]).any():
        raise table.error(int(np.argmax(np.isnan(parts["u"]).any(axis=1))), "u is missing.")
    paths = dict(zip(parameters, np.transpose(parts.get("parameters", [])), strict=True))
    for name, path_values in paths.items():
        if (missing := np.isnan(path_values)).any():
            cause = f"{name} is missing, but it is needed at every step. Repeat its last value."
            raise table.error(int(missing.argmax()), cause)
    if "age" in parts:
        ageless = ~np.isnan(parts["y"]).any(axis=1)
        for column in columns["age"]:
            ageless &= [not cell for cell in table.cells(column)]
        if ageless.any():
            row = int(np.argmax(ageless))
            raise table.error(row, "it has a reading but no age. Write -1 or 'lost' for a loss.")
        # An empty cell stays NaN, so that the filter can tell if a reading stands beside it.
        written = np.transpose([[bool(cell) for cell in table.cells(i)] for i in columns["age"]])
        parts["age"][np.isnan(parts["age"]) & written] = LOST
    require_steps(table, order, dt)
    names = [table.header[i] for i in columns["y"]]
    y, ages, u, z = parts["y"], parts.get("age"), parts.get("u"), parts.get("z")
    return Measurements(y, ages, u, table.lines, guessed, names, z, paths)
