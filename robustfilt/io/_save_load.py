"""Save and load."""

from __future__ import annotations

import json
from typing import Any

from robustfilt._util import PathLike, as_path
from robustfilt._util._files import write_atomically
from robustfilt.errors import ModelError, TooLargeError
from robustfilt.io.formats._documents import read_json
from robustfilt.io.formats._mat_file import open_mat
from robustfilt.io.formats._text import MAX_MEGABYTES
from robustfilt.io.problem._problem import problem_from, read_workspace
from robustfilt.io.store import _matlab as matlab
from robustfilt.io.store._matlab_filter import filter_from
from robustfilt.io.store._records import from_record, to_record


def save(obj: Any, path: PathLike, *, drop_functions: bool = False) -> None:
    """Write a plant, polytope, family, channel, list of channels, filter, design or certification.

    A filter may have fixed gains, or be a `KalmanFilter` or an extended one. A nonlinear plant is
    stored as the arithmetic that its functions do, and never as code.

    The file is JSON, or MATLAB's format if its name ends in .mat. Numbers are exact to the bit, and
    a failed write leaves an older file as it was. A family is stored as its fitted polynomial.

    Parameters
    ----------
    drop_functions : bool
        Leave out a sector's Python function, which a file cannot hold. Bounds do not depend on it.
    """
    write_atomically(path, file_content(obj, path, drop_functions))


def file_content(obj: Any, path: PathLike, drop_functions: bool = False) -> bytes:
    """What `save` writes to a file of this name."""
    suffix = as_path(path).suffix.casefold()
    if suffix in (".h", ".c", ".csv", ".toml"):
        raise ModelError(f"save writes .json or .mat, not {suffix}. For C, use filter.to_c(name).")
    text = json.dumps(to_record(obj, drop_functions), allow_nan=False)
    _require_loadable(path, len(text) + 1)
    if suffix == ".mat":
        content = matlab.mat_bytes(matlab.variables_of(obj) | {matlab.RECORD: text})
        _require_loadable(path, len(content))
    else:
        content = f"{text}\n".encode()
    return content


def _require_loadable(path: PathLike, size: int) -> None:
    if size > MAX_MEGABYTES * 10**6:
        raise TooLargeError(
            f"{path} would have {size / 1e6:.0f} MB, but load reads up to {MAX_MEGABYTES} MB. "
            "Save design.filter, which keeps its bound, or design with a larger tolerance."
        )


def load(path: PathLike) -> Any:
    """Read what `save` wrote, or a plant, channel or filter from any .mat file.

    A loaded design is as the file has it; ``design.check()`` verifies its bound, with no solver.
    """
    if as_path(path).suffix.casefold() != ".mat":
        return from_record(read_json(path), path)
    with open_mat(path) as file:
        # Matrices that were changed in MATLAB win over the record, and so lose its bound.
        if (whole := matlab.stored_object(file, path)) is not None:
            return whole
        if "G" in file.variables:
            return filter_from(file, path)
        variables = read_workspace(file, path)
    problem = problem_from(variables, path, is_matlab=True)
    if problem.plant is None or problem.channel is None:
        return problem.channel if problem.plant is None else problem.plant
    return problem
