"""What the schedules of linear and of nonlinear plants share, and the path of the parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from robustfilt._util import Array
from robustfilt.model._range import Range
from robustfilt.model.polynomial._piecewise import NotSmooth
from robustfilt.model.polynomial._series import Series

Members = Callable[..., Any]
"""Gives the plant for the values of the parameters, by name."""


@dataclass(frozen=True, eq=False)
class Schedule(ABC):
    """Every number of a plant, as a series in the parameters that `ranges` names."""

    ranges: Mapping[str, Range]
    series: Series

    @classmethod
    @abstractmethod
    def of(cls, members: Members, ranges: Mapping[str, Range], looser: float = 1.0) -> Self:
        """To about ten digits, or with an error that is so many times `looser`."""

    @abstractmethod
    def resampled(self, members: Members) -> Self:
        """The schedule of similar plants, from the same points and with no test.

        It takes few calls, and is as smooth in any other parameter as the plants are.
        """


def box_around(ranges: Mapping[str, Range]) -> Array:
    """A row (low, high) for each parameter."""
    return np.array([tuple(one) for one in ranges.values()])


def named(ranges: Mapping[str, Range], point: Array) -> dict[str, float]:
    return dict(zip(ranges, point.tolist(), strict=True))


def describe_roughness(what: str, rough: NotSmooth, ranges: Mapping[str, Range]) -> str:
    """The start of an error, which goes on with a remedy."""
    names = " or ".join(ranges) if rough.axis is None else list(ranges)[rough.axis]
    return (
        f"fn is not smooth in {names}: no polynomial follows {what} over the range, so it has a "
        "kink, a jump, a pole, an infinite slope or numerical noise."
    )


class Path(NamedTuple):
    """The parameters' values, as (steps, parameters), from step `first` on.

    Earlier steps have the first of those values, and later steps the last.
    """

    first: int
    values: Array

    def over(self, first: int, steps: int) -> Array:
        """The values at so many steps from `first` on."""
        start = first - self.first
        if start >= 0 and start + steps <= len(self.values):
            return self.values[start : start + steps]
        return np.take(self.values, np.arange(start, start + steps), axis=0, mode="clip")
