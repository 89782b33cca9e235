"""The ``robustfilt`` command."""

from __future__ import annotations

import argparse
import io
import os
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from robustfilt._demo import demo
from robustfilt._files import csv_text, write_atomically
from robustfilt._version import __version__
from robustfilt.errors import ModelError, RobustFiltError
from robustfilt.io._logs import read_measurements
from robustfilt.io._problem import read_problem
from robustfilt.io._store import load, save
from robustfilt.model._filter import Filter, SwitchedFilter, modes_of

__all__ = ["main"]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="robustfilt", description="Estimate a plant's state over a lossy network."
    )
    parser.add_argument("--version", action="version", version=f"robustfilt {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    shown = commands.add_parser(
        "demo", help="design, check and simulate filters for a paper's example"
    )
    shown.set_defaults(work=lambda _: demo())

    design = commands.add_parser("design", help="design a filter from a problem file")
    design.add_argument("problem", type=Path, metavar="PROBLEM", help="a .toml, .json or .mat file")
    design.add_argument(
        "-o", "--output", type=Path, action="append", default=[], metavar="FILE",
        help="write .json, .mat or a C header, .h; may be repeated",
    )  # fmt: skip
    design.add_argument(
        "--name", help="the prefix of the C names; by default the header's own name"
    )
    design.add_argument("--float", action="store_true", help="use float in C, not double")
    design.set_defaults(work=_design)

    run = commands.add_parser("run", help="run a saved filter over recorded measurements")
    run.add_argument(
        "filter", type=Path, metavar="FILTER", help="a filter or design, in .json or .mat"
    )
    run.add_argument(
        "data", type=Path, metavar="DATA.csv", help="with the columns y1, y2, ..., age, u1, ..."
    )
    run.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="by default, standard output"
    )
    for stem in ("y", "age", "u"):
        run.add_argument(
            f"--{stem}", nargs="+", metavar="COLUMN", help=f"other names for the {stem} columns"
        )
    run.set_defaults(work=_run)
    return parser


def _require_writable(output: Path, inputs: Iterable[Path]) -> None:
    if output.exists() and any(output.samefile(source) for source in inputs):
        raise ModelError(f"{output} is an input, so it is not overwritten. Choose another name.")
    if output.is_dir() or not output.parent.is_dir():
        raise ModelError(f"cannot write {output}: it is a folder, or its folder does not exist.")


def _c_name(output: Path) -> str:
    name = re.sub(r"[^A-Za-z0-9]+", "_", output.stem).strip("_")
    return (name if name[:1].isalpha() else f"filter_{name}".rstrip("_"))[:48]


def _design(options: argparse.Namespace) -> None:
    problem = read_problem(options.problem)
    for output in options.output:  # before the solve, which may be long
        if output.suffix.casefold() not in (".json", ".mat", ".h"):
            raise ModelError(f"the output must end in .json, .mat or .h, but it is {output}.")
        _require_writable(output, problem.files)
    if options.name is not None:
        Filter(0, 0, 0).to_c(options.name)
    for channel in problem.channel if isinstance(problem.channel, list) else [problem.channel]:
        if summary := getattr(channel, "trace", None):
            print(f"Packet log: {summary}")
    design = problem.design()
    for output in options.output:
        if output.suffix.casefold() == ".h":
            real = "float" if options.float else "double"
            text = design.filter.to_c(
                options.name or _c_name(output), real, comment=problem.name or ""
            )
            write_atomically(output, text.encode(errors="replace"))
        else:
            save(design, output)
    print(design, *(f"Wrote {output}" for output in options.output), sep="\n")


def _run(options: argparse.Namespace) -> None:
    loaded = load(options.filter)
    gains = getattr(loaded, "filter", loaded)
    if not isinstance(gains, Filter | SwitchedFilter):
        raise ModelError(
            f"{options.filter} holds a {type(loaded).__name__}, not a filter or design."
        )
    if options.output is not None:
        _require_writable(options.output, [p for p in (options.filter, options.data) if p.exists()])
        if options.output.suffix.casefold() in (".json", ".mat", ".h", ".xlsx"):
            raise ModelError(f"run writes CSV, so {options.output} would be misnamed.")
    channels = len(next(iter(modes_of(gains)))) if isinstance(gains, SwitchedFilter) else 0
    sizes = {"y": gains.n_outputs, "age": channels, "u": gains.n_inputs}
    data = read_measurements(options.data, sizes, {stem: getattr(options, stem) for stem in sizes})
    if data.guessed:
        print(f"robustfilt: taking y from the columns {data.guessed}.", file=sys.stderr)
    try:
        z = gains.run(data.y, data.ages, data.u).z
    except ModelError as error:
        cause = re.sub(r"step (\d+)", lambda found: f"line {data.lines[int(found[1])]}", str(error))
        hint = " Add a column named age." * (data.ages is None and "ages are needed" in cause)
        raise ModelError(f"{options.data}: {cause}{hint}") from None
    header = ["step", *(f"z{i + 1}" for i in range(gains.n_targets))]
    text = csv_text([header, *([k, *row] for k, row in enumerate(z.tolist()))])
    if options.output is None:
        print(text.replace("\r\n", "\n"), end="", flush=True)
    else:
        write_atomically(options.output, text.encode())


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # messages hold Greek, which not every console has
            stream.reconfigure(errors="replace")
    options = _parser().parse_args(argv)
    try:
        options.work(options)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (RobustFiltError, OSError, MemoryError) as error:
        print(f"robustfilt: {str(error) or 'out of memory.'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
