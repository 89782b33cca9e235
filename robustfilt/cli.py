"""The ``robustfilt`` command."""

from __future__ import annotations

import argparse
import io
import sys
from collections.abc import Sequence

from robustfilt._demo import demo
from robustfilt._version import __version__
from robustfilt.errors import RobustFiltError

__all__ = ["main"]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="robustfilt", description="Estimate a plant's state over a lossy network."
    )
    parser.add_argument("--version", action="version", version=f"robustfilt {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="design, check and simulate filters for a paper's example")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # messages hold Greek, which not every console has
            stream.reconfigure(errors="replace")
    _parser().parse_args(argv)
    try:
        demo()
    except RobustFiltError as error:
        print(f"robustfilt: {error}", file=sys.stderr)
        return 1
    return 0
