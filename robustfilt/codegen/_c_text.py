"""What every header shares: its comment, its tables, and the filling in of its template."""

import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from string import Template
from typing import Any

import numpy as np

from robustfilt._util import Array, check
from robustfilt.codegen.templates._shared import FUNCTIONS, OPENING
from robustfilt.errors import ModelError
from robustfilt.model._operating_point import OperatingPoint

LARGEST = {"double": 1e290, "float": 1e30}
"""The largest argument that C takes. It leaves the sums and the gains a margin before overflow."""


def real_type(name: Any, dtype: Any) -> str:
    """The C type of a real number. It also refuses a name that C cannot use as a prefix."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,47}", name):
        raise ModelError(
            f"the name {name!r} cannot start a C identifier. Use a letter and then up to 47 ASCII "
            "letters, digits or underscores."
        )
    return check.choice("dtype", dtype, ("double", "float"))


def _comment(paragraphs: Iterable[str]) -> str:
    """Whatever the text holds, it cannot end the comment, nest one, or splice lines."""
    lines = []
    for paragraph in paragraphs:
        for line in str(paragraph).splitlines() or [""]:
            text = "".join(c if c.isprintable() else " " for c in line)
            text = re.sub(r"\*(?=/)|/(?=\*)|\?(?=\?)", r"\g<0> ", text)
            indent = "  " if text.startswith("- ") else ""
            lines += textwrap.wrap(text, 92, subsequent_indent=indent) or [""]
    safe = [f"{line} ." if line.endswith("\\") else line for line in lines]
    return "\n".join(["/*", *(f" * {line}".rstrip() for line in safe), " */"])


def calling_instruction(name: str, dt: float | None) -> str:
    period = "sampling period" if dt is None else f"{dt:g} s"
    return f"Call {name}_init once, and then {name}_step every {period}, even if nothing came."


def describe_signals(point: OperatingPoint | None, angles: Sequence[int]) -> list[str]:
    """The paragraphs on the operating point and on the rows of y that wrap."""
    text = []
    if point is not None:
        text.append(
            f"The operating point is {point}. Every argument is a raw signal, and z is too; only "
            "state.x is a deviation from the point."
        )
    if angles:
        text.append(
            f"The rows {list(angles)} of y are angles in radians, and may wrap. Each is taken in "
            "the turn nearest to its prediction. An angle in z does not wrap."
        )
    return text


def point_tables(point: OperatingPoint, real: str, name: str) -> dict[str, Array]:
    """The operating point. In float, each table has a second, with what rounding takes from it."""
    tables = {f"{s}_point": getattr(point, s) for s in "xuyz" if getattr(point, s).size}
    if max(np.abs(values).max() for values in tables.values()) > LARGEST[real] / 2:
        raise ModelError(
            f"the operating point of {name} is too large for {real}. Change the units."
        )
    if real == "double":
        return tables
    return tables | {f"{key}_low": v - v.astype(np.float32) for key, v in tables.items()}


def split_table(key: str, values: Array) -> dict[str, Array]:
    """A table as its high 12 bits and the rest, for the dot product in float."""
    mantissa, exponent = np.frexp(values)
    high = np.ldexp(np.round(mantissa * 2**12), exponent - 12)
    return {key: high, f"{key}_low": values - high}


def _initialiser(array: Any, real: str, depth: int = 0) -> str:
    """An array as a C initialiser, with every digit that its type holds."""
    if array.ndim == 1:
        entries = (f"{v!s}f" if real == "float" else repr(v.item()) for v in array)
        return "{" + ", ".join(entries) + "}"
    rows = "".join(
        f"{'    ' * (depth + 1)}{_initialiser(row, real, depth + 1)},\n" for row in array
    )
    return f"{{\n{rows}{'    ' * depth}}}"


def _table(real: str, name: str, values: Array) -> str:
    """The C definition of a constant array."""
    kind = "int" if values.dtype.kind == "i" else real
    array = values.astype(np.float32) if kind == "float" else values
    shape = "".join(f"[{size}]" for size in array.shape)
    return f"static const {kind} {name}{shape} = {_initialiser(array, kind)};"


def render_header(
    template: str, name: str, real: str, paragraphs: Iterable[str], features: Mapping[str, bool],
    sizes: Mapping[str, int], tables: Mapping[str, Array], **fields: str,
) -> str:  # fmt: skip
    """The header: a template with its tagged lines chosen and its fields filled in.

    `paragraphs` become the opening comment, `sizes` an enum, and `tables` constant arrays. The step
    function takes ages if `sizes` has CHANNELS, and a known input if it has INPUTS. With
    PARAMETERS it takes those too, the tag "measured" is set, and `parameter_tables` are needed.
    """
    has = {**features, "float": real == "float", "double": real == "double", "u": "INPUTS" in sizes}
    has |= {"point": "y_point" in tables, "pairs": "y_point" in tables or features["angles"]}
    has["measured"] = "PARAMETERS" in sizes
    has |= {f"!{tag}": not present for tag, present in has.items()}
    several_channels = sizes.get("CHANNELS", 0) > 1
    parameters = [f"{name}_state *state", f"const {real} *y"]
    if "CHANNELS" in sizes:
        parameters.append("const int *ages" if several_channels else "int age")
    if "INPUTS" in sizes:
        parameters.append(f"const {real} *u")
    if "PARAMETERS" in sizes:
        parameters.append(f"const {real} *parameters")
    kept = re.sub(
        r"^\[([\w !]+)\](.*\n)",
        lambda line: line[2] if all(has[tag] for tag in line[1].split()) else "",
        OPENING + template.replace("$shared\n", FUNCTIONS),
        flags=re.M,
    )
    return Template(kept.replace("@", "${name}")).substitute(
        fields,
        comment=_comment(paragraphs),
        name=name,
        real=real,
        largest=f"{LARGEST[real]:g}{'f' if real == 'float' else ''}",
        parameters=", ".join([*parameters, f"{real} *z"]),
        age="ages[c]" if several_channels else "age",
        sizes=",\n".join(f"    {name}_{key} = {size}" for key, size in sizes.items()),
        tables="\n\n".join(_table(real, f"{name}_{key}", values) for key, values in tables.items()),
    )
