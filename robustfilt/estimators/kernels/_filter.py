"""The Kalman recursion.

With v = (s, white noise), where s has n entries and v has `width`, the model is::

    s⁺ = F v + drive        y = Y v        z = Z v

Each entry of y, with its row h of Y, updates the mean and the covariance P of v in turn::

    φ = P hᵀ      K = φ / (h φ)      v ← v + K (y − h v)      P ← P − K φᵀ

That serves correlated noise and missing entries alike. A step uses this covariance form where it
is accurate, and otherwise Potter's square-root form. Covariances and means are separate passes, so
that runs with the same gains share the first. A late reading is used by filtering forward again
from its own sample. An angle is first moved by whole turns to where it is nearest to h v.

Source: Bierman, *Factorization Methods for Discrete Sequential Estimation*, 1977. The switch
between the forms is our own: see "Numerics" in docs/estimators.md.

`now` is the step up to which packets have arrived, or −1 if readings are not reorganized.
"""

import math
from typing import Any

import numpy as np

from robustfilt._util import Array
from ._arrays import MIN_PIVOT, TINY, Belief, Data, Gate, Outputs, Scratch, StepModel
from ._gate import _apply_gate, _turns
from ._primitives import Size, _index
from ._roots import _covariance_of, _joint_root, _potter_update, _product, _triangularise


def _store_from_root(
    model: StepModel, data: Data, belief: Belief, out: Outputs, after: Array, g: int, k: int,
    now: int,
) -> None:  # fmt: skip
    """Store one step's covariances, given a root of v's after its readings."""
    t, at, i = min(k, len(model.F) - 1), k if now < 0 else now, k % belief.pivot.shape[1]
    before, was_root = belief.covariance[g, i], belief.pivot[g, i] <= 0
    for a in range(out.S.shape[2]):
        if data.slots[g, k, a] >= 0 and (now < 0 or data.due[k, a] == now):
            h = model.Y[t, data.slots[g, k, a], a]
            for b in range(a + 1):
                if data.slots[g, k, b] >= 0 and (now < 0 or data.due[k, b] == now):
                    value = _covariance_of(h, before, model.Y[t, data.slots[g, k, b], b], was_root)
                    out.S[g, at, a, b] = out.S[g, at, b, a] = value
    if k == at:
        for a in range(out.P.shape[2]):
            for b in range(a + 1):
                value = 0.0
                for c in range(after.shape[1]):
                    value += after[a, c] * after[b, c]
                out.P[g, k, a, b] = out.P[g, k, b, a] = value
        for a in range(out.z_variance.shape[2]):
            # k >= 0 is True. For a literal, Numba would compile the function once more.
            out.z_variance[g, k, a] = _covariance_of(model.Z[t, a], after, model.Z[t, a], k >= 0)


def _smallest_relative_pivot(P: Array, work: Array, n: int) -> float:
    """The least D[a] / P[a, a] in P = L D Lᵀ: 1 if P is diagonal, and 0 if it is singular."""
    least = 1.0
    for a in range(n):
        for b in range(a + 1):
            left = P[a, b]
            for e in range(b):
                left -= work[a, e] * work[e, b]
            work[b, a], work[a, b] = left, left / work[b, b] if b < a else left
        if not left > TINY:
            return 0.0
        least = min(least, left / P[a, a])
    return least


def _update_covariance(P: Array, h: Array, noise: float, phi: Array, gains: Array, n: int) -> float:
    """Take the reading h·s, with noise of this variance, into P. It gives the innovation's."""
    variance = noise
    for a in range(n):
        dot = 0.0
        for b in range(n):
            dot += P[a, b] * h[b]
        phi[a] = dot
        variance += dot * h[a]
    inverse = 1 / variance
    for a in range(n):
        gains[a] = gain = phi[a] * inverse
        for b in range(n):
            P[a, b] -= gain * phi[b]
    return variance


def _predict_covariance(
    F: Array, P: Array, Q: Array, Q_lower: Array, AP: Array, after: Array, n: int
) -> float:
    """after = F P Fᵀ + Q. It gives its smallest relative pivot, or a lower bound on that."""
    for a in range(n):
        for b in range(n):
            dot = 0.0
            for e in range(n):
                dot += F[a, e] * P[b, e]
            AP[a, b] = dot
    least = 1.0  # a cheap lower bound on the pivot, from the process noise alone
    for a in range(n):
        for b in range(a + _index(1)):
            dot = Q[a, b]
            for e in range(n):
                dot += AP[a, e] * F[b, e]
            after[a, b] = after[b, a] = dot
        least = min(least, Q_lower[a] / max(dot, TINY))
    return _smallest_relative_pivot(after, AP, n) if least < 1e-3 else least


def _covariance_steps(
    model: StepModel, data: Data, belief: Belief, work: Scratch, size: Size, g: int, first: int,
    start: int, stop: int, now: int,
) -> Any:  # fmt: skip
    """Steps in the covariance form, which is several times cheaper than the square-root form.

    A step stands only if P stays far from singular and no reading cancels too much of it. The
    result is the first step that was not taken.
    """
    slots, due, ring, pivot = data.slots[g], data.due, belief.covariance[g], belief.pivot[g]
    F, Y, Q, sigma, Q_lower = model.F, model.Y, model.Q, model.sigma, model.Q_lower
    P, AP, phi, gains, variances = work.P, work.AP, work.phi, work.gains, work.variances
    stored, widths = work.stored, work.widths
    n, rows, i = _index(len(size) or F.shape[1]), _index(Y.shape[2]), _index(start % len(ring))
    for k in range(_index(start), _index(stop)):
        kept, t, c = pivot[i], min(k, _index(len(F) - 1)), k - _index(first)
        after = i + _index(1) if i + _index(1) < len(ring) else _index(0)
        if kept <= 0:
            return np.int64(k)
        for a in range(n):
            for b in range(n):
                P[a, b] = ring[i, a, b]
        for j in range(rows):
            variances[c, j] = 0.0
            if slots[k, j] < 0 or (now >= 0 and due[k, j] > now):
                continue
            slot = _index(slots[k, j])
            noise = sigma[t, slot, j] * sigma[t, slot, j]
            variance = _update_covariance(P, Y[t, slot, j], noise, phi, gains[c, j], n)
            variances[c, j], kept = variance, kept * noise * (1 / variance)
        least = _predict_covariance(F[t], P, Q[t], Q_lower[t], AP, ring[after], n)
        if not (kept > MIN_PIVOT and least > MIN_PIVOT):
            return np.int64(k)
        for a in range(n if len(stored) else _index(0)):
            for b in range(n):
                stored[c, 0, a, b], stored[c, 1, a, b] = ring[i, a, b], P[a, b]
        pivot[after], widths[c], i = least, n, after
    return stop


def _store_covariances(
    model: StepModel, data: Data, out: Outputs, work: Scratch, size: Size, g: int, first: int,
    start: int, stop: int, now: int,
) -> None:  # fmt: skip
    """Store the covariances of steps in which no two readings share noise."""
    Y, Z, stored, slots, due = model.Y, model.Z, work.stored, data.slots[g], data.due
    S, P, z_variance, phi = out.S[g], out.P[g], out.z_variance[g], work.phi
    n, states = _index(len(size) or model.F.shape[1]), _index(P.shape[1])
    for k in range(_index(start), _index(stop)):
        t, c, at = min(k, _index(len(Y) - 1)), k - _index(first), k if now < 0 else _index(now)
        for a in range(_index(S.shape[1])):
            if slots[k, a] >= 0 and (now < 0 or due[k, a] == now):
                slot = _index(slots[k, a])
                for e in range(n):
                    dot = 0.0
                    for b in range(n):
                        dot += stored[c, 0, e, b] * Y[t, slot, a, b]
                    phi[e] = dot
                for b in range(a + _index(1)):
                    if slots[k, b] >= 0 and (now < 0 or due[k, b] == now):
                        dot = model.sigma[t, slot, a] * model.sigma[t, slot, a] if a == b else 0.0
                        for e in range(n):
                            dot += phi[e] * Y[t, _index(slots[k, b]), b, e]
                        S[at, a, b] = S[at, b, a] = dot
        if k == at:
            for a in range(n):
                for b in range(a + _index(1) if a < states else _index(0)):
                    P[k, a, b] = P[k, b, a] = stored[c, 1, a, b]
            for a in range(_index(z_variance.shape[1])):
                # now < -1 is False. For a literal, Numba would compile the function once more.
                z_variance[k, a] = _covariance_of(Z[t, a], stored[c, 1], Z[t, a], now < -1)


def _square_root_update(
    model: StepModel, data: Data, belief: Belief, work: Scratch, g: int, first: int, k: int,
    now: int,
) -> float:  # fmt: skip
    """One step's readings, into ``work.root``. It gives the fraction of variance that they keep."""
    t, c, i, kept = min(k, len(model.F) - 1), k - first, k % belief.pivot.shape[1], 1.0
    root = work.root
    _joint_root(belief.covariance[g, i], belief.pivot[g, i] <= 0, root, work.sizes)
    for j in range(model.Y.shape[2]):
        slot = data.slots[g, k, j]
        work.variances[c, j] = 0.0
        if slot >= 0 and (now < 0 or data.due[k, j] <= now):
            sigma, gain = model.sigma[t, slot, j], work.gains[c, j]
            variance = _potter_update(root, model.Y[t, slot, j], sigma, work.sizes, work.phi, gain)
            work.variances[c, j] = variance
            kept *= sigma * sigma / variance if variance > 0 else 0.0
    work.widths[c] = len(root)
    return kept


def _square_root_predict(
    model: StepModel, belief: Belief, work: Scratch, g: int, k: int, kept: float
) -> None:
    """From ``work.root`` to the next step. It hands back to the covariance form if that is safe."""
    ring, pivot, moved = belief.covariance[g], belief.pivot[g], work.moved
    n, after = model.F.shape[1], (k + 1) % len(ring)
    _product(model.F[min(k, len(model.F) - 1)], work.root, moved)
    _triangularise(moved, n)
    least = 1.0 if model.uncorrelated else 0.0
    for a in range(n if model.uncorrelated else 0):
        total = 0.0
        for b in range(a + 1):
            total += moved[a, b] * moved[a, b]
        least = min(least, moved[a, a] * moved[a, a] / total) if total > TINY else 0.0
    pivot[after] = least if least * kept > 10 * MIN_PIVOT else 0.0
    for a in range(n):
        for b in range(n):
            dot = 0.0 if pivot[after] > 0 else moved[a, b]
            for e in range(min(a, b) + 1 if pivot[after] > 0 else 0):
                dot += moved[a, e] * moved[b, e]
            ring[after, a, b] = dot


def _log_variances(work: Scratch, steps: int, each: bool) -> None:
    """Σ log(2π·variance) for each step, or all of it at the last if only the total is needed."""
    total, product = 0.0, 1.0
    for c in range(steps):
        for variance in work.variances[c]:
            if variance > 0:
                if not 1e-20 < product < 1e20:
                    total, product = total + math.log(product), 1.0
                product *= 2 * np.pi * variance
        work.logs[c] = 0.0
        if each or c == steps - 1:
            work.logs[c], total, product = total + math.log(product), 0.0, 1.0


def _update_means(
    model: StepModel, data: Data, belief: Belief, out: Outputs, work: Scratch, size: Size,
    g: int, r: int, first: int, stop: int, now: int,
) -> None:  # fmt: skip
    """Apply the gains of steps first to stop − 1 to run r."""
    gains, variances, logs, widths, v = work.gains, work.variances, work.logs, work.widths, work.phi
    F, Y, Z, slots, due, y = model.F, model.Y, model.Z, data.slots[g], data.due, data.y[r]
    drive, ring, loglik = data.drive[min(r, len(data.drive) - 1)], belief.mean[r], belief.loglik[r]
    x, z, x_before, z_before = out.x[r], out.z[r], out.x_predicted[r], out.z_predicted[r]
    innovation, terms = out.innovation[r], out.terms[r]
    n, rows, last = _index(len(size) or F.shape[1]), _index(Y.shape[2]), _index(len(F) - 1)
    i, states, targets = _index(first % len(ring)), _index(x.shape[1]), _index(z.shape[1])
    for k in range(_index(first), _index(stop)):
        t, c, at = min(k, last), k - _index(first), k if now < 0 else _index(now)
        after, width = i + _index(1) if i + _index(1) < len(ring) else _index(0), _index(widths[c])
        if len(x_before) and (now < 0 or c == 0):  # what was expected before the readings came
            old = i if now < 0 else _index(now % len(ring))
            for a in range(n):
                if a < states:
                    x_before[at, a] = ring[old, a]
            for a in range(targets):
                dot = 0.0
                for b in range(n):
                    dot += Z[min(at, last), a, b] * ring[old, b]
                z_before[at, a] = dot
        # The state's entries have loops of their own, which unroll. The noise's are often empty.
        for a in range(n):
            v[a] = ring[i, a]
        for a in range(n, width):
            v[a] = 0.0
        deviance = logs[c]
        for j in range(rows):
            if slots[k, j] < 0 or (now >= 0 and due[k, j] > now):
                continue
            slot, variance = _index(slots[k, j]), variances[c, j]
            prior = error = y[k, j]
            for b in range(n):
                prior -= Y[t, slot, j, b] * ring[i, b]
                error -= Y[t, slot, j, b] * v[b]
            for b in range(n, width):
                error -= Y[t, slot, j, b] * v[b]
            turns = _turns(error, data.angles, j)
            prior, error = prior - turns, error - turns
            if j < _index(innovation.shape[1]) and (now < 0 or due[k, j] == now):
                innovation[at, j] = prior
            if variance != 0:
                for a in range(n):
                    v[a] += gains[c, j, a] * error
                for a in range(n, width):
                    v[a] += gains[c, j, a] * error
                deviance += error * error / variance if variance > 0 else 0.0
                if len(terms) and variance > 0:
                    terms[k, j, 0], terms[k, j, 1] = error, variance
        for a in range(targets if k == at else _index(0)):
            dot = 0.0
            for b in range(width):
                dot += Z[t, a, b] * v[b]
            z[k, a] = dot
        for a in range(n):
            if a < states and k == at:
                x[k, a] = v[a]
            dot = drive[k, a] if a < _index(drive.shape[1]) else 0.0
            for b in range(n):
                dot += F[t, a, b] * v[b]
            ring[after, a] = dot
        for a in range(n if width > n else _index(0)):
            for b in range(n, width):
                ring[after, a] += F[t, a, b] * v[b]
        loglik[after], i = loglik[i] - deviance / 2, after


def filter_batch(
    model: StepModel, data: Data, belief: Belief, out: Outputs, work: Scratch, size: Size,
    uncorrelated: bool | None, gate: Gate | None, window: int, first: int, steps: int,
) -> None:  # fmt: skip
    """Filter from step `first` up to `steps`. With a `window` of −1 nothing is reorganized.

    With `uncorrelated` None, the covariance form is not even compiled. A `gate` needs a group for
    each run, and a block of one step.
    """
    groups, _, rows = data.slots.shape
    for g in range(groups):
        k = first
        while k < steps:
            start, stop, now = k, min(k + len(work.logs), steps), window
            if window >= 0:
                stop, now = k + 1, k
                for sample in range(k - 1, max(k - window, 0) - 1, -1):
                    for j in range(rows):
                        if data.due[sample, j] == k and data.slots[g, sample, j] >= 0:
                            start = sample
            if gate is not None:
                _apply_gate(model, data, belief, work, gate, g, k)
            k = start
            while k < stop:
                end = k
                if uncorrelated is not None:
                    end = _covariance_steps(model, data, belief, work, size, g, start, k, stop, now)
                    if len(work.stored):
                        _store_covariances(model, data, out, work, size, g, start, k, end, now)
                if end < stop:
                    kept = _square_root_update(model, data, belief, work, g, start, end, now)
                    if len(work.stored):
                        _store_from_root(model, data, belief, out, work.root, g, end, now)
                    _square_root_predict(model, belief, work, g, end, kept)
                k = min(end + 1, stop)
            _log_variances(work, stop - start, window >= 0)
            for r in range(g, len(data.y) if groups == 1 else g + 1):
                _update_means(model, data, belief, out, work, size, g, r, start, stop, now)
