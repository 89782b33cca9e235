"""``robustfilt design``: a filter from a problem file."""

import argparse
import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from robustfilt._util._files import require_writable
from robustfilt.codegen._c_text import real_type
from robustfilt.codegen._kalman_header import require_exportable
from robustfilt.errors import ModelError
from robustfilt.io._save_load import file_content
from robustfilt.io.problem._build import centre_of_problem
from robustfilt.io.problem._problem import read_problem
from robustfilt.model.network._channel import Channel
from robustfilt.model.nonlinear._plant import NonlinearPlant
from ._column_names import content_with_names
from ._interrupt import write_output
from ._pairs import read_pairs

HELP = "design a filter from a problem file"
_KALMAN = (
    "The Kalman filter of the nominal plant. It is the best for that plant, and has no certified "
    "bound for any other."
)

_EXTENDED = "The extended Kalman filter of the nominal plant. It has no certified bound."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", type=Path, metavar="PROBLEM", help="a .toml, .json or .mat file")
    parser.add_argument(
        "-o", "--output", type=Path, action="append", default=[], metavar="FILE",
        help="write .json, .mat, a C header, .h, or a report, .html; may be repeated",
    )  # fmt: skip
    parser.add_argument(
        "--name", help="the prefix of the C names; by default the header's own name"
    )
    parser.add_argument("--n", "--na", "--nam", dest="name", help=argparse.SUPPRESS)  # not --names
    parser.add_argument(
        "--names", nargs="*", action="extend", metavar="KEY=VARIABLE",
        help="take keys from variables with other names, as in Bw=B1 Dw=D21, and ignore the rest",
    )  # fmt: skip
    parser.add_argument(
        "--set", nargs="+", action="extend", metavar="KEY=VALUE",
        help="add or replace keys, as in continuous=true dt=0.01 v.rate=4",
    )  # fmt: skip
    parser.add_argument("--float", action="store_true", help="use float in C, not double")
    parser.add_argument(
        "--kalman", action="store_true",
        help="write the nominal plant's Kalman filter, extended if it is nonlinear",
    )  # fmt: skip


def execute(options: argparse.Namespace) -> None:
    names = None
    if options.names is not None:
        names = {
            k: name or None for k, name in read_pairs("--names", options.names, "Bw=B1").items()
        }
    values = {
        k: _value(text) for k, text in read_pairs("--set", options.set or [], "dt=0.01").items()
    }
    problem = read_problem(options.problem, names=names, values=values)
    for output in options.output:  # before the solve, which may be long
        suffix = output.suffix.casefold()
        if suffix not in (".json", ".mat", ".h", ".html", ".htm"):
            raise ModelError(
                f"the output must end in .json, .mat, .h or .html, but it is {output}."
            )
        if options.kalman and suffix in (".html", ".htm"):
            raise ModelError(f"--kalman writes .h, .json or .mat, but the output is {output}.")
        require_writable(output, problem.files)
    real = "float" if options.float else "double"
    if options.name is not None:
        real_type(options.name, real)  # refuses a name that C cannot use
    for channel in problem.channel if isinstance(problem.channel, list) else [problem.channel]:
        if isinstance(channel, Channel) and channel.trace:
            print(f"Packet log: {channel.trace}")
    is_nonlinear = isinstance(centre_of_problem(problem)[0], NonlinearPlant)
    if is_nonlinear and not options.kalman:
        raise ModelError(
            f"{options.problem} has a nonlinear plant, and a certified design needs a linear one. "
            "Add --kalman for its extended Kalman filter, or use plant.linearize in Python."
        )
    if (
        options.kalman
        and not is_nonlinear
        and any(o.suffix.casefold() == ".h" for o in options.output)
    ):
        require_exportable(*centre_of_problem(problem))  # before the slow stationary covariance
    design: Any = problem.kalman() if options.kalman else problem.design()
    if (
        is_nonlinear
        and design.measured
        and any(o.suffix.casefold() != ".h" for o in options.output)
    ):
        raise ModelError(
            "an extended Kalman filter that follows parameters can be written only as C, .h. Give "
            f"{options.problem} itself to robustfilt run and validate."
        )
    for output in options.output:
        if output.suffix.casefold() == ".h":
            estimator = design if options.kalman else design.filter
            text = estimator.to_c(options.name or _c_name(output), real, comment=problem.name or "")
            write_output(output, text.encode(errors="replace"))
        elif output.suffix.casefold() in (".html", ".htm"):
            text = design.to_html(problem.name or options.problem.name, labels=problem.labels)
            write_output(output, text.encode(errors="replace"))
        elif options.kalman:
            write_output(output, content_with_names(design, problem._columns, output))
        else:
            write_output(output, file_content(design, output))
    print(_EXTENDED if is_nonlinear else _KALMAN if options.kalman else design)
    if options.kalman and design.measured:
        print(f"It follows {' and '.join(design.measured)}, which it must be told at every step.")
    for output in options.output:
        print(f"Wrote {output}")


def _c_name(output: Path) -> str:
    """A prefix for C names, from the header's file name."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", output.stem).strip("_")
    return (name if name[:1].isalpha() else f"filter_{name}".rstrip("_"))[:48]


def _value(text: str) -> Any:
    """A value as in a TOML file, or else the text itself."""
    spelled = text.casefold() if text.casefold() in ("true", "false") else text
    with suppress(ValueError, RecursionError):
        return tomllib.loads(f"value = {spelled}")["value"]
    with suppress(ValueError):
        return float(text)
    return text
