"""A family's members at many points of its box.

A call of the family's function takes a hundred times as long as a simulated step. So for many
points, a polynomial in the parameters that move is fitted to about ten digits, and stands in for
it. This is not the polynomial of a proof, whose w is another: here a given w keeps its meaning.
Where no polynomial serves, the function is called at every point.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from robustfilt._util import Array
from robustfilt.errors import ModelError, TooLargeError
from robustfilt.estimators.kernels._pieces import spans
from robustfilt.model.nonlinear._plant import NonlinearPlant, traces_of
from robustfilt.model.plant._matrices import NOISE_KEYS, require_alike, require_same_point
from robustfilt.model.plant._plant import sectors_of
from robustfilt.model.polynomial._piecewise import Accuracy, NotSmooth, Piecewise, fitted
from robustfilt.model.uncertainty._box import describe_point
from robustfilt.model.uncertainty._family import Family
from robustfilt.model.uncertainty._surrogate import plain_matrices, split_like

_FEWEST_POINTS = 400  # a fit calls the function about half as often
_TOLERANCE = 1e-11
_CHECKS = 16  # points of the path itself, at which the polynomial is held against the function
_INSET = (1e-13, 2e-13)  # of the box, since a constant of exactly 0 or 1 changes a traced program
_TRACES = ("_dynamics", "_sensors", "_target")


class _NoPolynomial(Exception):
    """It would cost more than it saves, or the members' equations differ in their form."""


def _numbers_of(plant: Any) -> Mapping[Any, Array]:
    """The matrices that tell one member from another. A row's entries are of like size."""
    if not isinstance(plant, NonlinearPlant):
        return plain_matrices(plant)
    constants = {name: getattr(plant, name).constants[:, None] for name in _TRACES}
    return {"Bw": plant.Bw, "sensor_noise": plant.sensor_noise[:, None], **constants}


def _with_numbers(plant: NonlinearPlant, numbers: Mapping[Any, Array]) -> NonlinearPlant:
    """The inverse of `_numbers_of`. The copy shares the plant's machine code."""
    changed = copy.copy(plant)
    changed._set(Bw=numbers["Bw"], sensor_noise=numbers["sensor_noise"][:, 0])
    for name in _TRACES:
        traced = copy.copy(getattr(plant, name))
        vars(traced)["constants"] = np.ascontiguousarray(numbers[name][:, 0])
        changed._set(**{name: traced})
    return changed


def _form_of(plant: Any) -> Any:
    """What members must share, for their numbers to stand in the same places."""
    if isinstance(plant, NonlinearPlant):
        return plant.Bw.shape, [(one.program, len(one.constants)) for one in traces_of(plant)]
    return None  # `require_alike` has seen to it


def _entries_of(plant: Any) -> Array:
    return np.concatenate([M.ravel() for M in _numbers_of(plant).values()])


def _probed(plant: NonlinearPlant) -> Array:
    """Its noises and its functions' values at some points, which do not depend on its form."""
    values = [one.at(*one.probes)[0].ravel() for one in traces_of(plant)]
    return np.concatenate([(plant.Bw @ plant.Bw.T).ravel(), plant.sensor_noise, *values])


def _stands_for(plant: Any, like: Any, entries: Array, allowed: Array) -> bool:
    """Whether these entries, in the form of `like`, are the plant."""
    if _form_of(plant) == _form_of(like):
        return bool((np.abs(entries - _entries_of(plant)) <= allowed).all())
    shapes = _numbers_of(like)
    ours = _with_numbers(like, dict(zip(shapes, split_like(shapes.values(), entries), strict=True)))
    return bool(np.allclose(_probed(ours), _probed(plant), rtol=1e-8, atol=1e-10, equal_nan=True))


@dataclass(frozen=True, eq=False)
class Members:
    """Some plants of one shape."""

    plant: Callable[[int], Any]
    """Each by its number. Of a linear one, only the sectors are to be read."""
    tables: Mapping[Any, Array]
    """For linear plants, each of `plain_matrices` with a first axis for the members."""

    @classmethod
    def of(cls, plants: Sequence[Any]) -> Members:
        if isinstance(plants[0], NonlinearPlant):
            return cls(plants.__getitem__, {})
        each = [plain_matrices(one) for one in plants]
        return cls(plants.__getitem__, {k: np.array([one[k] for one in each]) for k in each[0]})


@dataclass(frozen=True, eq=False)
class MemberSource:
    """Gives the members at any of `points`, whose columns are the parameters `names`."""

    family: Family
    fixed: Mapping[str, float]
    names: Sequence[str]
    points: Array

    @cached_property
    def first(self) -> Any:
        """The member at the first of the points."""
        return self.family.at(**self.fixed, **self._named(self.points[0]))

    def _named(self, point: Array) -> dict[str, float]:
        return dict(zip(self.names, point.tolist(), strict=True))

    def exactly_at(self, point: Array) -> Any:
        plant = self.family.at(**self.fixed, **self._named(point))
        if not isinstance(plant, NonlinearPlant):
            names = [
                f"the plant at {describe_point(self._named(one))}"
                for one in (self.points[0], point)
            ]
            require_alike(self.first, plant, *names)
            require_same_point(self.first, plant, *names)
        return plant

    @cached_property
    def _fit(self) -> tuple[Any, Piecewise] | None:
        """A member whose form the others share, and the polynomial for their `_numbers_of`."""
        has_sectors = not isinstance(self.first, NonlinearPlant) and sectors_of(self.first)
        if not has_sectors and (distinct := len(np.unique(self.points, axis=0))) >= _FEWEST_POINTS:
            # The function may also fail at a corner of the box that the path never visits.
            with suppress(_NoPolynomial, NotSmooth, TooLargeError, ModelError):
                return self._fitted(most_calls=distinct * 2 // 3)
        return None

    def _fitted(self, most_calls: int) -> tuple[Any, Piecewise]:
        low, high = self.points.min(axis=0), self.points.max(axis=0)
        low, high = low + _INSET[0] * (high - low), high - _INSET[1] * (high - low)
        like, calls = self.exactly_at(low + 0.4871 * (high - low)), iter(range(most_calls))

        def entries(point: Array) -> Array:
            plant = self.exactly_at(point)
            if next(calls, None) is None or _form_of(plant) != _form_of(like):
                raise _NoPolynomial
            return _entries_of(plant)

        least = []
        for key, M in _numbers_of(like).items():
            fraction = 1.0 if key in NOISE_KEYS else 1e-3  # the entries of w are of one size
            least.append(np.repeat(fraction * np.abs(M).max(axis=1), M.shape[1]))
        sizes = np.concatenate(least)
        accuracy = Accuracy(_TOLERANCE, sizes, 1e-12 * sizes)
        polynomial = fitted(entries, np.column_stack([low, high]), accuracy)
        spread = np.linspace(0, len(self.points) - 1, _CHECKS).astype(int)
        some = self.points[[*spread, *self.points.argmin(axis=0), *self.points.argmax(axis=0)]]
        values = polynomial(some)
        for point, ours in zip(some, values, strict=True):
            if not _stands_for(self.exactly_at(point), like, ours, 100 * accuracy.of(values)):
                raise _NoPolynomial
        return like, polynomial

    def at(self, points: Array) -> Members:
        if self._fit is None:
            return Members.of([self.exactly_at(point) for point in points])
        like, polynomial = self._fit
        shapes, cost = _numbers_of(like), max(piece.size for piece in polynomial.pieces)
        values = np.vstack([polynomial(points[a:b]) for a, b in spans(0, len(points), cost)])
        tables = dict(zip(shapes, split_like(shapes.values(), values), strict=True))
        if not isinstance(like, NonlinearPlant):
            return Members(lambda _: like, tables)
        return Members(lambda i: _with_numbers(like, {k: M[i] for k, M in tables.items()}), {})
