"""Measured parameters in C: their ranges and rates, and the polynomials that follow them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from robustfilt._util import Array, warn
from robustfilt.errors import ModelError
from robustfilt.model._paths import allowed_step, range_slack
from robustfilt.model._range import Range, Scale, largest_step
from ._c_text import LARGEST

_FLOAT_SPACING = 2.0**-23  # the most that neighbouring floats differ by, as a fraction of either
_FEWEST_FLOATS = 1000  # that a range should hold, for the gains to follow the parameter


def describe_parameters(measured: Mapping[str, Range], name: str, dt: float | None) -> list[str]:
    """The paragraphs of the opening comment on the argument `parameters`."""
    text = ["Pass the value of each measured parameter at every step:"]
    for i, (parameter, one) in enumerate(measured.items()):
        if one.rate == math.inf:
            pace = "changes at any rate"
        elif one.rate:
            pace = f"changes by at most {largest_step(one, dt):.10g} in a step"
        else:
            pace = "stays constant"
        text.append(
            f"- parameters[{i}] is {parameter}, from {one.low:.10g} to {one.high:.10g}. It {pace}."
        )
    text.append(
        f"A value outside its range is clamped, and the status has {name}_CLAMPED. A faster change "
        f"is followed, and the status has {name}_TOO_FAST."
    )
    return text


def _require_type_holds(parameter: str, ends: Sequence[float], real: str) -> None:
    low, high = ends
    if max(abs(low), abs(high), 1 / (high - low)) > LARGEST[real]:
        raise ModelError(
            f"the range of {parameter} is too large or too small for {real}. Change its units."
        )
    if real == "float" and high - low < _FEWEST_FLOATS * _FLOAT_SPACING * max(map(abs, ends)):
        warn(
            f"float cannot resolve {parameter} between {low:.10g} and {high:.10g}. Subtract an "
            "offset from it, or use double."
        )


def parameter_tables(
    measured: Mapping[str, Range], dt: float | None, real: str
) -> dict[str, Array]:
    """The tables of ``take_parameters``. Rounding a value to float raises no flag."""
    for parameter, one in measured.items():
        _require_type_holds(parameter, tuple(one), real)
    ends = np.array([tuple(one) for one in measured.values()])
    rounding = 2 * _FLOAT_SPACING * np.abs(ends).max(axis=1) if real == "float" else 0.0
    return {
        "lowest": ends[:, 0],
        "highest": ends[:, 1],
        "slack": np.array([range_slack(one) for one in measured.values()]) + rounding,
        "max_change": np.array([allowed_step(one, dt) for one in measured.values()]) + rounding,
    }


def coordinate_tables(scales: Sequence[Scale], real: str) -> dict[str, Array]:
    """The coordinate is ``slope·(value − origin) + offset``, or has ``log(value / origin)`` there.

    The origin is a number of the type, near the middle, so that a narrow range loses no digits.
    """
    rows = []
    for scale in scales:
        low, high, is_logarithmic = scale
        if is_logarithmic and low < 1 / LARGEST[real]:
            raise ModelError(f"a range that starts at {low:g} is too near 0 for {real}. Raise it.")
        origin = float(scale.value(0.0))
        origin = float(np.float32(origin)) if real == "float" else origin
        width = math.log(high / low) if is_logarithmic else high - low
        rows.append((origin, 2 / width, float(scale.coordinate(origin))))
    tables = dict(zip(("origin", "slope", "offset"), np.array(rows).T, strict=True))
    if any(scale.logarithmic for scale in scales):
        tables["logarithmic"] = np.array([scale.logarithmic for scale in scales], int)
    return tables
