"""The proof that a level holds on a whole cell. It owes nothing to how its numbers were found.

A cell is a box of parameters θ. On it P(θ) is a parameter-dependent Lyapunov function, τ is the
level, and Φ_i is the mean of η⁺ᵀ P η⁺ + eᵀe as a form in (η, w). In the cell's own coordinates::

    H∞:  E_i = Φ_i(P) + I + N_iᵀN_i − diag(P_i, τ I)
    H2:  E_i = Φ_ηη,i(P) + I − P_i,   and   tr Φ_ww,i + Σ_j π_ij h_j − h_i < τ

If every residual E_i has a norm below 1 on the cell, then Φ_i ≺ diag(P_i, τ I) there. Each
polynomial is bounded through its Chebyshev coefficients, never by samples. Coefficients have one
axis for each parameter, and then (i, η, η) for P, (i, w, s) for N, and (i,) for h.

Source for aliasing: Trefethen, Approximation Theory and Approximation Practice, 2013. The test on
E is our own; docs/direct.md gives the argument.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from robustfilt._util import Array
from robustfilt.design.core._proof import CheckFailed
from robustfilt.design.direct.system._error_systems import (
    ErrorSystems,
    JumpSystems,
    constant_term,
    series_on_grid,
)
from robustfilt.design.direct.system._linalg import triangular_inverse
from robustfilt.model.polynomial import _chebyshev as chebyshev
from robustfilt.model.polynomial._majorant import Majorant, coefficient_norms

_EPS = float(np.finfo(float).eps)
_TAIL = 0.1  # of the 1 that ‖E‖ may reach, for the degrees that the grid does not hold
_SCALAR_TAIL = 1e-7  # the same, of the level
_NEGLIGIBLE = 0.01  # an effect of round-off that is not worth a sharper bound
_NUMBERS_IN_A_SLAB = 1e6
_MOST_NUMBERS = 4e6  # in the boxes on which a scalar polynomial is still undecided
_DROPPED = 1e-5  # of the level: past that limit, such small terms are bounded and left out


@dataclass(frozen=True)
class Cell:
    """The certificate on one box of a patch."""

    patch: int
    box: Array
    """A row (low, high) for each axis of the patch."""
    level: float
    """The squared bound."""
    basis: Array
    noise: float
    """(η, w) is (basis η′, noise w′), and P and N act on η′ and w′."""
    P: Array
    """Coefficients, with one matrix for each state of the chain. So are N for H∞, and h for H2."""
    N: Array | None = None
    h: Array | None = None


class Unresolved(CheckFailed):
    """The residual E could not be bounded below 1."""

    def __init__(self, margin: float, excess: Array, round_off: float) -> None:
        super().__init__(f"its inequality fails, by {-margin:.2g} of its allowance")
        self.excess, self.round_off = excess, round_off
        """The size of E in degrees above P's, for each axis; and the allowance for round-off."""


class NotBelow(CheckFailed):
    """At `point` of the cell, the level is not met."""

    def __init__(self, point: Array) -> None:
        super().__init__("the mean square that it gives is not below its level")
        self.point = point
        """Where on the grid it is highest."""


def error_system_on(systems: JumpSystems, gains: Array, box: Array) -> ErrorSystems:
    """The coefficients of the error system on a box of its patch."""
    rows, weights = (chebyshev.restricted(M, box) for M in (systems.rows, systems.weights))
    return replace(systems, rows=rows, weights=weights).closed(gains, constant_term(systems))


def _form(batch: ErrorSystems, P: Array, columns: slice) -> Array:
    """Some rows and columns of Φ_i = Σ_t weights[i, t] (M_tᵀ P_t M_t + Z_tᵀ Z_t)."""
    M, Z = batch.step[..., columns], batch.error[..., columns]
    return batch.mean(M.swapaxes(-1, -2) @ batch.after(P) @ M + Z.swapaxes(-1, -2) @ Z)


def _residual(batch: ErrorSystems, P: Array, N: Array | None, level: float) -> Array:
    """E, where `level` is in the units of w′."""
    n = batch.size
    E = _form(batch, P, slice(n if N is None else None))
    E += np.eye(E.shape[-1])
    E[..., :n, :n] -= P
    if N is not None:
        E += N.swapaxes(-1, -2) @ N
        E[..., n:, n:] -= level * np.eye(batch.n_disturbances)
    return E


def _mean_square(batch: ErrorSystems, P: Array, h: Array) -> Array:
    """The left side of the scalar test. Its stationary mean is that of tr Φ_ww, whatever h is."""
    traces = np.einsum("...ii->...", _form(batch, P, slice(batch.size, None)))
    return np.asarray(traces + (batch.chain @ h[..., None])[..., 0] - h)


def _round_off(systems: JumpSystems, gains: Array, cell: Cell) -> Array:
    """How far round-off in restricting, closing and changing basis can move each entry."""
    dimension, n = len(cell.box), len(cell.basis)
    whole = np.abs(systems.rows).sum(axis=tuple(range(dimension)))
    sizes = np.abs(gains)
    sizes[:, n - systems.size :] *= -1  # closing subtracts ẑ
    closed = replace(systems, rows=whole).closed(sizes).rows
    closed[..., :n] = closed[..., :n] @ np.abs(cell.basis)
    closed[..., n:] *= cell.noise
    operations = _EPS * (4 + 2 * np.sqrt(n + sum(systems.rows.shape[:dimension])))
    closed[:, :n] = np.abs(triangular_inverse(cell.basis)) @ closed[:, :n]
    return np.asarray(operations * closed)


def _bounds(
    closed: ErrorSystems, storage: Array, columns: slice, errors: Array, dimension: int
) -> tuple[Majorant, float]:
    """A majorant of some rows and columns of Φ, and how far the errors of M and Z can move them."""
    M = Majorant.of(coefficient_norms(closed.step[..., columns], dimension))
    Z = Majorant.of(coefficient_norms(closed.error[..., columns], dimension))
    P = Majorant.of(coefficient_norms(storage, dimension))
    weights = Majorant.of(np.abs(closed.weights).sum(axis=-1).max(axis=-1))
    parts = np.split(errors[..., columns], [closed.size], axis=1)
    dM, dZ = (float(np.linalg.norm(part, 2, axis=(1, 2)).max()) for part in parts)
    PM = P.total * M.total
    if dM * PM > _NEGLIGIBLE:  # the product with M's constant term can be far smaller than that
        first = closed.step[(0,) * dimension][..., columns]
        rest = max(M.total - float(np.linalg.norm(first, 2, axis=(1, 2)).max()), 0.0)
        product = float(coefficient_norms(closed.after(storage) @ first, dimension).sum())
        PM = min(PM, product + P.total * (rest + _EPS * closed.size * M.total))
    moved = dM * (2 * PM + P.total * dM) + dZ * (2 * Z.total + dZ)
    return weights * (M * P * M + Z * Z), weights.total * moved


def cell_margin(systems: JumpSystems, gains: Array, cell: Cell) -> float:
    """1 less a bound on ‖E‖, which is positive; or `CheckFailed` if the cell proves nothing."""
    assert (cell.N is None) != (cell.h is None)
    dimension, n = len(cell.box), len(cell.basis)
    closed = error_system_on(systems, gains, cell.box).in_basis(cell.basis, cell.noise)
    errors, level = _round_off(systems, gains, cell), cell.level * cell.noise**2
    P = Majorant.of(coefficient_norms(cell.P, dimension))
    whole, moved = _bounds(closed, cell.P, slice(n if cell.N is None else None), errors, dimension)
    whole = whole + P
    if cell.N is not None:
        N = Majorant.of(coefficient_norms(cell.N, dimension))
        whole = whole + N * N
    if not whole.total + moved < 1 / _EPS:
        raise Unresolved(-np.inf, np.zeros(dimension), np.inf)
    sizes = whole.sizes(_TAIL)
    if cell.h is not None:
        traces, traces_moved = _bounds(closed, cell.P, slice(n, None), errors, dimension)
        h = Majorant.of(np.abs(cell.h).max(axis=-1))
        traces = traces * Majorant.of(np.full((1,) * dimension, closed.n_disturbances))
        traces = traces + Majorant.of(np.abs(closed.chain).sum(axis=-1).max(axis=-1)) * h + h
        sizes = list(map(max, sizes, traces.sizes(_SCALAR_TAIL * level)))
    E, squares = _on_grid(closed, cell, level, sizes)
    operations = _EPS * (closed.rows.shape[-1] + sum(sizes)) * np.sqrt(math.prod(sizes))
    round_off = moved + operations * (whole.total + 1 + (0.0 if cell.N is None else level))
    _interpolate_in_place(E, dimension)
    norms = _sharper_norms(E, dimension)
    margin = 1 - norms.sum() - whole.aliasing(sizes) - round_off  # since no T passes 1 on the box
    if not margin > 0:
        by_axis = zip(Majorant.of(norms).series, cell.P.shape[:dimension], strict=False)
        beyond = [series[size:].sum() for series, size in by_axis]
        raise Unresolved(margin, np.array(beyond), round_off)
    # P cannot turn singular while the inequality is strict, so one point shows that it is positive.
    least = np.linalg.eigvalsh(chebyshev.at_points(cell.P, np.zeros((1, dimension)))).min()
    if not least > operations * P.total:
        raise CheckFailed("its P is not positive definite")
    if cell.h is not None:
        unseen = traces.aliasing(sizes) + closed.n_disturbances * traces_moved
        unseen += operations * traces.total
        by_state = np.moveaxis(chebyshev.interpolated(squares, dimension), -1, 0)
        if not _stays_below(by_state, level - unseen):
            points = chebyshev.grid([chebyshev.nodes(size) for size in sizes])
            raise NotBelow(points[squares.max(axis=-1).argmax()])
    return float(margin)


def _slabs(sizes: Sequence[int], numbers: float) -> Iterator[tuple[slice, ...]]:
    """Parts of a grid that holds so many numbers, cut along its first axes until they are small."""
    cuts = []
    for size in sizes:
        parts = min(1 + int(numbers / _NUMBERS_IN_A_SLAB), size)
        cuts.append([slice(i[0], i[-1] + 1) for i in np.array_split(np.arange(size), parts)])
        numbers /= parts
    return itertools.product(*cuts)


def _on_grid(
    closed: ErrorSystems, cell: Cell, level: float, sizes: list[int]
) -> tuple[Array, Array]:
    """E, and for H2 the mean square, at Gauss's points. Slabs of the grid keep the memory small."""
    states, side = cell.P.shape[-3], closed.size if cell.N is None else closed.rows.shape[-1]
    E, squares = np.empty((*sizes, states, side, side)), np.zeros((*sizes, states))
    for slab in _slabs(sizes, math.prod(sizes) * math.prod(closed.rows.shape[-3:])):
        axes = [chebyshev.nodes(size)[part] for size, part in zip(sizes, slab, strict=True)]
        here, P = series_on_grid(closed, axes), chebyshev.on_grid(cell.P, axes)
        N, h = (None if M is None else chebyshev.on_grid(M, axes) for M in (cell.N, cell.h))
        E[slab] = _residual(here, P, N, level)
        if h is not None:
            squares[slab] = _mean_square(here, P, h)
    return E, squares


def _interpolate_in_place(values: Array, dimension: int) -> None:
    """`chebyshev.interpolated`, for a few of the entries at a time."""
    flat = values.reshape(*values.shape[:dimension], -1)
    step = max(int(flat.shape[-1] * 10 * _NUMBERS_IN_A_SLAB / flat.size), 1)
    for start in range(0, flat.shape[-1], step):
        part = flat[..., start : start + step]
        part[:] = chebyshev.interpolated(part, dimension)


def _sharper_norms(coefficients: Array, dimension: int) -> Array:
    """Like `coefficient_norms`, but closer to the largest singular value where it matters."""
    C = coefficients.reshape(-1, *coefficients.shape[dimension:])
    norms = np.sqrt(np.einsum("...ij,...ij->...", C, C))
    large = norms.max(axis=1) > 0.05 / len(C)
    # The Frobenius norm of C Cᵀ is closer to the square of the largest singular value.
    squares = C[large] @ C[large].swapaxes(-1, -2)
    norms[large] = np.einsum("...ij,...ij->...", squares, squares) ** 0.25
    return np.asarray(norms.max(axis=1).reshape(coefficients.shape[:dimension]))


def _shortened(polynomials: Array, allowed: float) -> Array:
    """Polynomials of lower degree that lie above these, by up to twice `allowed` for each axis."""
    for axis in range(1, polynomials.ndim):
        by_degree = np.moveaxis(np.abs(polynomials), axis, 1)
        sums = by_degree.reshape(*by_degree.shape[:2], -1).sum(axis=2)
        kept = max(int((np.cumsum(sums[:, ::-1], axis=1).max(axis=0) > allowed).sum()), 1)
        shorter = polynomials.take(range(kept), axis=axis)
        flat = shorter.reshape(len(shorter), -1)
        flat[:, 0] += sums[:, kept:].sum(axis=1)
        polynomials = flat.reshape(shorter.shape)
    return polynomials


def _stays_below(polynomials: Array, level: float) -> bool:
    """Whether scalar polynomials are below the level on the box, which is halved until it shows."""
    dimension = polynomials.ndim - 1
    for depth in range(12 * dimension + 1):
        flat = polynomials.reshape(len(polynomials), -1)
        undecided = ~(flat[:, 0] + np.abs(flat[:, 1:]).sum(axis=1) < level)
        if not undecided.any():
            return True
        polynomials = polynomials[undecided]
        if polynomials.size > _MOST_NUMBERS:
            polynomials = _shortened(polynomials, _DROPPED * level)
        if not (flat[:, 0] < level).all() or polynomials.size > _MOST_NUMBERS:
            break
        axis = 1 + depth % dimension
        halves = (chebyshev.restriction(polynomials.shape[axis], a, a + 1) for a in (-1, 0))
        parts = [np.moveaxis(np.tensordot(M, polynomials, (1, axis)), 0, axis) for M in halves]
        polynomials = np.concatenate(parts)
    return False


def require_cover(cells: Sequence[Cell], patches: int) -> None:
    """Boxes that lie in their patch, do not overlap, and have its volume, leave nothing out."""
    for patch in range(patches):
        boxes = np.array([cell.box for cell in cells if cell.patch == patch])
        if not len(boxes) or (np.abs(boxes) > 1).any() or (np.diff(boxes) <= 0).any():
            raise CheckFailed("its cells do not cover the uncertain set")
        low, high = boxes[..., 0], boxes[..., 1]
        overlaps = sum(((low < box[:, 1]) & (box[:, 0] < high)).all(axis=1).sum() for box in boxes)
        volumes = (math.prod((Fraction(b) - Fraction(a)) / 2 for a, b in box) for box in boxes)
        if overlaps > len(boxes) or sum(volumes) != 1:
            raise CheckFailed("its cells do not cover the uncertain set")
