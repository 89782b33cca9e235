"""A primal-dual interior-point method for many small LMIs that share their unknowns::

    minimise cᵀx,   with S = F + A(x) ≻ 0 in every block

Clarabel would see A as one dense matrix, with a row for each entry of each block. Here the problem
forms AᵀA itself, from the tensor structure of its grid, which is far less work. The
answer is never trusted.

Each block has Nesterov and Todd's scaling U, with UᵀSU = U⁻¹ZU⁻ᵀ = diag(λ) for the dual matrix Z.
Blocks of one size are a *family*, of shape (…, side, side).

Sources: Nesterov and Todd, Primal-dual interior-point methods for self-scaled cones, 1998;
Mehrotra, On the implementation of a primal-dual interior point method, 1992.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from robustfilt._util import Array
from robustfilt.design.direct.system._linalg import T, symmetric_part

_MOST_STEPS = 50
_FRACTION = 0.95  # of the way to the boundary
_PATIENCE = 8  # the steps in which the infeasibility has to halve
_HOPELESS = 1e5  # a dual objective that shows that the LMIs have no solution of any use
Blocks = list[Array]


class Scaled(Protocol):
    """The problem with each block S replaced by UᵀSU."""

    constant: Blocks

    def apply(self, x: Array) -> Blocks: ...

    def adjoint(self, blocks: Blocks) -> Array: ...

    def normal_matrix(self) -> Array:
        """AᵀA, of which the upper triangle is read."""


class _Direction(NamedTuple):
    x: Array
    S: Blocks
    Z: Blocks


def _diagonal(values: Array) -> Array:
    return np.asarray(values[..., None] * np.eye(values.shape[-1]))


def _longest(lambdas: Blocks, changes: Blocks) -> float:
    """How far diag(λ) can go along the changes, and stay positive definite."""
    least = min(
        np.linalg.eigvalsh(D / np.sqrt(lam[..., None] * lam[..., None, :])).min()
        for lam, D in zip(lambdas, changes, strict=True)
    )
    return 1 / max(-float(least), 1e-9)


def _factored(H: Array) -> Callable[[Array], Array]:
    """b ↦ H⁻¹b. Unknowns that hardly show in any block get a ridge."""
    scale = 1 / np.sqrt(np.maximum(np.diag(H), 1e-300))
    H *= scale
    H *= scale[:, None]
    H[np.diag_indices(len(H))] += 1e-12
    factor = cho_factor(H.T, lower=True, overwrite_a=True, check_finite=False)
    return lambda b: scale * cho_solve(factor, scale * b, check_finite=False)


class _Iterate:
    def __init__(self, c: Array, shapes: Sequence[tuple[int, ...]], start: float) -> None:
        self.c, self.x, self.infeasibility = c, np.zeros(len(c)), start
        dual = start / np.prod(shapes[0][:-1])
        self.lambdas = [np.full(shape, np.sqrt(start * dual)) for shape in shapes]
        self.U = [_diagonal(np.full(shape, (dual / start) ** 0.25)) for shape in shapes]
        self.dual_infeasibility, self.dual_objective = 1.0, 0.0

    @property
    def gap(self) -> float:
        return float(sum(np.sum(lam**2) for lam in self.lambdas))

    def step(self, problem: Scaled) -> None:
        now = [_diagonal(lam) for lam in self.lambdas]
        parts = zip(problem.constant, problem.apply(self.x), now, strict=True)
        primal, solve = [F + Ax - S for F, Ax, S in parts], _factored(problem.normal_matrix())
        dual = self.c - problem.adjoint(now)
        self.dual_objective = -sum(map(np.vdot, problem.constant, now))

        def direction(sums: Blocks) -> _Direction:
            """The Newton step whose changes in S and Z add up to `sums`."""
            dx = solve(problem.adjoint(list(map(np.subtract, sums, primal))) - dual)
            dS = list(map(np.add, problem.apply(dx), primal))
            return _Direction(dx, dS, list(map(np.subtract, sums, dS)))

        first = direction([-S for S in now])
        a, b = (min(_longest(self.lambdas, changes), 1.0) for changes in first[1:])
        left = sum(
            np.vdot(S + a * dS, S + b * dZ) for S, dS, dZ in zip(now, *first[1:], strict=True)
        )
        centre = (
            max((left / self.gap) ** 2, 0.02) * self.gap / sum(lam.size for lam in self.lambdas)
        )
        sums = []
        for lam, dS, dZ in zip(self.lambdas, *first[1:], strict=True):
            wanted = _diagonal(centre - lam**2) - symmetric_part(dS @ dZ)
            sums.append(2 * wanted / (lam[..., None] + lam[..., None, :]))
        self._move(now, direction(sums))

    def _move(self, now: Blocks, direction: _Direction) -> None:
        a, b = (min(_FRACTION * _longest(self.lambdas, D), 1.0) for D in direction[1:])
        self.x = self.x + a * direction.x
        self.infeasibility *= 1 - a
        self.dual_infeasibility *= 1 - b
        for k, (S, dS, dZ) in enumerate(zip(now, *direction[1:], strict=True)):
            root = np.linalg.cholesky(S + b * dZ)
            squares, turn = np.linalg.eigh(T(root) @ (S + a * dS) @ root)
            self.lambdas[k] = np.sqrt(np.maximum(squares, 1e-30 * squares[..., -1:]))
            self.U[k] = self.U[k] @ root @ turn / np.sqrt(self.lambdas[k])[..., None, :]


def minimise(
    c: Array,
    shapes: Sequence[tuple[int, ...]],
    scaled: Callable[[Blocks], Scaled],
    accuracy: float,
    feasible: float,
    start: float,
) -> list[Array]:
    """The iterates that are inside the cone, to within `feasible`. Early ones are far inside.

    It stops when the cost has ceased to fall by a relative `accuracy`. `shapes` are those of each
    family's eigenvalues. The cost should be about 1. S begins at `start` times I, and the larger
    that is, the earlier the iterates are inside.
    """
    now, found = _Iterate(c, shapes, start), []
    shortfalls = [np.inf] * _PATIENCE
    for _ in range(_MOST_STEPS):
        try:
            now.step(scaled(now.U))
        except np.linalg.LinAlgError:
            break
        is_hopeless = now.dual_objective > _HOPELESS and now.dual_infeasibility * start < 1
        if is_hopeless or not np.isfinite(now.x).all():
            break
        shortfalls.append(now.infeasibility)
        if now.infeasibility >= max(feasible, shortfalls[-1 - _PATIENCE] / 2):
            break
        if now.infeasibility < feasible:
            found.append(now.x)
            cost = c @ now.x
            has_stalled = len(found) > 2 and c @ found[-3] < (1 + accuracy) * cost
            if (
                now.gap < (20 if has_stalled else 1) * accuracy * cost
                and now.dual_infeasibility < 1e-3
            ):
                break
    return found
