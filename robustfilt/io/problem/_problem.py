"""Read a problem file, in TOML, JSON or .mat, with the caller's names and values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from robustfilt._util import PathLike, as_path
from robustfilt.errors import ModelError, TooLargeError
from robustfilt.io.formats._documents import read_json, read_toml
from robustfilt.io.formats._mat_file import MatFile, open_mat
from robustfilt.io.store import _matlab as matlab
from robustfilt.io.store._records import FORMAT, from_record
from robustfilt.model.nonlinear._plant import NonlinearPlant
from robustfilt.model.plant._plant import Plant
from robustfilt.model.uncertainty._family import Family
from robustfilt.model.uncertainty._polytope import Polytope
from . import _renaming as naming
from . import _workspace as workspace
from ._build import Problem, problem_from
from ._changes import change_parameters, split_values
from ._nonlinear_table import is_nonlinear
from ._schema import SECTIONS, TOP_KEYS, canonical_key, has_key, tables_of

__all__ = ["Problem", "problem_from", "read_problem", "read_workspace"]

_DOCUMENT_READERS = {".json": read_json, ".toml": read_toml}
"""By suffix: a function from a path to nested dictionaries and lists."""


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
        Keys to add or replace, as in ``{"continuous": True, "dt": 0.01}``. A name in the
        file's [parameters] changes that parameter, and ``"v.rate"`` changes one part of it.
    """
    suffix = as_path(path).suffix.casefold()
    mapping = None if names is None else naming.checked_names(names)
    family, unread = None, []
    if suffix in _DOCUMENT_READERS:
        content = _DOCUMENT_READERS[suffix](path)
        changes, added = split_values(content, values)
    elif suffix == ".mat":
        with open_mat(path, any_size=mapping is not None) as file:
            own = [name for name in file.variables if canonical_key(name, ["parameters"])]
            changes, added = split_values({name: file.peek(name) for name in own}, values)
            family = _stored_family(file, path, mapping)
            if mapping is None:
                content = read_workspace(file, path)
            else:
                content = file.read(naming.variables_to_load(file, dict.fromkeys(added) | mapping))
                unread = list(file.variables)
    else:
        raise ModelError(f"a problem file must end in .toml, .json or .mat, but it is {path}.")
    change_parameters(content, changes)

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
