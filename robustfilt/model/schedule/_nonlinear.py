"""A nonlinear plant whose constants and noises are series in some parameters.

A family's members trace to the same programs, with other constants. So one plant stands for them
all: its u ends with the parameters' coordinates, from which its programs compute their constants.
The series' entries are the constants of the three functions, then Bw, and then the sensors' noise.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from robustfilt._util import Array
from robustfilt.errors import ModelError
from robustfilt.model._range import Range
from robustfilt.model.nonlinear._plant import NonlinearPlant, traces_of
from robustfilt.model.nonlinear._program import interpret
from robustfilt.model.nonlinear._tracing import Replay, Traced
from robustfilt.model.polynomial._piecewise import Accuracy, NotSmooth
from robustfilt.model.polynomial._series import Series, fitted_series, interpolant, trial_points
from robustfilt.model.uncertainty._box import describe_point
from robustfilt.model.uncertainty._surrogate import TOLERANCE
from ._schedule import Members, Schedule, box_around, describe_roughness, named

_AS_INPUT = "Make the parameter one more entry of u, which the functions may use in any way."
_PARTS = (
    "a constant in dynamics",
    "a constant in sensors",
    "a constant in target",
    "Bw",
    "sensor_noise",
)


def _parts(plant: NonlinearPlant) -> list[Array]:
    constants = [traced.constants for traced in traces_of(plant)]
    return [*constants, plant.Bw.ravel(), plant.sensor_noise]


def _entries(first: NonlinearPlant, plant: NonlinearPlant, values: Mapping[str, float]) -> Array:
    """Those of one member. It raises unless that differs from the first only in its numbers."""
    for ours, theirs in zip(traces_of(first), traces_of(plant), strict=True):
        if ours.program != theirs.program or ours.constants.shape != theirs.constants.shape:
            raise ModelError(
                f"{ours.name} does other operations at {describe_point(values)} than elsewhere in "
                f"the range, as it does if fn tests a measured parameter with if. {_AS_INPUT}"
            )
        moved = ours.constants != theirs.constants
        tables = [one[2:] for one in ours.program.instructions if one[0] == "interp"]
        if any(moved[start : start + 2 * n].any() for start, n in tables):
            raise ModelError(
                f"a table of np.interp in {ours.name} changes with {' or '.join(values)}, but its "
                "points and values must be constant. Scale the table's argument or its result."
            )
    if plant.Bw.shape != first.Bw.shape:
        raise ModelError(
            f"Bw has the shape {plant.Bw.shape} at {describe_point(values)}, but {first.Bw.shape} "
            "elsewhere. It must be the same for every member."
        )
    entries = np.concatenate(_parts(plant))
    return np.where(np.isinf(entries), 0.0, entries)  # a limit of np.clip, which never changes


@dataclass(frozen=True, eq=False)
class _WithSeries:
    """A traced function, whose varying constants are each a series in the last entries of u."""

    traced: Traced
    series: Series

    def _terms(self, coordinates: Sequence[Any]) -> list[Any]:
        polynomials = []
        for s, size in zip(coordinates, self.series.grid.sizes, strict=True):
            T = [1.0, s]
            while len(T) < size:
                T.append((s + s) * T[-1] - T[-2])
            polynomials.append(T)
        return [
            math.prod(T[j] for T, j in zip(polynomials, degrees, strict=True))
            for degrees in self.series.degrees.tolist()
        ]

    def __call__(self, x: Any, u: Any) -> list[Any]:
        replay = Replay(self.traced.program, self.traced.constants)
        terms, coefficients = self._terms(u[self.traced.inputs :]), self.series.coefficients

        def execute(name: str, *arguments: Any) -> Any:
            if name != "constant" or not coefficients[1:, arguments[0]].any():
                return replay.execute(x, u, name, *arguments)
            own = coefficients[:, arguments[0]].tolist()
            return sum(c * term for c, term in zip(own, terms, strict=True))

        return interpret(self.traced.program, execute)


class Noises(NamedTuple):
    """A plant's noises at each of some points."""

    Bw: Array
    sensor_noise: Array


@dataclass(frozen=True, eq=False)
class NonlinearSchedule(Schedule):
    member: NonlinearPlant
    """One of the plants, which has the programs of all."""

    @classmethod
    def of(cls, members: Members, ranges: Mapping[str, Range], looser: float = 1.0) -> Self:
        box = box_around(ranges)
        first = members(**named(ranges, trial_points(box)[0]))
        sizes = [part.size for part in _parts(first)]
        accuracy = Accuracy(looser * TOLERANCE, np.zeros(sum(sizes)), np.zeros(sum(sizes)))

        def entries(point: Array) -> Array:
            values = named(ranges, point)
            return _entries(first, members(**values), values)

        try:
            series = fitted_series(entries, box, accuracy)
        except NotSmooth as rough:
            part = np.repeat(_PARTS, sizes)[rough.entry]
            remedy = _AS_INPUT
            if part in _PARTS[-2:]:
                remedy = "Make the noise's standard deviation a measured parameter of its own."
            raise ModelError(f"{describe_roughness(part, rough, ranges)} {remedy}") from None
        return cls(ranges, series, first)

    def resampled(self, members: Members) -> Self:
        points = [named(self.ranges, point) for point in self.series.grid.points()]
        plants = [members(**values) for values in points]
        samples = [_entries(plants[0], *pair) for pair in zip(plants, points, strict=True)]
        series = interpolant(self.series.grid, np.array(samples))
        return replace(self, series=series, member=plants[0])

    @cached_property
    def _series_by_part(self) -> list[Series]:
        ends = np.cumsum([part.size for part in _parts(self.member)])[:-1]
        each = np.split(self.series.coefficients, ends, axis=1)
        return [self.series._replace(coefficients=part) for part in each]

    @cached_property
    def _plant(self) -> NonlinearPlant:
        pairs = zip(traces_of(self.member), self._series_by_part, strict=False)
        functions = {traced.name: _WithSeries(traced, series) for traced, series in pairs}
        return self.member.replace(**functions, inputs=self.member.n_inputs + len(self.ranges))

    @property
    def noise_series(self) -> tuple[Series, Series]:
        """Those of Bw, row after row, and of the sensors' noise."""
        return self._series_by_part[-2], self._series_by_part[-1]

    @property
    def has_constant_noise(self) -> bool:
        return not any(series.coefficients[1:].any() for series in self.noise_series)

    def noises(self, points: Array) -> Noises:
        Bw, sensor_noise = (series(points) for series in self.noise_series)
        return Noises(Bw.reshape(-1, *self.member.Bw.shape), np.abs(sensor_noise))

    def plant_at(self, point: Array) -> NonlinearPlant:
        """The plant that stands for every member, with the noises of this one."""
        plant, (Bw, sensor_noise) = copy.copy(self._plant), self.noises(point[None])
        plant._set(Bw=Bw[0], sensor_noise=sensor_noise[0])
        return plant
