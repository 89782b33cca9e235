"""A box of named parameters, and a user's function of them."""

import inspect
from collections.abc import Mapping
from typing import Any

from robustfilt._util import check
from robustfilt.errors import ModelError
from robustfilt.model._range import Range

_TWO_ENDS = (2, "a range is (low, high), and equal ends fix it")


def read_ranges(caller: str, fn: Any, given: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """Each (low, high), once `fn` is known to take these names."""
    if not given:
        raise ModelError(f"{caller} needs at least one range, as in theta=(0.2, 0.4).")
    ranges = {}
    for name, pair in given.items():
        ends = tuple(pair) if isinstance(pair, Range) else pair
        low, high = check.vector(f"the range of {name}", ends, _TWO_ENDS)
        if low > high:
            raise ModelError(f"the range of {name} runs backwards, from {low:g} to {high:g}.")
        ranges[name] = (float(low), float(high))
    try:
        inspect.signature(fn).bind(**ranges)
    except ValueError:
        pass  # a built-in function may not tell its names, and fails when it is called
    except TypeError as error:
        raise ModelError(f"fn must be a function of {', '.join(ranges)}: {error}.") from None
    return ranges


def describe_point(parameters: Mapping[str, float], digits: int = 5) -> str:
    """A point of the box in words. Adding 0 turns −0 into 0."""
    return ", ".join(f"{name} = {value + 0:.{digits}g}" for name, value in parameters.items())
