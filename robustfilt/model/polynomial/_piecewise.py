"""Fit a smooth function on a box by Chebyshev polynomials, in pieces where one will not do.

Each entry of f is interpolated on a tensor grid, until at fresh test points θ::

    |f(θ) − polynomial(θ)| ≤ 30 · relative · max(largest |f| on the piece, least_size)

The box is (p, 2), points are (count, p), and a piece's coefficients are (degree₁ + 1, …, degree_p +
1, entries). A parameter's degree is read from how the coefficients decay along a few lines parallel
to its axis, and its range is split where they decay too slowly. In many parameters, only the part
of the grid that matters is sampled: see `_sparse_grid`.

This is our own procedure: see "Polytopes and families" in docs/direct.md.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from robustfilt._util import Array
from robustfilt.errors import ModelError, TooLargeError
from . import _chebyshev as chebyshev
from ._sparse_grid import sparse_series

MAX_SAMPLES = 30_000
_MAX_NUMBERS = 5e7
_MAX_DENSE = 1e8
_FEWER = (
    "Fix the parameters that matter least, or narrow the ranges. rf.worst_case needs no "
    "polynomial, and gives a search."
)
_FULL_GRID_PARAMETERS, _FULL_GRID_SAMPLES = 4, 1000  # past both, a sparse grid is far quicker
_TESTS = 96
_TEST_MARGIN = 30  # the error at a point is a sum over many coefficients that were left out
_NEGLIGIBLE = 0.3  # of the allowed error: a sparse grid stops growing at such a term
_ROUNDS = 8
_LINE_SIZES = (17, 33)  # the nodes on a line: first few, and then more
_NARROWEST = 1e-4  # what a piece this narrow cannot resolve is not smooth
_SPLIT = 0.4871  # off the middle, so that a kink at a round number falls inside a piece


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A vector of polynomials on each cell of a grid of boxes."""

    breaks: tuple[Array, ...]
    """For each parameter, the ends of its intervals."""
    pieces: tuple[Array, ...]
    """The coefficients on each box, with the last parameter running fastest."""
    degrees: tuple[Array, ...] = ()
    """With these, a piece is (terms, entries), and its degrees are (terms, p), with zeros first."""

    def __post_init__(self) -> None:
        axes = 1 if self.degrees else len(self.breaks)
        rising = all(b.ndim == 1 and len(b) > 1 and (np.diff(b) > 0).all() for b in self.breaks)
        shapes = {(piece.ndim - 1, piece.shape[-1], piece.size > 0) for piece in self.pieces}
        if not rising or len(self.pieces) != math.prod(len(b) - 1 for b in self.breaks):
            raise ModelError("the pieces of a polynomial do not match its intervals.")
        if shapes != {(axes, self.pieces[0].shape[-1], True)}:
            raise ModelError("the pieces of a polynomial have different shapes.")
        wanted = [(len(piece), len(self.breaks)) for piece in self.pieces]
        whole = all(((d >= 0) & (d < MAX_SAMPLES) & (d % 1 == 0)).all() for d in self.degrees)
        if self.degrees and not (whole and [d.shape for d in self.degrees] == wanted):
            raise ModelError("the degrees of a polynomial do not match its terms.")
        if any(d[0].any() or not d[1:].any(axis=1).all() for d in self.degrees):
            raise ModelError("a polynomial must have one constant term, and that first.")
        object.__setattr__(self, "degrees", tuple(d.astype(int) for d in self.degrees))

    @property
    def boxes(self) -> list[Array]:
        return _boxes(self.breaks)

    def __call__(self, points: Array) -> Array:
        """The values at points that stand in rows."""
        index, local = np.zeros(len(points), int), np.empty_like(points)
        for i, ends in enumerate(self.breaks):
            k = np.searchsorted(ends[1:-1], points[:, i])
            local[:, i] = 2 * (points[:, i] - ends[k]) / (ends[k + 1] - ends[k]) - 1
            index = index * (len(ends) - 1) + k
        values = np.empty((len(points), self.pieces[0].shape[-1]))
        for k in set(index.tolist()):
            if self.degrees:
                terms = chebyshev.terms_at(self.degrees[k], local[index == k])
                values[index == k] = terms @ self.pieces[k]
            else:
                values[index == k] = chebyshev.at_points(self.pieces[k], local[index == k])
        return values

    def dense(self) -> Piecewise:
        """The same polynomials, with an axis for each parameter's degree."""
        if not self.degrees:
            return self
        shapes = [(d.max(axis=0) + 1).tolist() for d in self.degrees]
        entries = self.pieces[0].shape[-1]
        if (numbers := entries * sum(map(math.prod, shapes))) > _MAX_DENSE:
            raise TooLargeError(
                f"a proof in {len(self.breaks)} parameters needs a polynomial of {numbers:.3g} "
                f"numbers; the limit is {_MAX_DENSE:.3g}. {_FEWER}"
            )
        pieces = [np.zeros((*shape, entries)) for shape in shapes]
        for piece, degrees, terms in zip(pieces, self.degrees, self.pieces, strict=True):
            np.add.at(piece, tuple(degrees.T), terms)
        return Piecewise(self.breaks, tuple(pieces))

    def at_ends(self, sides: Mapping[int, int]) -> Piecewise:
        """The polynomials on a face of the box. `sides` has −1 or 1 for each axis that is fixed."""
        fixed, signs = list(sides), np.array(list(sides.values()))
        grid = np.arange(len(self.pieces)).reshape([len(ends) - 1 for ends in self.breaks])
        on_face = tuple({-1: 0, 1: -1}.get(sides.get(i, 0), slice(None)) for i in range(grid.ndim))
        pieces, kept = [], []
        for k in np.ravel(grid[on_face]):
            terms = self.pieces[k].reshape(-1, self.pieces[k].shape[-1])
            every = np.argwhere(np.ones(self.pieces[k].shape[:-1]))
            degrees = self.degrees[k] if self.degrees else every
            left, place = np.unique(np.delete(degrees, fixed, 1), axis=0, return_inverse=True)
            pieces.append(np.zeros((len(left), terms.shape[1])))
            factors = (signs ** degrees[:, fixed]).prod(axis=1, keepdims=True)
            np.add.at(pieces[-1], place.ravel(), factors * terms)
            kept.append(left)
        breaks = tuple(ends for i, ends in enumerate(self.breaks) if i not in sides)
        if not breaks:
            return Piecewise((), (pieces[0][0],))
        return Piecewise(breaks, tuple(pieces), tuple(kept))


def _boxes(breaks: tuple[Array, ...]) -> list[Array]:
    cells = itertools.product(*map(itertools.pairwise, breaks))
    return [np.array(box).reshape(-1, 2) for box in cells]


class NotSmooth(Exception):
    """An entry of the function is not smooth at a point. The caller has the names to say so."""

    def __init__(self, entry: int, axis: int | None, point: Array, jumps: bool) -> None:
        self.entry, self.axis, self.point, self.jumps = entry, axis, point, jumps


class Accuracy(NamedTuple):
    """An entry is fitted to `relative` times the larger of its own size and its `least_size`."""

    relative: float
    least_size: Array
    round_off: Array
    """An entry that stays below this, and has no pattern, is a zero that was computed."""

    def of(self, samples: Array) -> Array:
        """The error that is allowed in each entry, given samples of the function."""
        own = np.abs(samples).reshape(-1, samples.shape[-1]).max(axis=0)
        return np.asarray(self.relative * np.maximum(np.maximum(own, self.least_size), 1e-290))


class _Interval(NamedTuple):
    """One piece of a parameter's range: its upper end, and the degree that it needs."""

    high: float
    degree: int


class _Fitter:
    """Samples the function, once at each point, and chooses the pieces and their degrees."""

    def __init__(self, fn: Callable[[Array], Array], box: Array, accuracy: Accuracy) -> None:
        self._fn, self._box, self._accuracy = fn, box, accuracy
        self._seen: dict[bytes, Array] = {}

    def values(self, points: Array) -> Array:
        for point in points:
            if point.tobytes() not in self._seen:
                self._require_within_limit(len(self._seen) + 1)
                self._seen[point.tobytes()] = self._fn(point)
        return np.array([self._seen[point.tobytes()] for point in points])

    @property
    def _most_samples(self) -> int:
        return int(min(MAX_SAMPLES, _MAX_NUMBERS // len(self._accuracy.least_size)))

    def _require_within_limit(self, samples: int) -> None:
        if samples > self._most_samples:
            raise TooLargeError(
                f"fitting a polynomial in {len(self._box)} parameters needs {samples} samples or "
                f"more; the limit at this size is {self._most_samples}. {_FEWER}"
            )

    def intervals(self, axis: int, anchors: Array, low: float, high: float) -> list[_Interval]:
        """Pieces of [low, high] that resolve the function on the lines through `anchors`."""
        degree = 0
        for anchor in anchors:
            for size in _LINE_SIZES:
                found, entry, line = self._degree(axis, anchor, low, high, size)
                if found < size - 3:
                    break
            else:
                scale = float(np.ptp(self._box[axis]))
                if self._box[axis].prod() > 0:  # a range of one sign may span decades
                    scale = min(scale, max(abs(low), abs(high)))
                if high - low < _NARROWEST * scale:
                    steps = np.abs(np.diff(self.values(line)[:, entry]))
                    jumps = steps.max() > 0.4 * steps.sum()
                    point = line[size // 2]
                    point[axis] = round(point[axis], -math.ceil(math.log10(high - low)))
                    raise NotSmooth(entry, axis, point, jumps)
                middle = low + _SPLIT * (high - low)
                below = self.intervals(axis, anchors, low, middle)
                return below + self.intervals(axis, anchors, middle, high)
            degree = max(degree, found)
        return [_Interval(high, degree)]

    def _degree(
        self, axis: int, anchor: Array, low: float, high: float, size: int
    ) -> tuple[int, int, Array]:
        """The degree that one line needs, the entry that is resolved least, and the line."""
        line = np.tile(anchor, (size, 1))
        line[:, axis] = chebyshev.stretched(chebyshev.nodes(size, ends=True), low, high)
        samples = self.values(line)
        coefficients = chebyshev.interpolated(samples, 1, ends=True)
        own, tail = np.abs(samples).max(axis=0), np.abs(coefficients[-4:]).max(axis=0)
        noise = (own < self._accuracy.round_off) & (tail > 1e-3 * own) & (size > _LINE_SIZES[0])
        if noise.any():
            raised = np.where(noise, 10 * own / self._accuracy.relative, 0.0)
            least_size = np.maximum(self._accuracy.least_size, raised)
            self._accuracy = self._accuracy._replace(least_size=least_size)
        allowed = self._accuracy.of(samples)
        if low <= anchor[axis] <= high:  # the nodes may have missed what the anchor shows
            local = np.array([[2 * (anchor[axis] - low) / (high - low) - 1]])
            miss = np.abs(chebyshev.at_points(coefficients, local) - self.values(anchor[None]))
            if (miss > _TEST_MARGIN / 3 * allowed).any():
                return size, int((miss / allowed).argmax()), line
        needed = np.flatnonzero((np.abs(coefficients) > allowed).any(axis=1))
        return int(needed.max(initial=0)), int((tail / allowed).argmax()), line

    def fit(self, axes: list[list[_Interval]], extra_degree: int) -> tuple[Piecewise, list[Array]]:
        """The interpolant, and each piece's allowed error."""
        starts = zip(self._box[:, 0], axes, strict=True)
        breaks = tuple(np.array([low, *(one.high for one in axis)]) for low, axis in starts)
        sizes = [[one.degree + 1 + extra_degree for one in axis] for axis in axes]
        samples_needed = math.prod(map(sum, sizes))
        many = len(sizes) > _FULL_GRID_PARAMETERS and samples_needed > _FULL_GRID_SAMPLES
        if many or samples_needed > self._most_samples:
            return self._fit_sparsely(breaks, sizes, extra_degree)
        pieces, errors = [], []
        for box, shape in zip(_boxes(breaks), itertools.product(*sizes), strict=True):
            points = chebyshev.grid([chebyshev.nodes(size, ends=True) for size in shape])
            samples = self.values(chebyshev.stretched(points, *box.T)).reshape(*shape, -1)
            piece = chebyshev.interpolated(samples, len(shape), ends=True)
            errors.append(self._accuracy.of(samples))
            # Constants stay exact, so that zeros, and sensors that are equal, remain so.
            flat, first = samples.reshape(len(points), -1), (0,) * len(shape)
            constant = (flat == flat[0]).all(axis=0)
            piece = np.where(constant, 0.0, piece)
            piece[(np.abs(piece) < 0.01 * errors[-1]).all(axis=-1)] = 0
            piece[first] = np.where(constant, flat[0], piece[first])
            pieces.append(piece)
        return Piecewise(breaks, tuple(pieces)), errors

    def _fit_sparsely(
        self, breaks: tuple[Array, ...], sizes: list[list[int]], retries: int
    ) -> tuple[Piecewise, list[Array]]:
        """The same from a part of each grid, which grows with each of the `retries`."""
        fraction, pieces, degrees, errors = _NEGLIGIBLE ** (1 + retries), [], [], []

        def sample(box: Array, local: Array) -> Array:
            points = chebyshev.stretched(local, *box.T)
            self._require_within_limit(len(self._seen.keys() | {p.tobytes() for p in points}))
            return self.values(points)

        for box, shape in zip(_boxes(breaks), itertools.product(*sizes), strict=True):
            found = sparse_series(
                partial(sample, box), shape, lambda values: fraction * self._accuracy.of(values)
            )
            errors.append(self._accuracy.of(found.samples))
            large = (np.abs(found.coefficients) >= 0.01 * errors[-1]).any(axis=1)
            kept = np.union1d(np.flatnonzero(large), [0])
            pieces.append(found.coefficients[kept])
            degrees.append(found.degrees[kept])
        return Piecewise(breaks, tuple(pieces), tuple(degrees)), errors


def trial_points(box: Array, seed: int) -> Array:
    """A Latin hypercube, so that no stretch of any parameter goes unseen, and some corners."""
    rng, dimension = np.random.default_rng(seed), len(box)
    slots = rng.permuted(np.tile(np.arange(_TESTS), (dimension, 1)), axis=1).T
    inside = 2 * (slots + rng.random(slots.shape)) / _TESTS - 1
    return chebyshev.stretched(np.vstack([inside, np.sign(inside[:16])]), *box.T)


def fitted(fn: Callable[[Array], Array], box: Array, accuracy: Accuracy) -> Piecewise:
    """Polynomials that match `fn` at fresh random points of the box, or else `NotSmooth`.

    Lines through a few points find each parameter's intervals and degrees. A point that fails the
    test joins them.
    """
    fitter, extra_degree = _Fitter(fn, box, accuracy), 0
    anchors, tried = box.T, None
    for attempt in range(_ROUNDS):
        axes = [fitter.intervals(i, anchors, *ends) for i, ends in enumerate(box)]
        if axes == tried:  # the new anchor changed nothing, so raise every degree
            extra_degree += 1
        polynomial, errors = fitter.fit(axes, extra_degree)
        tried = axes
        points = np.vstack([anchors, trial_points(box, attempt)])
        misses = np.abs(polynomial(points) - fitter.values(points))
        for inner, allowed in zip(polynomial.boxes, errors, strict=True):
            inside = ((inner[:, 0] <= points) & (points <= inner[:, 1])).all(axis=1)
            misses[inside] /= allowed
        place, entry = np.unravel_index(misses.argmax(), misses.shape)
        if misses[place, entry] <= _TEST_MARGIN:
            return polynomial
        anchors = np.vstack([points[place], anchors])
    raise NotSmooth(int(entry), None, points[place], jumps=False)
