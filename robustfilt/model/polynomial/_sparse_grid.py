"""Interpolate on the part of a tensor grid that matters, since most mixed terms are negligible.

With the nodes x_0, x_1, … of each axis in Leja's order, Newton's form of the interpolant is::

    f(θ) ≈ Σ_k s_k h_k₁(θ₁) ⋯ h_k_p(θ_p)        h_j(θ) = Π_(i<j) (θ − x_i) / (x_j − x_i)

The surplus s_k depends only on the nodes at or below k on every axis. So the set of k can grow one
total degree at a time, and only past terms that are not negligible. Degrees are (terms, p), and
values are (terms, entries). Whoever calls this tests the result at fresh points.

Source: Chkifa, Cohen and Schwab, High-dimensional adaptive sparse polynomial interpolation and
applications to parametric PDEs, 2014.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from robustfilt._util import Array
from . import _chebyshev as chebyshev


class SparseSeries(NamedTuple):
    degrees: Array
    coefficients: Array
    """In the Chebyshev basis."""
    samples: Array


class _Axis(NamedTuple):
    nodes: Array
    to_surpluses: Array
    """From the values at the nodes. It is lower triangular."""
    to_chebyshev: Array
    """From the surpluses. It is upper triangular."""


@cache
def _axis(size: int) -> _Axis:
    """Lobatto's points, each as far as can be from those before it.

    The first is not the middle, where a factor with a symmetric range would hide its partner.
    """
    points, order = chebyshev.nodes(size, ends=True), [size - 1]
    while len(order) < size:
        order.append(int(np.abs(points[:, None] - points[order]).prod(axis=1).argmax()))
    nodes = points[order]
    h = np.cumprod(np.column_stack([np.ones(size), nodes[:, None] - nodes[:-1]]), axis=1)
    h = h / np.diag(h)
    to_chebyshev = chebyshev.interpolated(h[np.argsort(order)], 1, ends=True)
    return _Axis(nodes, solve_triangular(h, np.eye(size), lower=True), np.triu(to_chebyshev))


def _along_axes(matrices: Sequence[Array], degrees: Array, values: Array) -> Array:
    """Triangular matrix i applied along axis i. With each term, `degrees` has all lower ones."""
    place = {row: i for i, row in enumerate(map(tuple, degrees.tolist()))}
    for axis, matrix in enumerate(matrices):
        entries = [
            (i, place[other], matrix[row[axis], j])
            for row, i in place.items()
            for j in np.flatnonzero(matrix[row[axis]]).tolist()
            if (other := (*row[:axis], j, *row[axis + 1 :])) in place
        ]
        rows, columns, factors = zip(*entries, strict=True)
        values = sparse.csr_matrix((factors, (rows, columns)), (len(place),) * 2) @ values
    return values


def _next_degrees(large: Array, sizes: Sequence[int]) -> Array:
    """The terms of the next total degree whose lower neighbours are all among `large`."""
    raised = (large[:, None] + np.eye(len(sizes), dtype=int)).reshape(-1, len(sizes))
    degrees, neighbours = np.unique(raised, axis=0, return_counts=True)
    return np.asarray(degrees[(neighbours == (degrees > 0).sum(1)) & (degrees < sizes).all(1)])


def sparse_series(
    fn: Callable[[Array], Array], sizes: Sequence[int], negligible: Callable[[Array], Array]
) -> SparseSeries:
    """`fn` gives values at points of [−1, 1]ᵖ, and `negligible` each entry's least term."""
    axes = [_axis(size) for size in sizes]

    def sampled(degrees: Array) -> Array:
        return fn(np.column_stack([axis.nodes[j] for axis, j in zip(axes, degrees.T, strict=True)]))

    degrees = large = np.zeros((1, len(sizes)), int)
    samples = sampled(degrees)
    surpluses = np.zeros_like(samples)
    while len(large) and len(new := _next_degrees(large, sizes)):
        degrees, samples = np.vstack([degrees, new]), np.vstack([samples, sampled(new)])
        # Without the first sample, an entry that is constant stays exact.
        surpluses = _along_axes([a.to_surpluses for a in axes], degrees, samples - samples[0])
        matters = (np.abs(surpluses[-len(new) :]) > negligible(samples)).any(axis=1)
        large = new[matters | (new.sum(axis=1) == 1)]  # a function may be equal at both ends
    coefficients = _along_axes([axis.to_chebyshev for axis in axes], degrees, surpluses)
    coefficients[0] += samples[0]
    return SparseSeries(degrees, coefficients, samples)
