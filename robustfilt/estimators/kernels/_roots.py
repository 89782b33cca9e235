"""Covariances as square roots, which stay positive whatever the round-off.

A root R stands for R Rᵀ. Source: Bierman, *Factorization Methods for Discrete Sequential
Estimation*, 1977.
"""

import numpy as np

from robustfilt._util import Array
from ._arrays import TINY


def _potter_update(
    root: Array, h: Array, sigma: float, sizes: Array, phi: Array, gain: Array
) -> float:
    """Potter's square-root update for the reading h·v. Rows of `root` past len(h) are updated too.

    It returns the innovation's variance: 0 if the reading tells nothing new, and negated if it is
    too close to that to count in the likelihood.

    Each reading gets a little extra noise, `jitter`, far below the `sigma` that the model gives it.
    That stands for round-off, which a filter with singular noise would otherwise amplify.
    """
    width, scale, total = len(phi), 0.0, 0.0
    for c in range(width):
        phi[c] = 0.0
    for a in range(width):
        if h[a] != 0:
            scale += abs(h[a]) * sizes[a]
            for c in range(width):
                phi[c] += h[a] * root[a, c]
    for c in range(width):
        total += phi[c] * phi[c]
    jitter = max(1e-7 * sigma, min(1e-9 * scale, 3e-5 * sigma), 1e-15 * scale, TINY)
    if total <= 100 * jitter * jitter:
        return 0.0
    variance = total + jitter * jitter
    shrink = 1 / (variance + np.sqrt(variance) * jitter)
    for a in range(len(root)):
        dot = 0.0
        for c in range(width):
            dot += root[a, c] * phi[c]
        gain[a] = dot / variance
        if dot != 0:
            for c in range(width):
                root[a, c] -= shrink * dot * phi[c]
    return float(variance if total > 1e-8 * sigma * sigma else -variance)


def _triangularise(rows: Array, n: int) -> None:
    """Householder reflections of the columns, which make the first n rows lower triangular."""
    width = rows.shape[1]
    for a in range(n):
        tail = 0.0
        for c in range(a + 1, width):
            tail += rows[a, c] * rows[a, c]
        if tail > TINY * TINY:
            length = np.copysign(np.sqrt(tail + rows[a, a] * rows[a, a]), rows[a, a])
            head = rows[a, a] + length
            factor = 1 / (length * head)
            for b in range(a + 1, len(rows)):
                dot = head * rows[b, a]
                for c in range(a + 1, width):
                    dot += rows[a, c] * rows[b, c]
                dot *= factor
                if dot != 0:
                    rows[b, a] -= dot * head
                    for c in range(a + 1, width):
                        rows[b, c] -= dot * rows[a, c]
            rows[a, a] = -length
        for c in range(width):
            if c > a or abs(rows[a, c]) < TINY:
                rows[a, c] = 0.0


def _product(left: Array, right: Array, out: Array) -> None:
    """out = left @ right on the leading rows, skipping the zeros of a lifted model."""
    for a in range(len(left)):
        for c in range(right.shape[1]):
            out[a, c] = 0.0
        for b in range(left.shape[1]):
            if left[a, b] != 0:
                for c in range(right.shape[1]):
                    out[a, c] += left[a, b] * right[b, c]


def _joint_root(covariance: Array, is_root: bool, root: Array, sizes: Array) -> None:
    """A root for v = (s, noise) and its row norms, by Cholesky unless s has a root already."""
    n, width = len(covariance), len(sizes)
    for a in range(width):
        total = 0.0
        for c in range(width):
            value = 1.0 if a == c else 0.0
            if a < n and c < n and is_root:
                value = covariance[a, c]
            elif a < n and c <= a:
                value = covariance[a, c]
                for b in range(c):
                    value -= root[a, b] * root[c, b]
                value = np.sqrt(value) if c == a else value / root[c, c]
            root[a, c] = value
            total += value * value
        sizes[a] = np.sqrt(total)


def _covariance_of(left: Array, middle: Array, right: Array, is_root: bool) -> float:
    """The covariance of left·v and right·v, where `middle` describes the leading entries of v
    and the others are white."""
    n, total = len(middle), 0.0
    for c in range(n):
        first, second = 0.0, 0.0 if is_root else right[c]
        for a in range(n):
            first += left[a] * middle[a, c]
            if is_root:
                second += right[a] * middle[a, c]
        total += first * second
    for c in range(n, len(left)):
        total += left[c] * right[c]
    return total
