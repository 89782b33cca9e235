"""Polynomials on the box [−1, 1]ᵖ in the tensor Chebyshev basis.

Each is a sum of products::

    f(θ) = Σ c[j₁, …, j_p] T_j₁(θ₁) ⋯ T_j_p(θ_p)        T_j(θ) = cos(j arccos θ)

The first p axes of an array of coefficients c are the degrees, and the rest are a value's own.
Points are (count, p), and a box is (p, 2).

Source: Trefethen, *Approximation Theory and Approximation Practice*, 2013.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from robustfilt._util import Array
from robustfilt._util._checks import frozen


def _basis(points: Array, size: int) -> Array:
    """T_0, …, T_(size − 1) at each point."""
    return np.asarray(np.cos(np.arccos(np.clip(points, -1, 1))[..., None] * np.arange(size)))


@cache
def nodes(size: int, *, ends: bool = False) -> Array:
    """Gauss's points, or with `ends` Lobatto's, from low to high."""
    gaps = size - 1 if ends and size > 1 else size
    return frozen(np.sin(np.pi * (np.arange(size) - (size - 1) / 2) / gaps))


@cache
def _transform(size: int, ends: bool) -> Array:
    """The matrix from the values at `nodes` to the coefficients."""
    return frozen(np.linalg.inv(_basis(nodes(size, ends=ends), size)))


def grid(axes: Sequence[Array]) -> Array:
    """Every combination of one point from each axis, with the last axis running fastest."""
    return np.array(list(itertools.product(*axes)), float).reshape(-1 if axes else 1, len(axes))


def _along_axes(matrices: Sequence[Array], array: Array) -> Array:
    """The array with matrix i applied to its axis i."""
    for i, matrix in enumerate(matrices):
        before, after = array.shape[:i], array.shape[i + 1 :]
        array = matrix @ array.reshape(math.prod(before), array.shape[i], math.prod(after))
        array = array.reshape(*before, len(matrix), *after)
    return array


def interpolated(values: Array, dimension: int, *, ends: bool = False) -> Array:
    """The coefficients of the polynomial that has these values on the grid of `nodes`."""
    return _along_axes([_transform(size, ends) for size in values.shape[:dimension]], values)


def on_grid(coefficients: Array, axes: Sequence[Array]) -> Array:
    """The values at every combination of one point from each axis."""
    sizes = coefficients.shape
    return _along_axes(
        [_basis(axis, size) for axis, size in zip(axes, sizes, strict=False)], coefficients
    )


def at_points(coefficients: Array, points: Array) -> Array:
    """The values at points that stand in rows."""
    count, dimension = points.shape
    terms = np.ones((count, 1))
    for i in range(dimension):
        factor = _basis(points[:, i], coefficients.shape[i])
        terms = (terms[:, :, None] * factor[:, None]).reshape(count, -1)
    values: Array = terms @ coefficients.reshape(terms.shape[1], -1)
    return values.reshape(count, *coefficients.shape[dimension:])


def terms_at(degrees: Array, points: Array) -> Array:
    """The products T_j₁ ⋯ T_j_p, by (point, term), for degrees j that stand in rows."""
    terms = np.ones((len(points), len(degrees)))
    for degree, coordinates in zip(degrees.T, points.T, strict=True):
        terms *= _basis(coordinates, degree.max() + 1)[:, degree]
    return terms


def restriction(size: int, low: float, high: float) -> Array:
    """The matrix from a polynomial's coefficients to those of its part on [low, high]."""
    if (low, high) == (-1, 1):
        return np.eye(size)
    return np.triu(_transform(size, False) @ _basis(stretched(nodes(size), low, high), size))


def restricted(coefficients: Array, box: Array) -> Array:
    """The same polynomial on a smaller box, which has a row (low, high) for each axis."""
    pairs = zip(coefficients.shape, box, strict=False)
    return _along_axes([restriction(size, *ends) for size, ends in pairs], coefficients)


def stretched(points: Array, low: Array | float, high: Array | float) -> Array:
    """Points of [−1, 1] carried to [low, high], so that the ends are exact and never passed."""
    return np.asarray(np.clip((1 - points) / 2 * low + (1 + points) / 2 * high, low, high))
