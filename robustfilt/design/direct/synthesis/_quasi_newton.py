"""A quasi-Newton descent on the largest of some costs.

With the costs' values f_j and gradients g_j in the flattened gains, a step d solves::

    minimise   max_j (f_j + g_jᵀ d) + ½ dᵀ B d

Its dual gives each cost a weight λ_j, and d = −B⁻¹ Σ λ_j g_j. B is the L-BFGS Hessian of the
weighted sum, from a first guess that the Gramians give. So the kinks where another plant becomes
the worst are in the model, and need not be learnt.

Source: Nocedal, Updating quasi-Newton matrices with limited storage, 1980. The first guess is our
own; see docs/direct.md.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls

from robustfilt._util import Array
from robustfilt.design.direct.system._linalg import T, symmetric_part, unit_diagonal_scaling
from ._objectives import Evaluation, GainPattern, Objective
from ._schedule import Stage

_MEMORY = 25  # the steps that L-BFGS remembers
_DAMPING = 0.01  # of the largest Hankel singular value
_BACKTRACKS = 8


def balancing_transform(P_ff: Array, covariance: Array) -> tuple[Array, Array]:
    """U and the Hankel singular values σ, largest first.

    In the state U⁻¹ xf, the observability Gramian `P_ff` and the `covariance` are both diag(σ).
    """
    sizes = np.sqrt(np.maximum(np.diag(covariance), 0))
    sizes = np.where(sizes > 0, sizes, 1e-6 * sizes.max() or 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    root = sizes[:, None] * vectors * np.sqrt(np.maximum(values, 1e-14))
    squares, turn = np.linalg.eigh(symmetric_part(root.T @ P_ff @ root))
    sigma = np.sqrt(np.maximum(squares[::-1], 1e-15 * squares[-1] + 1e-200))
    return root @ turn[:, ::-1] / np.sqrt(sigma), sigma


def _inverse(moments: Array, keep: Array) -> Array:
    """The inverse on the rows and columns to keep, which may be linearly dependent."""
    outer = unit_diagonal_scaling(moments, keep)
    return np.asarray(np.linalg.inv(moments * outer + 1e-11 * np.eye(outer.shape[-1])) * outer)


def curvature(now: Evaluation, weights: Array) -> tuple[Array, Array, Array]:
    """P_ff and X of the weighted sum, and each set's fraction of the time."""
    P_ff, X = np.tensordot(weights / weights.sum(), now.P_ff, 1), np.tensordot(weights, now.X, 1)
    r = P_ff.shape[-1]
    total = X[:, :r, :r].sum(axis=0)
    fractions = np.einsum("mii->m", X[:, :r, :r] / (np.diag(total) + 1e-300)) / r
    return P_ff, X, fractions


def first_inverse(
    pattern: GainPattern, now: Evaluation, weights: Array
) -> Callable[[Array], Array]:
    """g ↦ ½ P_ff⁻¹ g X⁻¹ in the rows of xf, and ½ g X⁻¹ in those of ẑ.

    Both factors are damped, or states that are nearly useless would take huge steps. What y holds
    beyond xf is not damped, since a good filter lives on that small difference.
    """
    r, (P_ff, X, fractions) = pattern.order, curvature(now, weights)
    U, sigma = balancing_transform(np.tensordot(fractions, P_ff, axes=1), X[:, :r, :r].sum(axis=0))
    damping, every = _DAMPING * sigma[0], np.ones(r, bool)
    left = U @ np.linalg.inv(U.T @ P_ff @ U + damping * np.eye(r)) @ U.T
    along = X[..., :r] @ _inverse(X[:, :r, :r], every) @ U
    along[:, :r] = U
    X = X + damping * fractions[:, None, None] * along @ T(along)
    for_state, for_estimate = _inverse(X, pattern.free[:, 0]), _inverse(X, pattern.free[:, r])

    def apply(flat: Array) -> Array:
        g = flat.reshape(-1, *pattern.free.shape)
        parts = [left @ g[..., :r, :] @ for_state, g[..., r:, :] @ for_estimate]
        return np.asarray(np.concatenate(parts, axis=-2).reshape(flat.shape) / 2)

    return apply


def _inverse_times(
    g: Array, steps: Array, changes: Array, first: Callable[[Array], Array]
) -> Array:
    """L-BFGS's inverse Hessian times each row of g, with its two loops as triangular solves."""
    if not len(steps):
        return first(g)
    products = steps @ changes.T
    inverse = np.linalg.inv(np.triu(products))
    alpha = g @ steps.T @ inverse.T
    both = first(np.vstack([g - alpha @ changes, changes[-1]]))
    moved = both[:-1] * (products[-1, -1] / (changes[-1] @ both[-1]))
    return np.asarray(moved + (alpha * np.diag(products) - moved @ changes.T) @ inverse @ steps)


def _weights(now: Evaluation, overlaps: Array | float, softness: float) -> Array:
    """The λ ≥ 0 that maximises λᵀvalues − ½ λᵀ(overlaps + softness·I)λ.

    Those of the costs to minimise sum to 1, which a heavy penalty all but enforces.
    """
    counted = 1.0 * ~now.is_constraint
    matrix = overlaps + softness * np.eye(len(counted))
    penalty = 1e4 * np.diag(matrix).max()
    root = np.linalg.cholesky(matrix + penalty * np.outer(counted, counted))
    right = now.values + (penalty - now.values[~now.is_constraint].max()) * counted
    found = nnls(root.T, np.linalg.solve(root, right), maxiter=100 * len(counted))[0]
    return np.asarray(found / (found @ counted))


def _merit(values: Array, is_constraint: Array, softness: float) -> float:
    """The largest value, rounded off over `softness`, plus a penalty on violated constraints."""
    costs = -np.sort(-values[~is_constraint])
    below = (costs - costs[0]) / softness
    shift = ((np.cumsum(below) - 1) / np.arange(1, len(costs) + 1)).max()
    weights = np.maximum(below - shift, 0)
    passed = np.maximum(values[is_constraint], 0)
    penalty = passed @ passed / (2 * softness)
    return float(costs[0] + softness * (weights @ (below - weights / 2)) + penalty)


def descend(cost: Objective, gains: Array, stage: Stage) -> tuple[Array, Evaluation | None, Array]:
    """Better gains, their costs, and the weight of each. The costs are None if they start infinite.

    It stops when the stage's accuracy is reached, or the cost has to be calibrated anew.
    """
    if (now := cost(gains)) is None:
        return gains, None, np.zeros(0)
    cost.accept()
    softness, accuracy, patience = stage.softness, stage.accuracy, stage.patience
    pattern, weights = cost.plants.pattern, _weights(now, 0.0, max(softness, 0.3))
    moves, changes = np.zeros((2, 0, gains.size))
    merits, length = [_merit(now.values, now.is_constraint, softness)], 0.5
    for _ in range(stage.steps):
        g = now.gradients.reshape(len(now.values), -1)
        directions = _inverse_times(g, moves, changes, first_inverse(pattern, now, weights + 1e-3))
        if not np.isfinite(directions).all():
            break
        overlaps = symmetric_part(g @ directions.T)
        ridge = softness + 1e-9 * np.abs(overlaps).max()
        if np.linalg.eigvalsh(overlaps)[0] > -ridge / 2:
            weights = _weights(now, overlaps, ridge)
        direction = -(weights @ directions)
        expected = merits[-1] - _merit(now.values + g @ direction, now.is_constraint, softness)
        t, trial = min(length, 0.5 / max(np.abs(g @ direction) @ weights, 1e-100)), None
        for _ in range(_BACKTRACKS if expected > 1e-3 * accuracy else 0):
            trial, rise = cost(gains + t * direction.reshape(gains.shape)), np.inf
            if trial is not None:
                rise = _merit(trial.values, now.is_constraint, softness) - merits[-1]
            if rise <= -1e-4 * t * expected:  # Armijo's condition
                break
            lowest = t * expected / (2 * (rise + t * expected))  # of a parabola, as a fraction of t
            t *= float(np.clip(lowest, 0.2 if trial is None else 0.1, 0.5))
            trial = None
            if len(merits) > 1 and t * expected < 0.01 * accuracy:  # too little to tell from noise
                break
        if trial is None:  # forget the curvature and try again, unless there is none to forget
            if not len(moves):
                break
            moves, changes, length = moves[:0], changes[:0], t
            continue
        move, change = t * direction, weights @ (trial.gradients.reshape(g.shape) - g)
        if move @ change > -1e-6 * t * (weights @ g @ move) > 0:  # the curvature is positive
            moves = np.vstack([moves[1 - _MEMORY :], move])
            changes = np.vstack([changes[1 - _MEMORY :], change])
        gains, now = gains + move.reshape(gains.shape), trial
        length = 1.0 if len(moves) else min(4 * t, 1.0)
        merits.append(merits[-1] + rise)
        if not cost.accept():
            break
        if len(merits) > patience and merits[-1 - patience] - merits[-1] < accuracy:
            break
    return gains, now, weights
