"""``robustfilt validate``: saved filters, held against recordings."""

import argparse
import re
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from robustfilt._util._files import require_writable
from robustfilt.errors import ModelError
from robustfilt.io.tables._measurements import Measurements
from robustfilt.validation._result import Validation
from robustfilt.validation._validate import validate
from robustfilt.validation.core._subject import Subject
from ._interrupt import write_output
from ._recording import (
    add_recording_arguments,
    by_line,
    load_filter,
    parameter_columns,
    read_recording,
    read_x0,
    warnings_by_line,
)

HELP = "hold a saved filter against a recording: its real error, and what is amiss"
HAS_FINDINGS = 3
_AS_OPTIONS = {
    r"\bskip=(\d+)": r"--skip \1",
    r"\bskip is\b": "--skip is",
    r"\bas x0=": "with --x0",
    r"\bin parameters=": "with --parameter NAME=COLUMN",
    r"Leave out z to": "Leave out that column to",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The exit status is 0 if the validation ran, whatever it found; 1 for an error; 2 for bad "
        f"usage; and with --strict, {HAS_FINDINGS} if there is a finding."
    )
    add_recording_arguments(parser)
    parser.add_argument(
        "more", type=Path, nargs="*", metavar="DATA", help="more recordings, to pool with the first"
    )
    parser.add_argument(
        "--z", nargs="+", metavar="COLUMN", help="the true signal, if it is not z or z1, z2, ..."
    )
    parser.add_argument(
        "--beside", type=Path, nargs="+", action="extend", default=[], metavar="FILTER",
        help="other filters, to show side by side",
    )  # fmt: skip
    parser.add_argument(
        "--through", action="store_true", help="first put the readings through FILTER's channel"
    )
    parser.add_argument("--seed", type=int, default=0, help="of the losses that --through draws")
    parser.add_argument(
        "--skip", type=int, default=0, metavar="ROWS", help="filter the first rows, but not judge"
    )
    parser.add_argument(
        "--strict", action="store_true", help=f"exit with {HAS_FINDINGS} if there is a finding"
    )
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="a report, as .html")


def _in_options(text: str) -> str:
    """A sentence of the library, with our options for its arguments."""
    for pattern, option in _AS_OPTIONS.items():
        text = re.sub(pattern, option, text)
    return text


def _channel(path: Path, subject: Subject) -> Any:
    if subject.network is None or subject.network.given is None:
        raise ModelError(
            f"--through takes the channel from {path}, which has none. Give a whole design or a "
            "Kalman filter that was made for a channel, or leave out --through."
        )
    return subject.network.given


def _read(
    options: argparse.Namespace, path: Path, subjects: list[Subject], names: Any
) -> Measurements:
    """A blind filter's design has its ages read too, for the test of its link."""
    runner: Any = max(subjects, key=lambda one: one.signals.n_inputs).runner
    more = {"z": subjects[0].signals.n_targets}
    if links := [len(one.network.links) for one in subjects if one.network is not None]:
        more["age"] = links[0]
    needed = [name for one in subjects for name in one.runner.measured]
    columns = parameter_columns(options, needed, [name for one in subjects for name in one.moving])
    data = read_recording(path, options, runner, names, columns, more)
    if options.through and data.ages is not None:
        raise ModelError(
            f"{path} has ages, so it has crossed its network already. Leave out --through."
        )
    if data.z is None:
        print(
            f"robustfilt: {path} has no z column, so the error is not measured. If it has the true "
            "signal, name it with --z.",
            file=sys.stderr,
        )
    return data


def _validation(options: argparse.Namespace, paths: list[Path]) -> Validation:
    loaded = {str(path): load_filter(path, options.kalman) for path in _filter_paths(options)}
    filters = {name: one for name, (one, _) in loaded.items()}
    subjects = [Subject.of(one, name) for name, one in filters.items()]
    x0, *_ = [read_x0(one.runner, options.x0) for one in subjects]  # type: ignore[arg-type]
    through = _channel(options.filter, subjects[0]) if options.through else None
    data = [_read(options, path, subjects, loaded[str(options.filter)][1]) for path in paths]
    signals: dict[str, Any] = {}
    for name in ("y", "ages", "u", "z"):
        each = [getattr(one, name) for one in data]
        signals[name] = each if len(data) > 1 and any(one is not None for one in each) else each[0]
    signals["parameters"] = (
        [one.parameters for one in data] if len(data) > 1 else data[0].parameters
    )
    given = filters if len(filters) > 1 else filters[str(options.filter)]
    try:
        with warnings_by_line(paths[0], data[0]) if len(data) == 1 else nullcontext():
            return validate(
                given, **signals, through=through, skip=options.skip, seed=options.seed, x0=x0
            )
    except ModelError as error:
        text, numbered = str(error), re.search(r"recording (\d+): ", str(error))
        i = int(numbered[1]) if numbered else 0
        text = _in_options(by_line(text.replace(f"recording {i}: ", ""), data[i]))
        raise ModelError(f"{paths[i]}: {text}" if numbered or len(data) == 1 else text) from None


def _filter_paths(options: argparse.Namespace) -> list[Path]:
    return [options.filter, *options.beside]


def execute(options: argparse.Namespace) -> int:
    paths, output = [options.data, *options.more], options.output
    for path in paths:
        if path.suffix.casefold() in (".json", ".mat", ".toml"):
            raise ModelError(f"{path} is no recording. Give other filters after --beside.")
    if output is not None:
        require_writable(output, [p for p in (*_filter_paths(options), *paths) if p.exists()])
        if output.suffix.casefold() not in (".html", ".htm"):
            raise ModelError(f"the report must end in .html, but it is {output}.")
    found = _validation(options, paths)
    found.findings[:] = map(_in_options, found.findings)
    found.notes[:] = map(_in_options, found.notes)
    if output is not None:
        title = f"{options.filter.name} on {', '.join(path.name for path in paths)}"
        write_output(output, found.to_html(title).encode(errors="replace"))
    print(found)
    if output is not None:
        print(f"Wrote {output}")
    return HAS_FINDINGS if options.strict and found.findings else 0
