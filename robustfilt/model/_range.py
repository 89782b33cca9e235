"""The range of a parameter that moves, or that the filter is told."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from robustfilt._util import Array, check
from robustfilt.errors import ModelError

_WIDE = 2.0  # the ratio of the ends past which polynomials are in the logarithm


@dataclass(frozen=True)
class Range:
    """In a `Family`, in place of a pair (low, high).

    Parameters
    ----------
    low, high : float
    rate : float
        The most that the parameter changes in one unit of time, or in one step of a plant with no
        ``dt``. It may be ``inf``. The parameter is held over each period.
    measured : bool
        Whether the filter is told its value at every step.
    """

    low: float
    high: float
    _: KW_ONLY
    rate: float = 0.0
    measured: bool = False

    def __post_init__(self) -> None:
        one_number = (1, "each end of a Range is one number")
        for end in ("low", "high"):
            value = check.vector(f"the Range's {end}", getattr(self, end), one_number)[0]
            object.__setattr__(self, end, float(value))
        if self.low > self.high:
            raise ModelError(f"the Range runs backwards, from {self.low:g} to {self.high:g}.")
        is_infinite = isinstance(self.rate, float | np.floating) and self.rate == math.inf
        rate = math.inf if is_infinite else check.positive("rate", self.rate, or_zero=True)
        object.__setattr__(self, "rate", rate)
        object.__setattr__(self, "measured", check.flag("measured", self.measured))

    def __iter__(self) -> Iterator[float]:
        return iter((self.low, self.high))

    def __repr__(self) -> str:
        rate = f", rate={self.rate:.10g}" if self.rate else ""
        measured = ", measured=True" if self.measured else ""
        return f"Range({self.low:.10g}, {self.high:.10g}{rate}{measured})"


def largest_step(moving: Range, dt: float | None) -> float:
    """The most that the parameter changes from one step to the next."""
    return min(moving.rate * (dt or 1.0), moving.high - moving.low)


def measured_among(ranges: Mapping[str, Range]) -> dict[str, Range]:
    return {name: one for name, one in ranges.items() if one.measured}


class Scale(NamedTuple):
    """The coordinate s in [−1, 1] of a range, which is affine in the parameter or its logarithm."""

    low: float
    high: float
    logarithmic: bool

    @classmethod
    def of(cls, low: float, high: float) -> "Scale":
        """A logarithm suits a wide range, since plants tend to hold 1/v as well as v."""
        return cls(low, high, bool(0 < _WIDE * low < high))

    def coordinate(self, values: Array | float) -> Array:
        """s for these values. It passes ±1 outside the range."""
        if self.logarithmic:
            return np.asarray(2 * np.log(values / self.low) / math.log(self.high / self.low) - 1)
        return np.asarray(2 * (values - self.low) / (self.high - self.low) - 1)

    def value(self, s: Array | float) -> Array:
        """The inverse of `coordinate`, which stays inside the range."""
        fraction = (np.asarray(s) + 1) / 2
        if self.logarithmic:
            values = self.low * (self.high / self.low) ** fraction
        else:
            values = self.low + fraction * (self.high - self.low)
        return np.where(fraction >= 1, self.high, np.clip(values, self.low, self.high))
