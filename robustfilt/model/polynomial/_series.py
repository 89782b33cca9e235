"""One Chebyshev series for a smooth function on a box, which is cheap to evaluate at every step.

With s the coordinate of each parameter in [−1, 1], which is affine in it or in its logarithm::

    f(θ) = Σ_t coefficients[t] T_j₁(s₁) ⋯ T_j_p(s_p)        (j₁, …, j_p) = degrees[t]

Points are (count, p), `degrees` is (terms, p), and `coefficients` is (terms, entries). Unlike a
`Piecewise` it has no pieces, so a whole path is one product of matrices, and C needs one table.
Each parameter's scale and degree are read from how the coefficients decay along lines.

Source: Trefethen, *Approximation Theory and Approximation Practice*, 2013.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robustfilt._util import Array
from robustfilt.errors import TooLargeError
from robustfilt.model._range import Scale
from . import _chebyshev as chebyshev
from ._piecewise import Accuracy, NotSmooth

MAX_SAMPLES, MAX_NODES = 10_000, 256  # in all, and along one parameter
_LINE_SIZES = (6, 12, 20, 32, 64, 128, MAX_NODES)
_ROUGHEST = 1e-7  # a function's own round-off is accepted up to this relative size
_TESTS, _TEST_MARGIN = 24, 10
_NEGLIGIBLE = 0.01  # of the allowed error: a term below this is dropped
_Function = Callable[[Array], Array]


def _polynomials(s: Array, size: int) -> Array:
    """T_0, …, T_(size − 1) in rows, by their recurrence, which is quicker than the cosine."""
    T, twice = np.empty((size, len(s))), 2 * s
    T[0], T[1:2] = 1, s
    for j in range(2, size):
        np.multiply(twice, T[j - 1], out=T[j])
        T[j] -= T[j - 2]
    return T


def _nodes(size: int, axis: int) -> Array:
    """Gauss's points, shifted a little, and differently on each axis.

    So no parameter is at a round number, or equal to another. There a function may take a shortcut.
    """
    shift = 0.1 * (0.618034 * (axis + 1) % 1)
    return np.asarray(-np.cos(np.pi * (np.arange(size) + 0.5 + shift) / size))


def _coefficients(samples: Array, axis: int, of_axis: int) -> Array:
    """From the values at the `_nodes` of a parameter, along one axis of the array."""
    size = samples.shape[axis]
    inverse = np.linalg.inv(_polynomials(_nodes(size, of_axis), size).T)
    return np.moveaxis(np.tensordot(inverse, samples, axes=(1, axis)), 0, axis)


class Grid(NamedTuple):
    """Where a function is sampled: each parameter's scale, and its number of nodes."""

    scales: tuple[Scale, ...]
    sizes: tuple[int, ...]

    def points(self) -> Array:
        axes = enumerate(zip(self.scales, self.sizes, strict=True))
        return chebyshev.grid([scale.value(_nodes(size, i)) for i, (scale, size) in axes])


class Series(NamedTuple):
    """Its first term is the constant one."""

    grid: Grid
    degrees: Array
    coefficients: Array

    def coordinates(self, points: Array) -> Array:
        """s, for points inside the box. They may have more leading axes."""
        each = [scale.coordinate(points[..., i]) for i, scale in enumerate(self.grid.scales)]
        return np.stack(each, axis=-1)

    def terms(self, points: Array) -> Array:
        """The products of polynomials, as (count, terms)."""
        axes = zip(self.coordinates(points).T, self.grid.sizes, self.degrees.T, strict=True)
        if self.degrees.shape == (*self.grid.sizes, 1):  # one parameter, with every degree
            return _polynomials(*next(axes)[:2]).T
        first, *others = (_polynomials(s, size)[degree] for s, size, degree in axes)
        for factor in others:
            first *= factor
        return np.asarray(first.T)

    def __call__(self, points: Array) -> Array:
        return np.asarray(self.terms(points) @ self.coefficients)


def interpolant(grid: Grid, samples: Array) -> Series:
    """The series through the `samples` at a grid's points. A constant entry stays exact."""
    coefficients = samples.reshape(*grid.sizes, -1)
    for axis in range(len(grid.sizes)):
        coefficients = _coefficients(coefficients, axis, axis)
    is_constant = (samples == samples[0]).all(axis=0)
    coefficients = np.where(is_constant, 0.0, coefficients.reshape(samples.shape))
    coefficients[0, is_constant] = samples[0, is_constant]
    return Series(grid, np.argwhere(np.ones(grid.sizes)), coefficients)


def _allowed(accuracy: Accuracy, samples: Array) -> Array:
    """The error in each entry. One that stays below round-off is a zero that was computed."""
    is_zero = np.abs(samples).max(axis=0) < accuracy.round_off
    return np.where(
        is_zero, np.maximum(accuracy.round_off, accuracy.of(samples)), accuracy.of(samples)
    )


class _Axis(NamedTuple):
    """What one parameter needs."""

    size: int
    roughness: float
    """The function's own round-off over the allowed error, or 1 if that is less."""
    scale: Scale


def _resolve(
    fn: _Function, anchors: Array, axis: int, ends: Array, accuracy: Accuracy, most_nodes: int
) -> _Axis:
    """The scale and the size that resolve the function on the lines through `anchors`."""
    low, high = ends.tolist()
    tails = dict.fromkeys([Scale(low, high, False), Scale.of(low, high)], math.inf)
    for size in (size for size in _LINE_SIZES if size <= most_nodes):
        found = []
        for scale, earlier_tail in tails.items():
            lines = np.repeat(anchors[None], size, axis=0)
            lines[..., axis] = scale.value(_nodes(size, axis))[:, None]
            samples = np.array([[fn(point) for point in row] for row in lines])
            allowed = _allowed(accuracy, samples.reshape(-1, samples.shape[-1]))
            coefficients = _coefficients(samples, 0, axis)
            sizes = np.abs(coefficients).max(axis=1) / allowed
            # The nodes may have missed what an anchor shows.
            T = _polynomials(scale.coordinate(anchors[:, axis]), size)
            misses = np.einsum("ja,jae->ae", T, coefficients) - [fn(point) for point in anchors]
            last = np.vstack([sizes[-max(size // 6, 3) :], np.abs(misses) / allowed / _TEST_MARGIN])
            tail = tails[scale] = float(last.max())
            is_round_off = earlier_tail / 3 < tail < _ROUGHEST / accuracy.relative
            if tail <= 1 or is_round_off:
                roughness = 1.0 if tail <= 1 else 2 * tail
                needed = np.flatnonzero(sizes.max(axis=1) > roughness).max(initial=0)
                found.append(_Axis(int(needed) + 1, roughness, scale))
        if found:
            return min(found)
    raise NotSmooth(int(last.max(axis=0).argmax()), axis, anchors[0], jumps=False)


def trial_points(box: Array) -> Array:
    """Points all over the box, on both of each parameter's scales, and then near some corners."""
    rng, count = np.random.default_rng(0), _TESTS
    slots = rng.permuted(np.tile(np.arange(count), (len(box), 1)), axis=1).T
    inside = 2 * (slots + rng.random(slots.shape)) / count - 1
    corners = np.sign(inside[:3]) * (1 - 1e-9 * (1 + rng.random((3, len(box)))))
    s = np.vstack([inside, corners, -corners])
    points = np.column_stack([Scale.of(*ends).value(s[:, i]) for i, ends in enumerate(box)])
    points[:count:2] = chebyshev.stretched(inside[::2], *box.T)
    return points


def fitted_series(
    fn: _Function, box: Array, accuracy: Accuracy, most_nodes: int = MAX_NODES
) -> Series:
    """A series that matches `fn` at fresh points of the box, or else `NotSmooth`.

    A point that fails the test joins those through which the lines run.
    """
    seen: dict[bytes, Array] = {}

    def sample(point: Array) -> Array:
        if (key := point.tobytes()) not in seen:
            seen[key] = fn(point)
        return seen[key]

    tests = trial_points(box)
    wanted, anchors = np.array([sample(point) for point in tests]), tests[:2]
    for extra in (0, 0, 1, 3, 8):
        axes = [
            _resolve(sample, anchors, i, ends, accuracy, most_nodes) for i, ends in enumerate(box)
        ]
        grid = Grid(tuple(one.scale for one in axes), tuple(one.size + extra for one in axes))
        if (count := math.prod(grid.sizes)) > MAX_SAMPLES:
            raise TooLargeError(
                f"a polynomial in {len(box)} measured parameters needs {count} samples; the limit "
                f"is {MAX_SAMPLES}. Fix the parameters that matter least, or narrow the ranges."
            )
        samples = np.array([sample(point) for point in grid.points()])
        series, allowed = interpolant(grid, samples), _allowed(accuracy, samples)
        is_large = (np.abs(series.coefficients) > _NEGLIGIBLE * allowed).any(axis=1)
        kept = np.union1d(np.flatnonzero(is_large), [0])
        series = Series(grid, series.degrees[kept], series.coefficients[kept])
        misses = np.abs(series(tests) - wanted) / allowed
        place, entry = np.unravel_index(misses.argmax(), misses.shape)
        if misses[place, entry] <= _TEST_MARGIN * max(one.roughness for one in axes):
            return series
        anchors = np.vstack([tests[place], anchors])
    raise NotSmooth(int(entry), 0 if len(box) == 1 else None, tests[place], jumps=False)
