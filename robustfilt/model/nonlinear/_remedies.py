"""Say why a user's function cannot be traced, with its line and what to write there."""

import inspect
import re
import traceback
from pathlib import Path
from typing import Any

import numpy as np

from robustfilt._util import count
from robustfilt.errors import ModelError
from ._symbols import NEEDS_A_BRANCH, NEEDS_A_NUMBER
from ._tape import Untraceable

_LIBRARIES = str(Path(__file__).parents[2]), str(Path(np.__file__).parents[1])
_BY_LINE = {
    r"\bmath\.a(sin|cos|tan|tan2|sinh|cosh|tanh)\(": r"Write np.arc\1 in place of math.a\1.",
    r"\bmath\.(sinh?|cosh?|tanh?|sqrt|exp|log|hypot)\(": r"Write np.\1 in place of math.\1.",
    r"\b(float\d*)\(": r"Leave out \1().",
    r"dtype *= *(np\.)?float": "Leave out dtype=.",
    r"^\w+\[.*\] *[-+]?= (?!.*math\.)": (
        "Collect the results in a list, or in np.zeros_like(x), or make that array with "
        "dtype=x.dtype."
    ),
}
"""For a line that needs a number: what it may look like, and the remedy for that."""
_OTHERWISE = (
    "For np.linalg, build a vector with np.stack([a, b]) and a matrix with np.block([[a, b], "
    "[c, d]]), in place of np.array. Write a table, a spline or another library's function with "
    "np.interp."
)
_OF_SIZES = re.compile(
    "out of bounds|out of range|to unpack|broadcast|mismatch|not aligned|reshape"
)


def failure(name: str, error: Exception, states: int, inputs: int) -> ModelError:
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)] or frames[1:2]
    line, where = "", ""
    if own:
        line = own[-1].line or ""
        where = f" at line {own[-1].lineno} of {Path(own[-1].filename).name}"
        where += f", `{line}`" if line else ""
    cause = error.__cause__ if isinstance(error.__cause__, Untraceable) else error
    remedy, told = str(cause), f"{type(error).__name__}: {str(error).rstrip('.')}."
    if remedy == NEEDS_A_NUMBER:
        matches = ((re.search(form, line), text) for form, text in _BY_LINE.items())
        remedy = " ".join(found.expand(text) for found, text in matches if found) or remedy
    elif "arrays used as indices" in remedy or "are valid indices" in remedy:
        remedy = NEEDS_A_BRANCH
    elif not isinstance(cause, Untraceable):
        if _OF_SIZES.search(remedy):
            return ModelError(
                f"{name} fails{where}, with {told} x has {count(states, 'entry', 'entries')}, one "
                f"for each row of Bw, and u has {inputs}, as inputs= says."
            )
        if not isinstance(error, TypeError | AttributeError | ValueError):
            return ModelError(f"{name} fails{where}, with {told}")
        remedy = f"{told} {_OTHERWISE}"
    return ModelError(
        f"{name} cannot be traced{where}, since x and u stand for every value at once. {remedy}"
    )


def require_two_arguments(name: str, function: Any) -> None:
    if not callable(function):
        raise ModelError(
            f"{name} must be a function of (x, u), but it is a {type(function).__name__}."
        )
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        raise ModelError(
            f"{name} must take (x, u), even if there is no input. Give any parameters through an "
            "outer function, or functools.partial."
        ) from None
    except ValueError:  # it has no signature to read
        pass
