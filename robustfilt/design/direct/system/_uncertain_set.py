"""The uncertain set as points: a polytope's weights, followed by a family's parameters."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from robustfilt._util import Array, FrozenMap
from robustfilt.design.core._task import Task
from robustfilt.model.network._network import ChannelLike
from robustfilt.model.plant._plant import Plant
from robustfilt.model.polynomial import _chebyshev as chebyshev
from robustfilt.model.uncertainty._box import describe_point
from robustfilt.model.uncertainty._family import Family, linear_member

_WIDE = 30  # a range whose ends differ by this factor is searched on a logarithmic scale
_MOST_DIRECTIONS = 12


class SearchLine(NamedTuple):
    """``point + t·direction`` stays in the set for t from `low` to `high`."""

    direction: Array
    low: float
    high: float


class UncertainSet:
    """Samples, distances and directions in the set of a task.

    Every point is a member of the set, so a norm found at one is a lower bound on the worst norm.
    """

    def __init__(self, task: Task) -> None:
        self.task, self.n_vertices = task, len(task.model.polytope)
        self.names = [
            name for name, (low, high) in task.model.searched_ranges.items() if low < high
        ]
        self.box = np.array([task.model.searched_ranges[name] for name in self.names]).reshape(
            -1, 2
        )
        self.dimension = self.n_vertices - 1 + len(self.names)
        low, high = np.abs(self.box).min(axis=1), np.abs(self.box).max(axis=1)
        self._wide = (self.box.prod(axis=1) > 0) & (high > _WIDE * low)

    @cached_property
    def centre(self) -> Array:
        return np.append(np.full(self.n_vertices, 1 / self.n_vertices), (self.box / 2).sum(axis=1))

    @cached_property
    def corners(self) -> Array:
        return all_pairs(np.eye(self.n_vertices), chebyshev.grid(list(self.box)))

    def random(self, count: int, seed: int = 0) -> Array:
        """Points inside, and for a polytope also near its edges and faces."""
        rng = np.random.default_rng(seed)
        weights = rng.dirichlet(np.ones(self.n_vertices), count)
        weights = weights ** rng.choice([1, 1, 4], (count, 1))
        strata = rng.permuted(np.tile(np.arange(count), (len(self.box), 1)), axis=1).T
        theta = self._parameters((strata + 0.5) / count)  # a Latin hypercube
        return np.hstack([weights / weights.sum(axis=1, keepdims=True), theta])

    def _parameters(self, fractions: Array) -> Array:
        """The parameters at these fractions of their ranges."""
        low, high = self.box.T
        even = chebyshev.stretched(2 * fractions - 1, low, high)
        ratio = np.where(self._wide, high, 1) / np.where(self._wide, low, 1)
        geometric = np.clip(low * ratio**fractions, low, high)
        return np.where(self._wide & (fractions < 1), geometric, even)

    def sample(self, count: int) -> tuple[Array, float]:
        """About `count` points, with the centre and every corner; and the distance between them."""
        side = max(round(count ** (1 / max(self.dimension, 1))), 2)
        fractions = np.linspace(0, 1, side)
        if self.n_vertices <= 2 and side > 2:
            weights = np.ones((1, 1))
            if self.n_vertices == 2:
                weights = np.column_stack([1 - fractions, fractions])
            theta = self._parameters(chebyshev.grid([fractions] * len(self.box)))
            inside = all_pairs(weights, theta)
        else:
            pairs = itertools.islice(itertools.combinations(self.corners, 2), count // 3)
            edges = [(a + b) / 2 for a, b in pairs]
            rest = max(count - len(edges) - len(self.corners), 2)
            inside = np.vstack([*edges, self.random(rest)])
        return self.distinct(np.vstack([self.centre, self.corners, inside])), 1 / (side - 1)

    def distinct(self, points: Array) -> Array:
        """The points without repeats, in their order."""
        keys = np.round(self._scaled(points), 9) + 0
        return np.asarray(points[np.sort(np.unique(keys, axis=0, return_index=True)[1])])

    def _scaled(self, points: Array) -> Array:
        """The points with each parameter as a fraction of its range."""
        theta, (low, high) = points[..., self.n_vertices :], self.box.T
        wide = np.log(np.where(self._wide, theta, 1) / np.where(self._wide, low, 1))
        span = np.log(np.where(self._wide, high, 2) / np.where(self._wide, low, 1))
        fractions = np.where(self._wide, wide / span, (theta - low) / (high - low))
        return np.concatenate([points[..., : self.n_vertices], fractions], axis=-1)

    def distance(self, one: Array, other: Array) -> Array:
        """The largest difference in any coordinate, as a fraction of its range."""
        return np.asarray(np.abs(self._scaled(one) - self._scaled(other)).max(axis=-1))

    def lines(self, point: Array) -> Iterator[SearchLine]:
        """The ways to move: toward each vertex, and along each parameter. A range is 1 long."""
        weights, units = point[: self.n_vertices], np.eye(len(point))
        heaviest = np.argsort(-weights, kind="stable")[:_MOST_DIRECTIONS]
        for k in heaviest[1:] if self.n_vertices == 2 else heaviest:  # two vertices share one line
            if (rest := 1 - weights[k]) > 1e-9:
                toward = units[k] - np.pad(weights, (0, len(self.box)))
                yield SearchLine(toward / rest, -weights[k], rest)
        for i, (low, high) in enumerate(self.box):
            theta = point[self.n_vertices + i]
            length = abs(theta * np.log(high / low)) if self._wide[i] else high - low
            direction = length * units[self.n_vertices + i]
            yield SearchLine(direction, (low - theta) / length, (high - theta) / length)

    def nearest(self, points: Array) -> Array:
        """The points, moved back into the set."""
        weights = np.maximum(points[..., : self.n_vertices], 0)
        theta = np.clip(points[..., self.n_vertices :], *self.box.T)
        return np.concatenate([weights / weights.sum(axis=-1, keepdims=True), theta], axis=-1)

    @cached_property
    def whole(self) -> UncertainSet:
        """The set with the ranges that only size the noise, where those were left out."""
        model = self.task.model.whole()
        return self if model is self.task.model else UncertainSet(replace(self.task, model=model))

    def in_whole(self, point: Array) -> Array:
        """The same point in the coordinates of `whole`."""
        named = self.named(point)
        return np.append(point[: self.n_vertices], [named[name] for name in self.whole.names])

    def named(self, point: Array) -> dict[str, float]:
        """Every parameter by name, the fixed ones too."""
        fixed = {name: low for name, (low, _) in self.task.model.searched_ranges.items()}
        return fixed | dict(zip(self.names, point[self.n_vertices :].tolist(), strict=True))

    def parameters(self, point: Array) -> Mapping[str, float] | Array:
        """A point as users know it."""
        weights = point[: self.n_vertices].copy()
        if not self.task.model.ranges:
            return weights
        blend = {"weights": weights} if self.n_vertices > 1 else {}
        return FrozenMap[str, Any](self.named(point) | blend)

    def describe(self, point: Array) -> str:
        """A point in words. It is empty for one known plant."""
        weights = np.round(point[: self.n_vertices], 4).tolist()
        parts = [f"the weights {weights}"] if self.n_vertices > 1 else []
        if self.names:
            named = self.named(point)
            parts.append(describe_point({name: named[name] for name in self.names}))
        return ", ".join(parts)

    def at_clause(self, point: Array) -> str:
        """The words " at <the point>" for a message, or nothing for one known plant."""
        return f" at {self.describe(point)}" if self.dimension else ""

    def _member(self, family: Family, point: Array) -> Any:
        return family.at(**{k: v for k, v in self.named(point).items() if k in family.ranges})

    def channel(self, point: Array) -> ChannelLike:
        """The user's own channel at a point."""
        channels = self.task.model.channels
        return self.task.model.network.given if channels is None else self._member(channels, point)

    def plant(self, point: Array) -> Plant:
        """The user's own plant at a point."""
        if (family := self.task.model.family) is not None:
            member: Plant = self._member(family, point)
            linear_member(member, self.describe(point))
            return member
        weights, polytope = point[: self.n_vertices], self.task.model.polytope
        return polytope.vertices[weights.argmax()] if weights.max() == 1 else polytope.at(weights)


def all_pairs(first: Array, second: Array) -> Array:
    """Each row of `first` beside each row of `second`."""
    return np.hstack([np.repeat(first, len(second), axis=0), np.tile(second, (len(first), 1))])
