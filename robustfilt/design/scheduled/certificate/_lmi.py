"""The inequalities of `_inequality` at a grid of steps, as LMIs in a correction to P, h and g.

The grid is a list of steps (s, s′) of the moving parameters, times a list of values of the constant
ones. Each unknown is a *local* one, which is an entry of P_i, or h_i, or g, times a polynomial in
the moving parameters and one in the constant ones. Both lists of polynomials are in order of their
total degree.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from robustfilt._util import Array
from robustfilt.design.direct.system._error_systems import ErrorSystems
from robustfilt.design.direct.system._linalg import T, symmetric_part
from robustfilt.design.direct.system._uncertain_set import all_pairs
from robustfilt.model.polynomial import _chebyshev as chebyshev
from ._inequality import Lyapunov
from ._interior_point import Blocks, minimise

_NUMBERS_AT_ONCE = 1e7
_NO_CHANGE = 1e-7


@cache
def _triangle(n: int) -> tuple[Array, Array, Array]:
    """The entries of an upper triangle, and the factors that make it as long as its matrix."""
    rows, columns = np.triu_indices(n)
    return rows, columns, np.where(rows == columns, 1.0, np.sqrt(2))


def _packed(M: Array) -> Array:
    rows, columns, factors = _triangle(M.shape[-1])
    return np.asarray(M[..., rows, columns] * factors)


def _unpacked(entries: Array, n: int) -> Array:
    (rows, columns, factors), M = _triangle(n), np.empty((*entries.shape[:-1], n, n))
    M[..., rows, columns] = M[..., columns, rows] = entries / factors
    return M


def _congruence(R: Array) -> Array:
    """The matrix K with ``packed(RᵀPR) = packed(P) K``."""
    (a, b, of_rows), (c, d, of_columns) = _triangle(R.shape[-2]), _triangle(R.shape[-1])
    left, right = R[..., c] * of_columns, R[..., d]
    K = left[..., a, :] * right[..., b, :]
    K += left[..., b, :] * right[..., a, :]
    K *= of_rows[:, None] / 2
    return np.asarray(K)


def terms_at(degrees: Array, points: Array) -> Array:
    """Products of Chebyshev polynomials, by (point, term). The points may be outside the box."""
    terms = np.ones((len(points), len(degrees)))
    for degree, coordinates in zip(degrees.T, points.T, strict=True):
        terms *= chebvander(coordinates, degree.max())[:, degree]
    return terms


class Unknowns(NamedTuple):
    """The degrees of the polynomials, in rows."""

    moving: Array
    constant: Array
    counts: list[int]
    """For each constant polynomial, how many of the first moving ones it is multiplied by."""
    in_g: Array
    """Which of the moving ones g has."""


class Samples(NamedTuple):
    """Where the LMIs are imposed."""

    here: Array
    after: Array
    constants: Array

    def points(self, moving: Array) -> Array:
        """The points of the box, by (constant values, step), in rows."""
        pairs = all_pairs(self.constants, moving)
        return np.roll(pairs, -self.constants.shape[1], axis=1)


class SampledLmis:
    """Every array has the axes (constant values, step) first.

    `metric` is a basis of η, or for H∞ of (η, w), at each step. In it, the matrix must exceed
    ``margin · I``. The scalar is in units of `sizes`.
    """

    def __init__(
        self,
        closed: ErrorSystems,
        samples: Samples,
        unknowns: Unknowns,
        base: Lyapunov,
        metric: Array,
        sizes: Array,
        margin: float,
    ) -> None:
        grid = len(samples.constants), len(samples.here)
        rows, weights = (M.reshape(*grid, *M.shape[1:]) for M in (closed.rows, closed.weights))
        self.batch = replace(closed, rows=rows, weights=weights)
        self.unknowns, self._base, self._margin = unknowns, base, margin
        self.metric, self.sizes, self.states = metric, sizes, weights.shape[-2]
        self.n, self.is_h2 = closed.size, base.h is not None
        self.entries = self.n * (self.n + 1) // 2
        self.n_local = self.states * (self.entries + self.is_h2) + 1
        here, after = (terms_at(unknowns.moving, s) for s in (samples.here, samples.after))
        self.moving_terms = np.stack([here, after - here], axis=1)
        """(step, the value or its change in the step, term)."""
        self.constant_terms = terms_at(unknowns.constant, samples.constants)
        self.is_free = self._free()
        """(constant term, moving term, local unknown)."""
        self.constant = self._at_base(samples)

    def _free(self) -> Array:
        unknowns = self.unknowns
        used = np.arange(len(unknowns.moving)) < np.array(unknowns.counts)[:, None]
        free = np.repeat(used[..., None], self.n_local, axis=2)
        free[..., -1] = False
        free[0, :, -1] = unknowns.in_g
        if self.is_h2:  # only the changes of h count
            free[:, np.abs(self.moving_terms[:, 1]).max(axis=0) < _NO_CHANGE, -2] = False
        return free

    def _at_base(self, samples: Samples) -> Blocks:
        batch, n, side = self.batch, self.n, self.metric.shape[-1]

        def at(coefficients: Array, moving: Array) -> Array:
            m, p = moving.shape[1], moving.shape[1] + samples.constants.shape[1]
            terms = terms_at(np.argwhere(np.ones(coefficients.shape[:m])), moving)
            values = terms @ coefficients.reshape(terms.shape[1], -1)
            values = values.reshape(len(moving), *coefficients.shape[m:])
            return chebyshev.at_points(np.moveaxis(values, 0, p - m), samples.constants)

        after = at(self._base.P, samples.after)
        spent = batch.error_form + batch.storage_form(after)
        S = -spent[..., :side, :side]
        S[..., :n, :n] += at(self._base.P, samples.here)
        U = self.metric[:, None]
        blocks = [symmetric_part(T(U) @ S @ U) - self._margin * np.eye(side)]
        if self._base.h is not None:
            h, later = (at(self._base.h, s)[..., None] for s in (samples.here, samples.after))
            traces = np.einsum("...ii->...", spent[..., n:, n:])[..., None]
            scalar = (h - traces - batch.chain @ later) / self.sizes[:, None, None]
            blocks.append(scalar[..., None] - self._margin)
        return blocks

    def solve(self, costs: Array, accuracy: float, start: float) -> list[tuple[float, Lyapunov]]:
        """Solutions with their costs, the least first. A cost is g times the steps' `costs`."""
        by_unknown = np.zeros(self.is_free.shape)
        by_unknown[0, :, -1] = costs @ self.moving_terms[:, 0]
        c, shapes = by_unknown[self.is_free], [block.shape[:-1] for block in self.constant]
        found = minimise(
            c, shapes, lambda U: _ScaledLmis(self, U), accuracy, self._margin / 20, start
        )
        return [(float(c @ x), self._corrected(x)) for x in sorted(found, key=lambda x: c @ x)]

    def local(self, x: Array) -> Array:
        """The unknowns by (constant term, moving term, local unknown)."""
        found = np.zeros(self.is_free.shape)
        found[self.is_free] = x
        return found

    def _corrected(self, x: Array) -> Lyapunov:
        degrees = all_pairs(self.unknowns.moving, self.unknowns.constant)
        local, base = self.local(x).swapaxes(0, 1).reshape(len(degrees), -1), self._base

        def added(series: Array, terms: Array) -> Array:
            used, p = terms.reshape(len(terms), -1).any(axis=1), degrees.shape[1]
            more = np.maximum(degrees[used].max(axis=0, initial=0) + 1 - series.shape[:p], 0)
            series = np.pad(series, [(0, one) for one in more] + [(0, 0)] * (series.ndim - p))
            series[tuple(degrees[used].T)] += terms[used]
            return series

        packed = local[:, : self.states * self.entries].reshape(len(local), self.states, -1)
        h = None if base.h is None else added(base.h, local[:, -1 - self.states : -1])
        return Lyapunov(
            base.basis, added(base.P, _unpacked(packed, self.n)), h, added(base.g, local[:, -1])
        )


class _ScaledLmis:
    """`K` leads from the local unknowns, and their change in the step, to the packed blocks."""

    def __init__(self, lmis: SampledLmis, scalings: Blocks) -> None:
        self._lmis = lmis
        self.constant = [T(U) @ F @ U for U, F in zip(scalings, lmis.constant, strict=True)]
        self._side = lmis.metric.shape[-1]
        self._packed = self._side * (self._side + 1) // 2
        grid, width = lmis.batch.rows.shape[:2], self._packed + lmis.is_h2
        K = np.zeros((*grid, 2, lmis.n_local, lmis.states, width))
        at_once = max(int(_NUMBERS_AT_ONCE / 30 / K[0].size), 1)
        for start in range(0, len(K), at_once):
            part = slice(start, start + at_once)
            self._fill(K[part], lmis.batch[part], [U[part] for U in scalings])
        K[:, :, 0] += K[:, :, 1]  # so that a short step does not cancel in AᵀA
        self._K = K.reshape(*grid, 2 * lmis.n_local, -1)

    def _fill(self, K: Array, batch: ErrorSystems, scalings: Blocks) -> None:
        lmis, n = self._lmis, self._lmis.n
        of_P = [slice(i * lmis.entries, (i + 1) * lmis.entries) for i in range(lmis.states)]
        of_h = slice(-1 - lmis.states, -1)
        for i in range(lmis.states):
            U, matrix = lmis.metric @ scalings[0][:, :, i], K[..., i, : self._packed]
            matrix[:, :, 0, of_P[i]] = _congruence(U[..., :n, :])
            if not lmis.is_h2:
                matrix[:, :, 0, -1] = _packed(T(U[..., n:, :]) @ U[..., n:, :])
            for t in np.flatnonzero(batch.weights[:, :, i].any(axis=(0, 1))):
                step = batch.step[:, :, t] * np.sqrt(batch.weights[:, :, i, t, None, None].clip(0))
                following = of_P[batch.successor[t]]
                matrix[:, :, 1, following] -= _congruence(step[..., : self._side] @ U)
                if lmis.is_h2:
                    K[:, :, 1, following, i, -1] -= _packed(step[..., n:] @ T(step[..., n:]))
            if lmis.is_h2:
                K[:, :, 0, -1, i, -1] = K[:, :, 0, of_h.start + i, i, -1] = 1
                K[:, :, 1, of_h, i, -1] = -batch.chain[:, :, i]
                K[..., i, -1] *= (scalings[1][:, :, i, 0, 0] ** 2 / lmis.sizes)[..., None, None]

    def apply(self, x: Array) -> Blocks:
        lmis = self._lmis
        at_constants = np.tensordot(lmis.constant_terms, lmis.local(x), 1)
        local = lmis.moving_terms.reshape(-1, at_constants.shape[1]) @ at_constants
        rows = local.reshape(*self._K.shape[:2], 1, -1) @ self._K
        rows = rows.reshape(*rows.shape[:2], lmis.states, -1)
        blocks = [_unpacked(rows[..., : self._packed], self._side)]
        return [*blocks, rows[..., -1:, None]] if lmis.is_h2 else blocks

    def adjoint(self, blocks: Blocks) -> Array:
        lmis, grid = self._lmis, self._K.shape[:2]
        rows = np.concatenate([_packed(block) for block in blocks], axis=-1).reshape(*grid, -1, 1)
        local = (self._K @ rows).reshape(grid[0], -1, lmis.n_local)
        at_constants = lmis.moving_terms.reshape(local.shape[1], -1).T @ local
        return np.asarray(np.tensordot(lmis.constant_terms.T, at_constants, 1)[lmis.is_free])

    def normal_matrix(self) -> Array:
        """It is summed over the steps first, and then over the constant values."""
        lmis, L = self._lmis, self._lmis.n_local
        moving, counts = lmis.moving_terms, lmis.unknowns.counts
        a, b = np.triu_indices(moving.shape[-1])
        of_steps = (moving[:, :, None, a] * moving[:, None, :, b]).reshape(-1, len(a)).T
        j, k = np.triu_indices(len(counts))
        of_constants = (lmis.constant_terms[:, j] * lmis.constant_terms[:, k]).T
        sums = np.zeros((len(j), len(a) * L * L))
        at_once = max(int(_NUMBERS_AT_ONCE / (4 * len(moving) * L * L)), 1)
        for start in range(0, len(self._K), at_once):
            K = self._K[start : start + at_once].reshape(-1, len(moving), 2, L, self._K.shape[-1])
            local = (K[:, :, :, None] @ T(K)[:, :, None]).reshape(len(K), -1, L * L)
            sums += of_constants[:, start : start + at_once] @ (of_steps @ local).reshape(
                len(K), -1
            )
        free = lmis.is_free.reshape(len(counts), -1)
        starts = np.append(0, np.cumsum(free.sum(axis=1)))
        H, block = np.zeros((starts[-1],) * 2), np.empty((counts[0], L, counts[0], L))
        for one, other, pairs in zip(j, k, sums.reshape(len(j), -1, L, L), strict=True):
            block[b, :, a], block[a, :, b] = T(pairs), pairs
            flat = block.reshape(free.shape[1], -1)[: counts[one] * L, : counts[other] * L]
            part = flat[free[one, : len(flat)]].compress(free[other, : flat.shape[1]], axis=1)
            H[starts[one] : starts[one + 1], starts[other] : starts[other + 1]] = part
        return H
