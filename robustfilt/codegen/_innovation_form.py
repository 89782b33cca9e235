"""A filter's gains, rewritten to act on small differences in place of large signals.

With s = (xf, y, u), one mode of a filter is::

    (xf⁺ − xf, ẑ) = M s        M = [[G − I, K, Ku], [L, J, Ju]]

A large offset, such as a pressure or a shaft's angle, is an equilibrium: the rows of xf give zero
there, but only by cancellation, which single precision cannot afford. At an equilibrium a few
entries of s, the free variables or "levels", fix the others. The residual e is the distance of s
from the equilibrium that has the same levels. With T zero in the rows of the levels themselves::

    e = s − T s[levels]        (xf⁺ − xf, ẑ) = F e

For an observer of an integrator, e holds the innovation. F is computed from T as it is stored, so
the two forms are equal for any T, and a poor choice costs only round-off. The C bounds that too:
it takes a row from M s when those terms are much the smaller.

With n states and q targets, M and F are (modes, n + q, signals), T is (modes, signals, levels), and
`levels` is (modes, levels).

A scheduled filter's M is a weighted sum of terms. F is linear in M, so it is the same sum of each
term's F, if they share T. So T is that of the equilibria which every term has, and which therefore
hold at every value of the parameters. M and F then have the terms on a second axis.

The form is our own; see docs/c.md. The splitting of a float into halves is that of Dekker, "A
floating-point technique for extending the available precision", 1971.
"""

from typing import NamedTuple

import numpy as np

from robustfilt._util import Array

_MIN_PIVOT = 1e-6  # a smaller one may be round-off, and its terms are too small to need cancelling
_MAX_ENTRY = 1e18  # of T and of F, so that their products fit a float
_DOUBLINGS = 24  # a response is followed for 2²⁴ steps
_SPLITTER = 2**12 + 1  # splits the 24 bits of a float into two halves


class InnovationForm(NamedTuple):
    """Each array has the modes on its first axis."""

    levels: Array
    T: Array
    F: Array

    def residual_maps(self) -> Array:
        """The matrices that take s to the residual e, (modes, signals, signals)."""
        identity = np.eye(self.T.shape[1])
        return np.asarray(identity - self.T @ identity[self.levels])


@np.errstate(all="ignore")
def signal_scales(M: Array, n: int) -> Array:
    """Rough sizes of the entries of s, from the peaks of the filter's impulse responses.

    Each entry of (y, u) is white noise, scaled so that it dominates some state or estimate.
    The gains do not say how often each mode acts, so the responses are those of their mean.
    """
    G = M[:, :n, :n].mean(axis=0) + np.eye(n)
    B = M[:, :n, n:].mean(axis=0)
    G /= max(1, np.abs(np.linalg.eigvals(G)).max())
    largest = np.abs(M).max(axis=0)
    response, peaks = B, largest[:n, n:]
    for _ in range(n):
        response = G @ response
        peaks = np.fmax(peaks, np.abs(response))
    for k in range(_DOUBLINGS):  # step 2ᵏ stands for the 2ᵏ steps after it
        peaks = np.fmax(peaks, 2 ** (k / 2) * np.abs(G @ B))
        G = G @ G
    peaks = np.vstack([peaks.clip(max=1e100), np.eye(B.shape[1])])
    fractions = np.vstack([peaks[:n], largest[n:] @ peaks])
    fractions /= fractions.max(axis=1, keepdims=True).clip(1e-300)
    scales = peaks @ (1 / fractions.max(axis=0).clip(1e-12))
    return np.where(scales > 1e-100, scales, 1)


def _equilibrium_map(rows: Array, scales: Array) -> Array:
    """X such that s = X s wherever ``rows @ s`` is zero, but for the levels, whose rows are zero.

    It is Gauss–Jordan elimination. Complete pivoting keeps X near 1 or below, in these scales.
    `rows` is (terms, n, signals).
    """
    rows = np.concatenate(rows * scales / scales[: rows.shape[1], None])
    pivots: dict[int, int] = {}  # the column of each pivot row
    for _ in rows:
        candidates = np.abs(rows)
        candidates[list(pivots)] = 0
        i, j = divmod(int(candidates.argmax()), len(scales))
        if not candidates[i, j] > _MIN_PIVOT:
            break
        pivots[i] = j
        row = rows[i] / rows[i, j]
        rows -= np.outer(rows[:, j], row)
        rows[i] = row
    X, fixed = np.zeros((len(scales), len(scales))), list(pivots.values())
    X[fixed] = -rows[list(pivots)]
    X[:, fixed] = 0
    return np.where(np.abs(X) > 1e-12, X * scales[:, None] / scales, 0)


@np.errstate(all="ignore")
def innovation_form(terms: Array, scales: Array, n: int) -> InnovationForm:
    """The tables in float, for a filter of order n. A plain one has one term in each mode.

    T has at most 12 bits in an entry. A level that needs more comes twice, with half of them each.
    """
    X = np.array([_equilibrium_map(own[:, :n], scales) for own in terms], np.float32)
    M = terms.reshape(len(terms), -1, len(scales))
    X[~(np.abs(np.hstack([X, M + M @ X])).max(axis=(1, 2)) < _MAX_ENTRY)] = 0
    high = _SPLITTER * X - (_SPLITTER * X - X)
    halves = np.concatenate([high, X - high], axis=2)
    used = halves.any(axis=1)
    kept = np.argsort(~used, kind="stable")[:, : max(1, used.sum(axis=1).max())]
    T = np.take_along_axis(halves, kept[:, None], axis=2)
    F = (M + M @ X).astype(np.float32).reshape(terms.shape)
    return InnovationForm(kept % len(scales), T, F)
