"""The parameters as a box [−1, 1]ᵖ, and the steps that they may take in it.

The measured parameters come first, then the others that have a rate, and then the constant ones.
The first two kinds are the *moving* axes. Points are (count, p).
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robustfilt._util import Array
from robustfilt.design.core._task import Task
from robustfilt.design.direct.system._uncertain_set import UncertainSet
from robustfilt.model._range import Scale, largest_step
from robustfilt.model.filter._scheduled import ScheduledFilter
from robustfilt.model.polynomial import _chebyshev as chebyshev

_SHORT = 0.04  # a step in s that is so short may leave the range, at little cost
_STRIPS = 4
_MOST_CORNERS = 16


class Steps(NamedTuple):
    """Bounds on the next s, piecewise linear in s, which cover every admissible step."""

    knots: Array
    lowest: Array
    highest: Array

    @classmethod
    def of(cls, scale: Scale, step: float) -> "Steps":
        """In a logarithm the lowest next s is concave and the highest convex, so chords do."""
        knots = np.linspace(-1, 1, 1 + (_STRIPS if step else 1))
        if not step:
            return cls(knots, knots, knots)
        if float(scale.coordinate(scale.low + step)) + 1 < _SHORT and (
            not scale.logarithmic or step < scale.low / 2
        ):
            values = scale.value(knots)
            return cls(knots, scale.coordinate(values - step), scale.coordinate(values + step))
        kinks = scale.coordinate(np.clip([scale.low + step, scale.high - step], *scale[:2]))
        kinks = kinks[np.abs(kinks) < 1 - 1e-12]
        apart = (np.abs(knots[:, None] - kinks) > 0.1).all(axis=1) | (np.abs(knots) == 1)
        knots = np.union1d(knots[apart], kinks)
        ends = (np.clip(scale.value(knots) + d, *scale[:2]) for d in (-step, step))
        return cls(knots, *map(scale.coordinate, ends))

    @property
    def longest(self) -> float:
        return float(max((self.highest - self.knots).max(), (self.knots - self.lowest).max()))

    @property
    def useful_degree(self) -> int:
        """A polynomial of a higher degree would change too much in one step to be of use."""
        return int(np.clip(1.4 / max(self.longest, 1e-3) ** 0.7, 2, 99))

    def after(self, s: Array, t: Array | float) -> Array:
        """The next s, from the lowest at t = −1 to the highest at t = 1."""
        low, high = (np.interp(s, self.knots, end) for end in (self.lowest, self.highest))
        return np.asarray((1 - t) / 2 * low + (1 + t) / 2 * high)


class MovingBox:
    """The coordinates of a task. A given filter's own scales are used for what it follows."""

    def __init__(self, task: Task) -> None:
        self.space, moving = UncertainSet(task), task.model.moving
        followed: dict[str, Scale] = {}
        if isinstance(task.gains, ScheduledFilter):
            followed = dict(zip(task.gains.measured, task.gains._scales, strict=True))
        measured = [name for name, one in moving.items() if one.measured]
        self.names = list(dict.fromkeys([*measured, *moving, *self.space.names]))
        self.n_measured, self.n_moving, self.dimension = len(measured), len(moving), len(self.names)
        self.scales = [Scale.of(*task.model.searched_ranges[name]) for name in self.names]
        for name, theirs in followed.items():
            i = self.names.index(name)
            self.scales[i] = self.scales[i]._replace(logarithmic=theirs.logarithmic)
        self.largest_steps = [
            largest_step(moving[name], task.model.plant.dt) for name in self.names[: len(moving)]
        ]
        self.steps = list(map(Steps.of, self.scales, self.largest_steps))
        self.stepping = [i for i, step in enumerate(self.largest_steps) if step]
        """The axes along which the parameter really moves."""

    def values(self, s: Array) -> Array:
        """The parameters at these coordinates, which may be just the first few."""
        columns = [scale.value(s[..., i]) for i, scale in enumerate(self.scales[: s.shape[-1]])]
        return np.stack(columns, axis=-1) if columns else s

    def describe(self, s: Array) -> str:
        return self.space.describe(self.points(s))

    def sample(self, count: int) -> Array:
        """About so many points, with the corners: a grid, or in many dimensions a random set."""
        side = max(round(count ** (1 / self.dimension)), 2)
        grid = chebyshev.grid([chebyshev.nodes(side, ends=True)] * self.dimension)
        rng = np.random.default_rng(0)
        inside = np.cos(np.pi * rng.random((count // 2 if side < 4 else 0, self.dimension)))
        return np.vstack([self.centre, rng.permutation(grid)[: 2 * count], inside])

    def points(self, s: Array) -> Array:
        """The same points as `UncertainSet` has them."""
        values = self.values(s)[..., [self.names.index(name) for name in self.space.names]]
        return np.concatenate([np.ones((*s.shape[:-1], 1)), values], axis=-1)

    def coordinates(self, points: Array) -> Array:
        """The inverse of `points`."""
        places = [1 + self.space.names.index(name) for name in self.names]
        each = [
            scale.coordinate(points[..., i]) for scale, i in zip(self.scales, places, strict=True)
        ]
        return np.asarray(np.clip(np.stack(each, axis=-1), -1, 1))

    @property
    def centre(self) -> Array:
        """The middle of each range, which in a logarithm is not s = 0."""
        return self.coordinates(self.space.centre)

    def constant_points(self, wanted: int | Sequence[int], most: int) -> Array:
        """A grid on the constant axes, with at most the `wanted` points along each.

        If even three along each are more than `most` in all, it gives corners and random points.
        """
        count = self.dimension - self.n_moving
        sides = np.array(np.broadcast_to(wanted, count))
        wishes = sides.copy()
        while sides.prod() > most and sides.max(initial=0) > 3:
            sides[np.argmax((sides > 3) * sides**2 / wishes)] -= 1
        if sides.prod() <= most:
            return chebyshev.grid([chebyshev.nodes(int(side), ends=True) for side in sides])
        rng = np.random.default_rng(0)
        corners = rng.permutation(chebyshev.grid([np.array([-1.0, 1.0])] * count))
        corners = corners[: max(most - 1, _MOST_CORNERS)]
        inside = np.cos(np.pi * rng.random((max(most - len(corners) - 1, 0), count)))
        return np.vstack([np.zeros(count), corners, inside])


def total_degrees(axes: int, degree: int) -> Array:
    """The degrees of each term up to a total, in rows, with the lowest totals first."""
    every = itertools.product(range(degree + 1), repeat=axes)
    kept = sorted((one for one in every if sum(one) <= degree), key=sum)
    return np.array(kept, int).reshape(len(kept), axes)
