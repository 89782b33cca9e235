"""One period of a nonlinear plant: the next state, its Jacobian Φ, and its noise's covariance Q.

A substep of length h is an exponential Rosenbrock step. With J the Jacobian of f at x, Z = h J, and
φ_k(Z) = Σ_i Zⁱ / (i + k)!, so that φ_0 is the exponential::

    U  = x + h φ_1 f(x)                       exact for a linear plant, however stiff
    D  = f(U) − f(x) − J (U − x)              what the linear plant misses at the end
    b  = h (J(U) − J) φ_0 f(x) − 2 D          that remainder is (D − b) τ² + b τ³ at the time τ h
    x⁺ = U + h (2 φ_3 (D − b) + 6 φ_4 b)      of the fourth order
    Φ  = φ_0 + Δ                              where Δ = h φ_2 (J(U) − J) φ_1
    Q  = T ∫₀ʰ exp(J t) W exp(Jᵀ t) dt Tᵀ     where T = I + ⅔ Δ, the mean of Δ over the noise's
    start

The error of x⁺ is taken as the part that b gives, plus the effect of finding D at U and not at x⁺,
plus that of what a cubic misses of the remainder at one point between x and U. A substep is halved
until that is small beside the state's move or the noise of a period, and until Δ is small beside Φ.
The φ_k and Q are power series on a time that is short beside J, which is then doubled.

Sources: Hochbruck, Ostermann and Schweitzer, "Exponential Rosenbrock-type methods", 2009;
Skaflestad and Wright, "The scaling and modified squaring method for matrix functions related to the
exponential", 2009. The cubic remainder and the corrections of Φ and Q are our own.
"""

import math

import numpy as np

from robustfilt._util import Array
from ._arrays import Flow
from ._primitives import Size, _add_transpose, _apply, _evaluate, _multiply

# The rows of `Flow.vectors`, and the pages of `Flow.matrices`. Five pages from _PHI on are the φ_k.
X, _MOVED, _MOVE, _RATES, _SPARE, VECTORS = 0, 1, 2, 3, 4, 11
JACOBIAN, NOISE, _PHI = 0, 1, 2
_SUBSTEP_NOISE, _J, _CHANGE, _IDENTITY, _PRODUCT, _TURNED, MATRICES = range(7, 14)
OF_THE_MOVE, OF_THE_NOISE = 1e-5, 1e-3  # the error that a substep may have
OF_THE_SLOPES, FINEST_FOR_NOISE = 0.05, 1 / 16  # and the change in its Jacobian
INNER = 0.382  # of the move; no short period fits it
SERIES_ERROR, LEAST_SERIES_ERROR, SERIES_RADIUS = 1e-5, 1e-12, 0.5
TICKS = 2**20  # a step is this many of the shortest substeps
TRIES, COARSEST = 512, 256  # after so many tries, a period has at most so many substeps
ESCAPING = 1.01  # a state that the shortest substep multiplies by this is on its way to infinity
ROUND_OFF, LEAST_PIVOT = 16 * 2.0**-52, 1e-14
INVERSE_FACTORIALS = np.array([1 / math.factorial(k) for k in range(64)])
INVERSES = np.array([1 / max(k, 1) for k in range(64)])


def _rate(J: Array, sums: Array, size: Size) -> float:
    """A bound on J's eigenvalues, √‖|J|²‖∞, which depends less on the units than ‖J‖ does."""
    n, largest = len(size) or len(J), 0.0
    for a in range(n):
        total = 0.0
        for b in range(n):
            total += abs(J[a, b])
        sums[a] = total
    for a in range(n):
        total = 0.0
        for b in range(n):
            total += abs(J[a, b]) * sums[b]
        largest = largest if total <= largest else total
        if not total < np.inf:
            return np.inf
    return math.sqrt(largest)


def _series(W: Array, h: float, order: int, terms: int, M: Array, size: Size) -> None:
    """φ_0 to φ_4 up to Z^order, and the first `terms` of Q, by Horner's rule."""
    phi, Q, J, eye, product = M[_PHI:], M[_SUBSTEP_NOISE], M[_J], M[_IDENTITY], M[_PRODUCT]
    last, scale = eye, h * INVERSE_FACTORIALS[order]
    for k in range(order - 1, -1, -1):
        this = phi[min(k, 4 - k % 2)]  # those past φ_4 take turns in its place and in that of φ_3
        _multiply(scale, J, last, INVERSE_FACTORIALS[k], eye, this, size)
        last, scale = this, h
    last, scale = W, h * h
    for k in range(terms, 1, -1):
        _multiply(scale * INVERSES[k], J, last, h / 2, W, product, size)
        _add_transpose(1.0, product, Q, size)
        last, scale = Q, h


def _carry_noise(Phi: Array, Q: Array, factor: float, added: Array, M: Array, size: Size) -> None:
    """Q = Φ Q Φᵀ + factor · added, where `added` may be Q."""
    _multiply(1.0, Phi, Q, 0.0, Phi, M[_PRODUCT], size)
    _add_transpose(0.0, M[_PRODUCT], M[_TURNED], size)
    _multiply(0.5, Phi, M[_TURNED], factor / 2, added, M[_PRODUCT], size)
    _add_transpose(1.0, M[_PRODUCT], Q, size)


def _double(M: Array, size: Size) -> None:
    """From a time to twice that: 2ᵏ φ_k(2Z) = φ_0 φ_k + Σ φ_j / (k − j)!, over 0 < j ≤ k."""
    n, phi, Q, product = len(size) or M.shape[1], M[_PHI:], M[_SUBSTEP_NOISE], M[_PRODUCT]
    _carry_noise(phi[0], Q, 1.0, Q, M, size)
    for k in range(4, -1, -1):
        _multiply(1.0, phi[0], phi[k], 0.0, phi[0], product, size)
        for a in range(n):
            for b in range(n):
                total = product[a, b]
                for j in range(1, k + 1):
                    total += phi[j, a, b] * INVERSE_FACTORIALS[k - j]
                phi[k, a, b] = total / (1 << k)


def _plan(flow: Flow, J: Array, h: float, size: Size) -> tuple[int, int, int]:
    """The doublings, the order of the φ_k and the terms of Q. All are 0 if J is not finite."""
    radius, doublings, allowed = h * _rate(J, flow.vectors[_SPARE + 1], size), 0, SERIES_ERROR
    if not radius < np.inf:
        return 0, 0, 0
    while radius > SERIES_RADIUS:
        radius, doublings, allowed = radius / 2, doublings + 1, max(allowed / 2, LEAST_SERIES_ERROR)
    order, left_out = 1, radius
    while left_out > allowed:
        order += 1
        left_out *= 2 * radius * INVERSES[order + 1]
    # An entry starts with the power of Z that links its two states, and in Q with twice that.
    return doublings, max(order + flow.reach - 1, 5), order + 2 * flow.reach


def _exponentials(flow: Flow, h: float, size: Size) -> bool:
    """The φ_k and Q of a substep. False if J is not finite."""
    doublings, order, terms = _plan(flow, flow.matrices[_J], h, size)
    for _ in range(doublings):
        h /= 2
    _series(flow.W, h, order, terms, flow.matrices, size)
    for _ in range(doublings):
        _double(flow.matrices, size)
    return order > 0


def _remainder(flow: Flow, u: Array, point: Array, out: Array, slopes: Array, size: Size) -> None:
    """out = f(point) − f(x) − J (point − x), or 0 where that is round-off; and J at the point."""
    x, f, J = flow.vectors[X], flow.vectors[_RATES], flow.matrices[_J]
    _evaluate(flow.dynamics, point, u, out, slopes)
    for a in range(len(size) or len(x)):
        missed, terms = out[a] - f[a], abs(out[a]) + abs(f[a])
        for c in range(len(size) or len(x)):
            missed -= J[a, c] * (point[c] - x[c])
            terms += abs(J[a, c]) * (abs(point[c]) + abs(x[c]))
        out[a] = 0.0 if abs(missed) < ROUND_OFF * terms else missed


def _move_mean(flow: Flow, u: Array, h: float, fraction: float, size: Size) -> float:
    """Set _MOVE, and h (J(U) − J) in _CHANGE. It gives the move's error over what is allowed."""
    V, M, n = flow.vectors, flow.matrices, len(size) or len(flow.W)
    x, moved, move, f, S = V[X], V[_MOVED], V[_MOVE], V[_RATES], V[_SPARE:]
    U, inner, D, b, error, one, other = S[0], S[1], S[2], S[3], S[4], S[5], S[6]
    phi, J, change = M[_PHI:], M[_J], M[_CHANGE]
    _apply(phi[1], f, move, size)
    for a in range(n):
        move[a] *= h
        U[a], one[a] = x[a] + move[a], x[a] + INNER * move[a]
    _remainder(flow, u, U, D, change, size)
    _remainder(flow, u, one, other, M[_PRODUCT], size)
    for a in range(n):
        for c in range(n):
            change[a, c] = h * (change[a, c] - J[a, c])
    _apply(change, move, b, size)
    for a in range(n):  # less the cubic that has the remainder's value and slope at both ends
        other[a] = h * (other[a] - INNER * INNER * (3 - 2 * INNER) * D[a])
        other[a] += INNER * INNER * (1 - INNER) * b[a]
    _apply(phi[1], other, inner, size)
    _apply(phi[0], f, one, size)
    _apply(change, one, b, size)
    for a in range(n):
        b[a] -= 2 * D[a]
    _apply(phi[4], b, error, size)
    _apply(phi[3], b, one, size)
    _apply(phi[3], D, other, size)
    for a in range(n):
        error[a] = h * (6 * error[a] - 2 * one[a])
        other[a] = 2 * h * other[a] + error[a]
        move[a] += other[a]
    _apply(change, other, one, size)
    _apply(phi[2], one, other, size)
    worst = 0.0
    for a in range(n):
        allowed = OF_THE_MOVE * (abs(moved[a]) + abs(move[a])) + ROUND_OFF * abs(x[a]) + 1e-300
        allowed += OF_THE_NOISE * math.sqrt(abs(M[_SUBSTEP_NOISE, a, a]) / fraction)
        total = (abs(error[a]) + abs(other[a]) + abs(inner[a])) / allowed
        if not total + allowed < np.inf:
            return np.inf
        worst = max(worst, total)
    return worst


def _correct_covariance(flow: Flow, fraction: float, size: Size) -> float:
    """Put Φ in _CHANGE, and correct Q. It gives the square of that change over what is allowed."""
    M, n, spread = flow.matrices, len(size) or len(flow.W), flow.vectors[_SPARE]
    phi, Q, Phi, product, T = M[_PHI:], M[_SUBSTEP_NOISE], M[_CHANGE], M[_PRODUCT], M[_PHI + 4]
    _multiply(1.0, M[_CHANGE], phi[1], 0.0, phi[1], product, size)
    _multiply(1.0, phi[2], product, 1.0, phi[0], Phi, size)
    _multiply(2 / 3, phi[2], product, 1.0, M[_IDENTITY], T, size)
    worst = _rate(product, spread, size)
    _carry_noise(T, Q, 0.0, Q, M, size)
    for a in range(n):
        spread[a] = math.sqrt(abs(Q[a, a]))
    # A noise that reaches a state only through the change would be halved for ever.
    for a in range(n if fraction > FINEST_FOR_NOISE else 0):
        changed, whole = 0.0, 1e-300
        for c in range(n):
            changed += abs(Phi[a, c] - phi[0, a, c]) * spread[c]
            whole += abs(Phi[a, c]) * spread[c]
        worst = max(worst, changed / whole)
    return (worst / OF_THE_SLOPES) * (worst / OF_THE_SLOPES)


def _substep(flow: Flow, u: Array, h: float, fraction: float, size: Size) -> float:
    """Try a substep, which is this `fraction` of a period. It gives the error over what is allowed.

    The move, Φ and Q are left in _MOVE, _CHANGE and _SUBSTEP_NOISE.
    """
    _evaluate(flow.dynamics, flow.vectors[X], u, flow.vectors[_RATES], flow.matrices[_J])
    if not _exponentials(flow, h, size):
        return np.inf
    error = _move_mean(flow, u, h, fraction, size)
    return max(error, _correct_covariance(flow, fraction, size)) if error < np.inf else np.inf


def _advance(flow: Flow, u: Array, gap: float, size: Size) -> bool:
    """Move x on by the time `gap`, and set Φ and Q. False if it leaves the finite numbers."""
    V, M, n = flow.vectors, flow.matrices, len(size) or len(flow.W)
    x, moved, move, Phi, Q = V[X], V[_MOVED], V[_MOVE], M[JACOBIAN], M[NOISE]
    if flow.period == 0:
        _evaluate(flow.dynamics, x, u, move, Phi)
        total = 0.0
        for a in range(n):
            x[a] = move[a]
            total += 0 * x[a]
            for b in range(n):
                Q[a, b] = flow.W[a, b]
                total += 0 * Phi[a, b]
        return total == 0
    for a in range(n):
        moved[a] = 0.0
    left, span, shortest, tries, taken, is_rough = TICKS, TICKS, 1.0, 0, 0, False
    while left > 0:
        if tries == TRIES:
            shortest = max(TICKS / COARSEST / max(gap / flow.period, 1.0), 1.0)
        h = gap * (span / TICKS)
        error = _substep(flow, u, h, max(h / flow.period, 1 / TICKS), size)
        tries += 1
        if error > 1 and span > shortest:
            span //= 2
            continue
        if error == np.inf:
            return False
        for a in range(n if error > 1 and span == 1 else 0):
            if M[_CHANGE, a, a] > ESCAPING:
                return False
        is_rough |= tries > TRIES and error * OF_THE_NOISE > 1
        for a in range(n):
            x[a], moved[a] = x[a] + move[a], moved[a] + move[a]
        if left < TICKS:
            _carry_noise(M[_CHANGE], Q, 1.0, M[_SUBSTEP_NOISE], M, size)
            _multiply(1.0, M[_CHANGE], Phi, 0.0, Phi, M[_PRODUCT], size)
        new_Phi, new_Q = (M[_PRODUCT], Q) if left < TICKS else (M[_CHANGE], M[_SUBSTEP_NOISE])
        for a in range(n):
            for b in range(n):
                Phi[a, b], Q[a, b] = new_Phi[a, b], new_Q[a, b]
        flow.spans[min(taken, len(flow.spans) - 1)], taken = span, taken + 1
        left -= span
        if (error < 1 / 32 or 2 * span <= shortest) and left & span == 0:
            span *= 2
    flow.counts[0] += tries
    flow.counts[1] += is_rough
    return True


def _noise_root(flow: Flow, root: Array) -> None:
    """A square root of Q, by Cholesky's method on the pivot that is least explained so far.

    Q may be singular, and its series may have left it a little indefinite.
    """
    Q, left, n = flow.matrices[NOISE], flow.vectors[_SPARE], len(root)
    for a in range(n):
        left[a] = Q[a, a]
        for b in range(n):
            root[a, b] = 0.0
    for _ in range(n):
        pivot, most = -1, LEAST_PIVOT
        for a in range(n):
            if left[a] > most * Q[a, a] > 0:
                pivot, most = a, left[a] / Q[a, a]
        if pivot < 0:
            return
        length = math.sqrt(left[pivot])
        for a in range(n):
            total = Q[a, pivot]
            for b in range(n):
                total -= root[a, b] * root[pivot, b] if b != pivot else 0.0
            limit = math.sqrt(max(left[a], 0.0))
            root[a, pivot] = min(max(total / length, -limit), limit)
            left[a] -= root[a, pivot] * root[a, pivot]
        left[pivot] = 0.0


def simulate_steps(flow: Flow, x: Array, u: Array, w: Array, budget: int, first: int) -> int:
    """Fill x after step `first`, for about `budget` substeps. A discrete plant's w is Bw w.

    It gives the last step that it filled, or −k if step k is not finite.
    """
    n, root, flow.counts[0] = x.shape[1], flow.matrices[_PRODUCT], 0
    for k in range(first, min(len(x) - 1, first + budget)):
        for a in range(n):
            flow.vectors[X, a] = x[k, a]
        if not _advance(flow, u[k], flow.period, ()):
            return -(k + 1)
        if flow.period > 0:
            _noise_root(flow, root)
            _apply(root, w[k], flow.vectors[_MOVE], ())
        for a in range(n):
            x[k + 1, a] = flow.vectors[X, a] + (
                flow.vectors[_MOVE, a] if flow.period > 0 else w[k, a]
            )
        if flow.counts[0] > budget:
            break
    return k + 1
