"""The proof that a Lyapunov function serves every admissible step. It trusts no solver.

The parameters step from s to s′. With P′ = P(s′) in the state of the chain that follows, and the
mean taken over the terms of state i::

    H2:  P_i − mean(AᵀP′A + CᵀC) ≻ 0      g + h_i − mean(tr(BᵀP′B + DᵀD) + h′) > 0
    H∞:  diag(P_i, g I) − mean([A B]ᵀ P′ [A B] + [C D]ᵀ [C D]) ≻ 0

Summed over time, the first line bounds the mean square error by the mean of g, and the second the
squared H∞ norm by g. Each left side is a polynomial in s, and in one more coordinate t for each
step. It is interpolated on a grid, and its aliasing and round-off are bounded and taken off the
diagonal. `_positivity` then proves that what is left is positive definite.

Source: Apkarian and Adams, Advanced gain-scheduling techniques for uncertain systems, 1998, for a
Lyapunov function that depends on parameters with bounded rates. See docs/scheduling.md.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from robustfilt._util import Array
from robustfilt.design.core._proof import CheckFailed
from robustfilt.design.direct.system._error_systems import ErrorSystems, series_on_grid
from robustfilt.design.direct.system._linalg import T, frobenius, triangular_inverse
from robustfilt.design.scheduled.system._box import MovingBox
from robustfilt.design.scheduled.system._plants import MovingPlants
from robustfilt.model.polynomial import _chebyshev as chebyshev
from robustfilt.model.polynomial._majorant import Majorant, coefficient_norms
from ._positivity import NotPositive, evening_basis, require_positive

_EPS = float(np.finfo(float).eps)
_ALIASING = 0.02  # of the least eigenvalue that was sampled
_MOST_NUMBERS = 1.5e7  # in one array over a cell's grid
_MOST_HALVINGS = 14


@dataclass(frozen=True)
class Lyapunov:
    """Coefficients on the `MovingBox`, with one axis for each parameter."""

    basis: Array
    """η is basis η′, and P acts on η′."""
    P: Array
    """A matrix for each state of the chain."""
    h: Array | None
    """For H2, a number for each state of the chain."""
    g: Array
    """For H2 it depends on the measured parameters, and for H∞ it is constant."""


class Violated(CheckFailed):
    """The inequality could not be proved near this step, which is s and then s′."""

    def __init__(self, box: MovingBox, step: Array) -> None:
        super().__init__(f"its inequality fails near {box.describe(step[: box.dimension])}")
        self.step = step


class _Cell:
    """A box on which the error system is one polynomial, and the bounds on a step are linear.

    Its coordinates are those of s, and then a t for each of the axes that step.
    """

    def __init__(
        self, box: MovingBox, ends: Array, closed: ErrorSystems, errors: Array, found: Lyapunov
    ) -> None:
        """`errors` bound the round-off in each entry of `closed`."""
        self._box, self._ends, self._found, self._errors = box, ends, found, errors
        self._p, self._flat = len(ends), (1,) * len(box.stepping)
        self._closed = replace(
            closed, rows=self._with_t(closed.rows), weights=self._with_t(closed.weights)
        )

    def _with_t(self, coefficients: Array) -> Array:
        shape = coefficients.shape
        return coefficients.reshape(shape[: self._p] + self._flat + shape[self._p :])

    def _here(self, coefficients: Array) -> Array:
        return self._with_t(chebyshev.restricted(coefficients, self._ends))

    def _next_terms(self, axis: int, size: int, s: Array, t: Array) -> Array:
        """The polynomials T_j(s′) along one axis, by (s, t, j)."""
        here = chebyshev.stretched(s, *self._ends[axis])
        return np.asarray(chebvander(self._box.steps[axis].after(here[:, None], t), size - 1))

    def _next_on_grid(self, coefficients: Array, axes: list[Array]) -> Array:
        values = self._with_t(coefficients)
        for i in range(self._p):
            if i not in self._box.stepping:
                terms = chebvander(
                    chebyshev.stretched(axes[i], *self._ends[i]), values.shape[i] - 1
                )
                values = np.moveaxis(np.tensordot(terms, values, (1, i)), 0, i)
        for place, i in enumerate(self._box.stepping, self._p):
            terms = self._next_terms(i, values.shape[i], axes[i], axes[place])
            values = np.tensordot(terms, values.take(0, axis=place), (2, i))
            values = np.moveaxis(values, (0, 1), (i, place))
        return values

    def _next_majorant(self, coefficients: Array) -> Majorant:
        """The last two axes of `coefficients` are a matrix."""
        ends = self._ends.copy()
        ends[self._box.stepping] = -1, 1
        norms = self._with_t(coefficient_norms(chebyshev.restricted(coefficients, ends), self._p))
        for place, i in enumerate(self._box.stepping, self._p):
            nodes = chebyshev.nodes(size := norms.shape[i])
            factors = np.abs(chebyshev.interpolated(self._next_terms(i, size, nodes, nodes), 2))
            norms = np.tensordot(factors, norms.take(0, axis=place), (2, i))
            norms = np.moveaxis(norms, (0, 1), (i, place))
        return Majorant.of(norms)

    def _majorant(self, coefficients: Array) -> Majorant:
        return Majorant.of(coefficient_norms(coefficients, self._p + len(self._flat)))

    def _on_grid(self, axes: list[Array], U: Array | None) -> Array:
        """The matrix of the inequality in the basis U; or with None, H2's scalar."""
        found, closed, n = self._found, self._closed, self._closed.size
        rows = closed.rows[..., n:] if U is None else closed.rows[..., : len(U)] @ U
        no_t = axes[: self._p] + [np.zeros(1)] * len(self._flat)
        batch, after = (
            series_on_grid(replace(closed, rows=rows), no_t),
            self._next_on_grid(found.P, axes),
        )
        P, g = (chebyshev.on_grid(self._here(M), no_t) for M in (found.P, found.g))
        if U is None:
            assert found.h is not None
            terms = frobenius(batch.step, batch.after(after) @ batch.step)
            terms += frobenius(batch.error, batch.error)
            spent = batch.weights @ terms[..., None]
            spent += batch.chain @ self._next_on_grid(found.h, axes)[..., None]
            own = g[..., None] + chebyshev.on_grid(self._here(found.h), no_t)
            return np.asarray(own[..., None, None] - spent[..., None])
        own = T(U[:n]) @ P @ U[:n] + g[..., None, None, None] * (T(U[n:]) @ U[n:])
        return np.asarray(own - batch.error_form - batch.storage_form(after))

    def _bounds(self, U: Array | None) -> tuple[Majorant, float]:
        """A majorant of what `_on_grid` gives, and how far the errors of the rows can move that."""
        found, closed, n = self._found, self._closed, self._closed.size
        columns = np.eye(closed.rows.shape[-1])[:, n:] if U is None else U
        rows = closed.rows[..., : len(columns)] @ columns
        errors = np.split(self._errors[..., : len(columns)] @ np.abs(columns), [n], axis=1)
        dM, dZ = (float(np.linalg.norm(part, axis=(1, 2)).max()) for part in errors)
        M, Z = self._majorant(rows[..., :n, :]), self._majorant(rows[..., n:, :])
        after, g = (
            self._next_majorant(found.P),
            self._majorant(self._here(found.g)[..., None, None]),
        )
        weights = Majorant.of(np.abs(closed.weights).sum(axis=-1).max(axis=-1))
        spent = weights * (M * after * M + Z * Z)
        moved = weights.total * (dM * after.total * (2 * M.total + dM) + dZ * (2 * Z.total + dZ))
        if U is None:
            assert found.h is not None
            h, count = found.h[..., None, None], closed.n_disturbances
            own = g + self._majorant(self._here(h)) + weights * self._next_majorant(h)
            return spent.times(count) + own, count * moved
        own = self._majorant(self._here(found.P)).times(np.linalg.norm(U[:n], 2) ** 2)
        return spent + own + g.times(float(np.sum(U[n:] ** 2))), moved

    def _step_at(self, local: Array) -> Array:
        s = chebyshev.stretched(local[: self._p], *self._ends.T)
        after = s[: self._box.n_moving].copy()
        for t, i in zip(local[self._p :], self._box.stepping, strict=True):
            after[i] = self._box.steps[i].after(s[i], t)
        return np.append(s, after)

    def _sampled(self, U: Array | None) -> Array:
        """The values on a coarse grid, which must be positive definite."""
        side = 3 if self._p < 5 else 2
        axes = [chebyshev.nodes(n, ends=True) for n in [side] * self._p + [2] * len(self._flat)]
        values = self._on_grid(axes, U)
        values = values.reshape(-1, *values.shape[-3:])
        eigenvalues = np.linalg.eigvalsh(values)
        least = (eigenvalues[..., 0] - 1e-14 * eigenvalues[..., -1]).min(axis=1)
        if not least.min() > 0:
            raise NotPositive(chebyshev.grid(axes)[least.argmin()])
        return values.reshape(-1, *values.shape[-2:])

    def _halves(self, axis: int) -> Iterator[_Cell]:
        first_t = (slice(None),) * self._p + (0,) * len(self._flat)
        for half in ((-1, 0), (0, 1)):
            local = np.tile([-1.0, 1.0], (self._p, 1))
            local[axis] = half
            ends = chebyshev.stretched(local, self._ends[:, :1], self._ends[:, 1:])
            yield _Cell(
                self._box, ends, _part(self._closed[first_t], local), self._errors, self._found
            )

    def prove(self, scalar: bool, halvings: int = 0) -> None:
        """Raise `CheckFailed` unless the matrix, or else H2's scalar, is positive on the cell."""
        closed, U = self._closed, None
        try:
            if scalar:
                unit = float(self._sampled(None).min())
            else:
                side = closed.size if self._found.h is not None else closed.rows.shape[-1]
                U, unit = evening_basis(self._sampled(np.eye(side))), 1.0
            whole, moved = self._bounds(U)
            sizes = whole.sizes(_ALIASING * unit)
            if (
                math.prod(sizes) * closed.rows.shape[-1] * closed.size * closed.rows.shape[-3]
                > _MOST_NUMBERS
            ):
                if halvings >= _MOST_HALVINGS:
                    raise CheckFailed("its proof would need too fine a grid")
                for half in self._halves(int(np.argmax(sizes[: self._p]))):
                    half.prove(scalar, halvings + 1)
                return
            operations = _EPS * (closed.rows.shape[-1] + sum(sizes)) * math.sqrt(math.prod(sizes))
            unseen = whole.aliasing(sizes) + moved + operations * whole.total
            values = self._on_grid([chebyshev.nodes(size) for size in sizes], U)
            values -= unseen * np.eye(values.shape[-1])
            require_positive(chebyshev.interpolated(values, len(sizes)))
        except NotPositive as failure:
            raise Violated(self._box, self._step_at(failure.point)) from None


def _part(closed: ErrorSystems, local: Array) -> ErrorSystems:
    rows, weights = (chebyshev.restricted(M, local) for M in (closed.rows, closed.weights))
    return replace(closed, rows=rows, weights=weights)


class Inequalities:
    """Those of one filter. Their cells are cut at the knots of the steps, and so cover the box."""

    def __init__(self, plants: MovingPlants, series: Array) -> None:
        self._box, self._pieces = plants.box, plants.closed_pieces(series)
        self._suspect = 0
        """The cell that failed last, which is tried first."""
        self._passed: dict[bool, Lyapunov] = {}
        """The last function that passed the scalar inequality, and the last for the matrix."""

    def _cells(self, found: Lyapunov) -> Iterator[_Cell]:
        n, box = len(found.basis), self._box
        for outer, closed, terms in self._pieces:
            errors = terms * _EPS * (8 + 4 * math.sqrt(n + sum(closed.rows.shape[:-3])))
            errors[..., :n] = errors[..., :n] @ np.abs(found.basis)
            turned, inverse = closed.in_basis(found.basis), np.abs(triangular_inverse(found.basis))
            step = np.abs(turned.step).reshape(-1, *turned.step.shape[-3:]).sum(axis=0)
            errors[:, :n] = inverse @ (errors[:, :n] + n * _EPS * np.abs(found.basis) @ step)
            cuts = [list(ends) for ends in outer]
            for i in box.stepping:
                knots = box.steps[i].knots
                cuts[i][1:1] = knots[(outer[i, 0] < knots) & (knots < outer[i, 1])]
            for pairs in itertools.product(*map(itertools.pairwise, cuts)):
                ends = np.array(pairs)
                local = 2 * (ends - outer[:, :1]) / np.diff(outer) - 1
                yield _Cell(box, ends, _part(turned, local), errors, found)

    def _require(self, found: Lyapunov, scalar: bool) -> None:
        last = self._passed.get(scalar)
        if last is not None and not scalar and found.h is not None:
            last = replace(last, g=found.g)  # H2's matrix has no g in it
        if last is not None and all(map(operator.is_, vars(last).values(), vars(found).values())):
            return
        cells = list(self._cells(found))
        for k in np.roll(np.arange(len(cells)), -self._suspect).tolist():
            self._suspect = k
            cells[k].prove(scalar)
        self._passed[scalar] = found

    def require_matrix(self, found: Lyapunov) -> None:
        """The matrix inequality, and P ≻ 0.

        A step of zero is admissible, so P cannot turn singular, and one point shows its sign.
        """
        centre = chebyshev.at_points(found.P, np.zeros((1, self._box.dimension)))
        if not np.linalg.eigvalsh(centre).min() > 10 * _EPS * np.abs(found.P).sum():
            raise CheckFailed("its P is not positive definite")
        self._require(found, scalar=False)

    def require_scalar(self, found: Lyapunov) -> None:
        """H2's second inequality."""
        self._require(found, scalar=True)

    def require_all(self, found: Lyapunov, bound: float) -> None:
        """The whole proof of a bound. What this very function has just passed is not repeated."""
        self.require_matrix(found)
        if found.h is not None:
            self.require_scalar(found)
        difference = -found.g[..., None, None, None]
        difference[(0,) * found.g.ndim] += bound**2
        try:
            require_positive(difference)
        except CheckFailed:
            raise CheckFailed("its g passes the bound") from None
