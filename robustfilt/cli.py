"""The ``robustfilt`` command: the parser and the exit status. Each command is a file of _cli/."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from robustfilt._cli import (
    _check_command,
    _demo_command,
    _design_command,
    _run_command,
    _validate_command,
)
from robustfilt._cli._interrupt import ending_at_once
from robustfilt._version import __version__
from robustfilt.errors import ModelWarning, RobustFiltError, SectorWarning

__all__ = ["main"]
_COMMANDS = {
    "demo": _demo_command,
    "design": _design_command,
    "check": _check_command,
    "run": _run_command,
    "validate": _validate_command,
}
"""Each has HELP, ``add_arguments(parser)`` and ``execute(options)``, which may return a status."""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="robustfilt", description="Estimate a plant's state over a lossy network."
    )
    parser.add_argument("--version", action="version", version=f"robustfilt {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, command in _COMMANDS.items():
        command.add_arguments(commands.add_parser(name, help=command.HELP))
    return parser


@contextmanager
def _one_line_warnings() -> Iterator[None]:
    """Print each of the package's warnings once, as one line, whatever the process's filters."""
    ours = (ModelWarning, SectorWarning)
    printed: set[str] = set()
    show_as_usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, ours):
            show_as_usual(message, category, *place, **more)
        elif (line := " ".join(str(message).split())) not in printed:
            printed.add(line)
            print(f"robustfilt: warning: {line}", file=sys.stderr)

    with warnings.catch_warnings():
        for category in ours:
            warnings.simplefilter("always", category)
        warnings.showwarning = show
        yield


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # messages hold Greek, which not every console has
            stream.reconfigure(errors="replace")
    options = _parser().parse_args(argv)
    try:
        # With arguments of its own, the caller is a program that Ctrl-C must not end.
        with _one_line_warnings(), ending_at_once() if argv is None else nullcontext():
            return _COMMANDS[options.command].execute(options) or 0
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (RobustFiltError, OSError, MemoryError) as error:
        print(f"robustfilt: {str(error) or 'out of memory.'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
