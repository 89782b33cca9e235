"""A saved filter and a recording for it, as the commands that run one take them."""

import argparse
import re
import sys
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from robustfilt._util import FrozenMap, warn
from robustfilt.design._result import Certification, Design
from robustfilt.errors import ModelError, TooLargeError
from robustfilt.estimators._extended import Kalman
from robustfilt.estimators.core._base import started_at
from robustfilt.io._save_load import load
from robustfilt.io.formats._documents import read_json
from robustfilt.io.problem._build import centre_of_problem
from robustfilt.io.problem._problem import read_problem
from robustfilt.io.problem._schema import has_key
from robustfilt.io.store._records import from_record
from robustfilt.io.tables._header import unit_of
from robustfilt.io.tables._measurements import Measurements, read_measurements
from robustfilt.model.filter._filter import FixedGainFilter, n_links
from robustfilt.model.nonlinear._plant import NonlinearPlant
from ._column_names import ColumnNames, names_in_mat_file, names_in_record
from ._pairs import read_pairs

_MAX_NUMBERS = 80_000_000


def add_recording_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "filter", type=Path, metavar="FILTER",
        help="a filter or design, in .json or .mat; or a problem file, for its Kalman filter",
    )  # fmt: skip
    columns = "y1, y2, ..., age, u1, ..."
    parser.add_argument(
        "data", type=Path, metavar="DATA", help=f"CSV or .xlsx, with the columns {columns}"
    )
    for stem in ("y", "age", "u"):
        parser.add_argument(
            f"--{stem}", nargs="+", metavar="COLUMN", help=f"other names for the {stem} columns"
        )
    parser.add_argument(
        "--parameter", "--parameters", nargs="+", action="extend", metavar="NAME=COLUMN",
        help="the column of a measured parameter, as in v=speed; by default the one of its name",
    )  # fmt: skip
    parser.add_argument(
        "--x0", nargs="+", metavar="NUMBER",
        help="the plant's state at the first row; by default its operating point, or zero",
    )  # fmt: skip
    parser.add_argument(
        "--kalman", action="store_true", help="take the Kalman filter of a linear problem file"
    )
    # argparse would take -1e-3 and -1,2 for options.
    parser._negative_number_matcher = re.compile(r"-\.?\d")


def load_filter(path: Path, kalman: bool) -> tuple[Any, ColumnNames]:
    """The filter, design or estimator in a file, and any names that it has for the columns."""
    suffix = path.suffix.casefold()
    content = read_json(path) if suffix not in (".toml", ".mat") else None
    if suffix == ".toml" or (
        has_key(content, "plant") or (kalman and not has_key(content, "format"))
    ):
        problem = read_problem(path)
        if not kalman and not isinstance(centre_of_problem(problem)[0], NonlinearPlant):
            raise ModelError(
                f"{path} is a problem file. Add --kalman for its Kalman filter, or first design "
                f"its filter with: robustfilt design {path.name} -o design.json"
            )
        return problem.kalman(), problem._columns
    names = names_in_record(content, path)
    loaded = load(path) if content is None else from_record(content, path)
    if not isinstance(loaded, FixedGainFilter | Kalman | Design | Certification):
        raise ModelError(f"{path} holds a {type(loaded).__name__}, not a filter or design.")
    if suffix == ".mat" and isinstance(loaded, Kalman):
        names = names_in_mat_file(path)
    return loaded, names


def parameter_columns(
    options: argparse.Namespace, needed: Collection[str], allowed: Collection[str] = ()
) -> dict[str, str]:
    """The column of each `needed` parameter, and of any that is `allowed` and --parameter names."""
    chosen = read_pairs("--parameter", options.parameter or [], "v=speed")
    known = [*dict.fromkeys([*needed, *allowed])]
    for name, column in chosen.items():
        if name not in known:
            takes = f"takes only {', '.join(known)}" if known else "is told no parameter"
            raise ModelError(
                f"--parameter has {name!r}, but the filter {takes}. Write the parameter first "
                "and its column second, as in v=speed."
            )
        if not column:
            raise ModelError(f"--parameter names no column for {name}. Write {name}=COLUMN.")
    return {name: name for name in needed} | chosen


def read_x0(runner: FixedGainFilter | Kalman, words: list[str] | None) -> list[float] | None:
    """--x0, whose numbers are parted by spaces or commas, and may be in brackets."""
    if words is None:
        return None
    try:
        x0 = [float(word) for word in re.findall(r"[^\s,;\[\]]+", " ".join(words))]
    except ValueError:
        raise ModelError(
            f"--x0 takes numbers, as in --x0 20.5 0, but it has {' '.join(words)!r}."
        ) from None
    try:
        runner.start(x0) if isinstance(runner, FixedGainFilter) else started_at(runner, x0)
    except ModelError as error:
        raise ModelError(
            f"--{error}" if str(error).startswith("x0") else f"--x0: {error}"
        ) from None
    return x0


def read_recording(
    path: Path,
    options: argparse.Namespace,
    runner: FixedGainFilter | Kalman,
    names: ColumnNames,
    parameters: Mapping[str, str],
    more: Mapping[str, int] = FrozenMap(),
) -> Measurements:
    """A data file's signals. `names` are the columns to take, if the file has them.

    `parameters` has the column of each. `more` has the sizes of signals that the filter itself does
    not read.
    """
    if isinstance(runner, FixedGainFilter):
        signals: Any = runner
        links, order = n_links(runner), runner.order
    else:
        signals, links = runner._first, len(runner.rows)
        order = (signals.n_states + 1) ** 2 + signals.n_outputs**2
    sizes = {"y": signals.n_outputs, "age": links, "u": signals.n_inputs, **more}
    chosen = {stem: getattr(options, stem) for stem in sizes}
    data = read_measurements(path, sizes, chosen, signals.dt, names, parameters)
    # The weights are the copies of each number that a run holds; an estimate is also held as text.
    max_rows = _MAX_NUMBERS // (order + 2 * sum(sizes.values()) + 3 * signals.n_targets)
    if len(data.y) > max_rows:
        raise TooLargeError(
            f"{path} has {len(data.y):,} rows; for a filter of this size the limit is "
            f"{max_rows:,}. Split it, or use the filter's start() and step() in Python."
        )
    if data.guessed:
        print(f"robustfilt: taking y from the columns {data.guessed}.", file=sys.stderr)
    _warn_of_degrees(path, signals.angles, data)
    return data


def by_line(text: str, data: Measurements) -> str:
    """A message of the library, with the file's lines for its steps and our option for x0."""

    def line(found: re.Match[str]) -> str:
        step = int(found[1])
        return f"line {data.lines[step]}" if step < len(data.lines) else found[0]

    if data.ages is None and "the ages are needed" in text:
        text += " Add a column named age."
    return re.sub(r"\bstep (\d+)", line, text).replace("as x0=", "with --x0")


@contextmanager
def warnings_by_line(path: Path, data: Measurements) -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        yield
    for one in caught:
        text = str(one.message)
        if not text.startswith("x0 "):  # `read_x0` has said that
            warnings.warn(f"{path}: {by_line(text, data)}", one.category, stacklevel=1)


def _warn_of_degrees(path: Path, angles: tuple[int, ...], data: Measurements) -> None:
    for row in angles:
        jumps = np.abs(np.diff(data.y[~np.isnan(data.y[:, row]), row]))
        wraps_at_360 = ((jumps > 270) & (jumps <= 360)).any()
        if wraps_at_360 or unit_of(data.names[row]) in ("°", "deg", "degree", "degrees"):
            warn(
                f"{path}: {data.names[row]!r} seems to be in degrees, but the filter takes an "
                "angle in radians. Convert the column."
            )
