"""Prove that a symmetric matrix polynomial is positive definite on the box [−1, 1]ᵖ.

On a box, each value is a convex combination of the coefficients in Bernstein's basis. So it is
enough that those are positive definite. Where they are not, the box is halved. Each box has its own
basis, in which the values are at least about I. Small terms of high degree are dropped there, and
the sum of their norms is taken off the diagonal, so that what is kept lies below the original.

Coefficients are (box, an axis for each degree, block, row, column).

Source: Garloff, Convergent bounds for the range of multivariate polynomials, 1986.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import comb

from robustfilt._util import Array
from robustfilt.design.core._proof import CheckFailed
from robustfilt.design.direct.system._linalg import T, symmetric_part
from robustfilt.model.polynomial import _chebyshev as chebyshev

_DROPPED = 2e-3  # from each axis of each box, of the least eigenvalue at its corners
_FLAT, _CAUTION = 0.4, 0.02
_ROUND_OFF = 1e-12  # of the sum of the coefficients' norms, in each change of box or basis
_HIGHEST_SIZE = 9  # past it, the change to Bernstein's basis would lose too many digits
_MOST_NUMBERS = 2e6  # in one batch of boxes
_MOST_WORK = 1.5e9  # numbers in all batches


class NotPositive(CheckFailed):
    """At `point`, the polynomial that lies below the original is not positive definite."""

    def __init__(self, point: Array) -> None:
        super().__init__("its inequality fails")
        self.point = point


class _Boxes(NamedTuple):
    coefficients: Array
    ends: Array
    """(box, axis, 2)."""


def _along(matrices: list[Array], coefficients: Array) -> Array:
    """Matrix i applied to the degrees in parameter i."""
    for i, matrix in enumerate(matrices, 1):
        shape = coefficients.shape
        flat = coefficients.reshape(math.prod(shape[:i]), shape[i], -1)
        coefficients = (matrix @ flat).reshape(*shape[:i], len(matrix), *shape[i + 1 :])
    return coefficients


@cache
def _to_bernstein(size: int) -> Array:
    x, j = (chebyshev.nodes(size, ends=True)[:, None] + 1) / 2, np.arange(size)
    values = chebyshev.on_grid(np.eye(size), [chebyshev.nodes(size, ends=True)])
    return np.linalg.solve(comb(size - 1, j) * x**j * (1 - x) ** (size - 1 - j), values)


def evening_basis(values: Array) -> Array:
    """A U for which every UᵀSU is at least I, for positive definite S along the axis −3."""
    U = np.linalg.cholesky(symmetric_part(np.linalg.inv(values).mean(axis=-3)))
    turned = T(U)[..., None, :, :] @ values @ U[..., None, :, :]
    return np.asarray(U / np.sqrt(np.linalg.eigvalsh(turned).min(axis=(-2, -1)))[..., None, None])


def _congruent(matrices: Array, U: Array) -> Array:
    """UᵀSU for each symmetric S of (box, term, block), in two large products."""
    turned = matrices.swapaxes(1, 2)
    shape = turned.shape
    for _ in range(2):
        turned = T((turned.reshape(*shape[:2], -1, shape[-1]) @ U).reshape(shape))
    return np.ascontiguousarray(turned.swapaxes(1, 2))


def _least_pivots(matrices: Array) -> Array:
    """For each, the least pivot of Cholesky's method, up to the first that is not positive.

    NumPy's own method says only whether all of the matrices are positive definite.
    """
    left = np.ascontiguousarray(np.moveaxis(matrices, (-2, -1), (0, 1)))
    least = np.full(left.shape[2:], np.inf)
    for k in range(len(left)):
        least = np.where(least > 0, np.minimum(least, left[k, k]), least)
        factors = left[k, k + 1 :] / np.where(least > 0, left[k, k], np.inf)
        for row, factor in enumerate(factors, k + 1):
            left[row, row:] -= factor * left[k, row:]
    return least


def _rescaled(boxes: _Boxes) -> Array:
    """The coefficients in each box's own basis. It raises where a corner is not positive."""
    C, sizes = boxes.coefficients, boxes.coefficients.shape[1:-3]
    axes = [chebyshev.nodes(min(size, 2), ends=True) for size in sizes]
    to_corners = [chebyshev.on_grid(np.eye(n), [x]) for n, x in zip(sizes, axes, strict=True)]
    corners = _along(to_corners, C).reshape(len(C), -1, *C.shape[-3:])
    eigenvalues = np.linalg.eigvalsh(corners)
    least = (eigenvalues[..., 0] - 1e-13 * eigenvalues[..., -1]).min(axis=-1)
    if not least.min() > 0:
        box, corner = np.unravel_index(least.argmin(), least.shape)
        raise NotPositive(chebyshev.stretched(chebyshev.grid(axes)[corner], *boxes.ends[box].T))
    U = evening_basis(corners.swapaxes(1, 2))
    flat = C.reshape(len(C), -1, *C.shape[-3:])
    turned = _congruent(flat, U)
    total = np.linalg.norm(np.abs(flat).sum(axis=1) @ np.abs(U), axis=(-2, -1))
    allowance = _ROUND_OFF * total * np.linalg.norm(U, axis=(-2, -1))
    turned[:, 0] -= allowance[..., None, None] * np.eye(C.shape[-1])
    return np.asarray(turned.reshape(C.shape))


def _shortened(C: Array) -> Array:
    """Polynomials of lower degree that lie below these."""
    norms, lost = np.sqrt(np.einsum("...ij,...ij->...", C, C)), 0.0
    # The corners say how much can be spared only where the polynomial does not bend far from them.
    bends = np.indices(C.shape[1:-3]).max(axis=0, initial=0) > 1
    allowed = _DROPPED * np.where(norms[:, bends].sum(axis=1) < _FLAT, 1, _CAUTION)[:, None]
    for axis in range(1, C.ndim - 3):
        by_degree = np.moveaxis(norms, axis, 1)
        sums = by_degree.reshape(*by_degree.shape[:2], -1, norms.shape[-1]).sum(axis=2)
        tails = (np.cumsum(sums[:, ::-1], axis=1) / allowed).max(axis=(0, 2))
        kept = (slice(None),) * axis + (slice(max(int((tails > 1).sum()), 1)),)
        C, norms = C[kept], norms[kept]
        lost = lost + sums[:, C.shape[axis] :].sum(axis=1)
    C = C.copy()
    C[(slice(None),) + (0,) * (C.ndim - 4)] -= np.multiply.outer(lost, np.eye(C.shape[-1]))
    return C


def _axes_to_halve(C: Array) -> Array:
    """For each box the axis to halve, or −1 if its Bernstein coefficients are positive definite."""
    sizes = C.shape[1:-3]
    if max(sizes, default=1) > _HIGHEST_SIZE:
        return np.full(len(C), np.argmax(sizes))
    matrices = _along([_to_bernstein(size) for size in sizes], C).reshape(len(C), -1, *C.shape[-2:])
    growth = math.prod(float(np.abs(_to_bernstein(size)).max()) for size in sizes)
    allowance = 1e-14 * growth * np.abs(C).reshape(len(C), -1).sum(axis=1)
    least = _least_pivots(matrices - allowance[:, None, None, None] * np.eye(C.shape[-1]))
    axes, degrees = np.full(len(C), -1), np.indices(sizes).reshape(len(sizes), -1)
    for k in np.flatnonzero(~(least.min(axis=1) > 0)):
        worst = int(least[k].argmin())
        v = np.linalg.eigh(matrices[k, worst])[1][:, 0]
        along_v = np.abs(C[k, ..., worst % C.shape[-3], :, :] @ v @ v)
        # What is affine along an axis is exact in Bernstein's basis, so only its bend counts.
        axes[k] = np.argmax(degrees * (degrees - 0.999) @ along_v.ravel())
    return axes


def _halves(boxes: _Boxes, axis: int) -> _Boxes:
    C, parts, ends = boxes.coefficients, [], np.concatenate([boxes.ends, boxes.ends])
    for low in (-1, 0):
        matrix = chebyshev.restriction(C.shape[1 + axis], low, low + 1)
        parts.append(np.moveaxis(np.tensordot(matrix, C, (1, 1 + axis)), 0, 1 + axis))
    ends[: len(C), axis, 1] = ends[len(C) :, axis, 0] = boxes.ends[:, axis].mean(axis=1)
    return _Boxes(np.concatenate(parts), ends)


def require_positive(coefficients: Array) -> None:
    """Raise `CheckFailed` unless it is proved. The coefficients have no axis for the box."""
    whole = np.tile([-1.0, 1.0], (1, coefficients.ndim - 3, 1))
    waiting, work = [_Boxes(symmetric_part(coefficients)[None], whole)], 0.0
    while waiting:
        boxes = waiting.pop()
        if (half := len(boxes.ends) // 2) and boxes.coefficients.size > _MOST_NUMBERS:
            waiting += [
                _Boxes(*(M[part] for M in boxes)) for part in (slice(half), slice(half, None))
            ]
            continue
        work += boxes.coefficients.size + 2e4
        if work > _MOST_WORK or not np.isfinite(boxes.coefficients).all():
            raise CheckFailed("its inequality is too near to failing for a proof")
        C = _shortened(_rescaled(boxes))
        axes = _axes_to_halve(C)
        for axis in np.unique(axes[axes >= 0]).tolist():
            waiting.append(_halves(_Boxes(C[axes == axis], boxes.ends[axes == axis]), axis))
