"""The covariance form for many runs side by side, so that each loop over the runs is vectorised.

It is `_filter._covariance_steps` and `_filter._update_means` in one, with the same equations and
tests. Each run is a SIMD lane. A missing reading has a gain of zero, so no run branches.
"""

import math
from typing import NamedTuple

import numpy as np

from robustfilt._util import Array
from ._arrays import MIN_PIVOT, TINY, Belief, Data, Outputs, StepModel
from ._primitives import _index

# The rows of `Lanes.entry`. _INVERSE is 1 / variance, and _CAME is 1 if the entry arrived.
_ERROR, _VARIANCE, _INVERSE, _GAIN, _CAME = range(5)
# The rows of `Lanes.totals`: the fraction of P that a step keeps, −2 log-likelihood, the product
# and the number of the variances, P's pivot, and 1 as long as the covariance form has been safe.
_KEPT, _DEVIANCE, _PRODUCT, _COUNT, _PIVOT, _SAFE = range(6)


class Lanes(NamedTuple):
    """Scratch space for runs side by side, which are the last axis of each array."""

    P: Array
    AP: Array
    x: Array
    phi: Array
    entry: Array
    """Values for one entry of y. The constants above name its rows, and those of `totals`."""
    totals: Array
    y: Array
    slots: Array
    buffer: Array
    """The outputs. These last three hold a block of steps."""


def _subtract(total: Array, left: Array, right: Array) -> None:
    for r in range(len(total)):
        total[r] -= left[r] * right[r]


def _combine(total: Array, start: float, weights: Array, terms: Array) -> None:
    """total = start + Σ weights[e]·terms[e]. Four terms in a pass save most of the stores."""
    whole = len(terms) // 4 * 4
    for r in range(0 if whole else len(total)):
        total[r] = start
    for e in range(0, whole, 4):
        a, b, c, d = weights[e], weights[e + 1], weights[e + 2], weights[e + 3]
        A, B, C, D = terms[e], terms[e + 1], terms[e + 2], terms[e + 3]
        if e == 0:
            for r in range(len(total)):
                total[r] = start + a * A[r] + b * B[r] + c * C[r] + d * D[r]
        elif a != 0 or b != 0 or c != 0 or d != 0:
            for r in range(len(total)):
                total[r] += a * A[r] + b * B[r] + c * C[r] + d * D[r]
    for e in range(whole, len(terms)):
        a, A = weights[e], terms[e]
        for r in range(len(total) if a != 0 else 0):
            total[r] += a * A[r]


def _wrap(error: Array, angles: Array | None, j: int) -> None:
    """Take the whole turns off the errors of row j, if it is an angle."""
    if angles is None:
        return
    for r in range(len(error) if angles[j] else 0):
        error[r] -= 2 * np.pi * np.rint(error[r] / (2 * np.pi))


def _update(
    h: Array, sigma: float, came: Array, lanes: Lanes, angles: Array | None, j: int
) -> None:
    """The measurement update for row j of y, with sensor h, in the runs where `came` is 1."""
    P, x, entry, totals, phi = lanes.P, lanes.x, lanes.entry, lanes.totals, lanes.phi
    error, variance, inverse, gain = entry[_ERROR], entry[_VARIANCE], entry[_INVERSE], entry[_GAIN]
    kept, deviance, product = totals[_KEPT], totals[_DEVIANCE], totals[_PRODUCT]
    noise = sigma * sigma
    for a in range(len(x)):
        _combine(phi[a], 0.0, h, P[a])
    _combine(variance, noise, h, phi)
    _combine(gain, 0.0, h, x)
    for r in range(len(came)):
        inverse[r] = 1 / variance[r] if came[r] else 0.0
        error[r] -= gain[r]
    _wrap(error, angles, j)
    for r in range(len(came)):
        kept[r] *= noise * inverse[r] if came[r] else 1.0
        product[r] *= variance[r] if came[r] else 1.0
    for r in range(len(came)):
        deviance[r] += error[r] * inverse[r] * error[r]
    for a in range(len(x)):
        along, mean = phi[a], x[a]
        for r in range(len(gain)):
            gain[r] = along[r] * inverse[r]
            mean[r] += gain[r] * error[r]
        for b in range(len(x)):
            _subtract(P[a, b], gain, phi[b])


def _smallest_relative_pivot(P: Array, work: Array, least: Array, lower_bound: Array) -> None:
    """As in `_kernels.py`. It goes in `least` for the runs whose `lower_bound` is below 1e-3."""
    for a in range(len(P)):
        for b in range(a + 1):
            left, ratio, pivot, source = work[b, a], work[a, b], work[b, b], P[a, b]
            for r in range(len(left)):
                left[r] = source[r]
            for e in range(b):
                _subtract(left, work[a, e], work[e, b])
            for r in range(len(left) if b < a else 0):
                ratio[r] = left[r] / pivot[r]
        for r in range(len(least)):
            if lower_bound[r] < 1e-3:
                found = work[a, a, r] / P[a, a, r] if work[a, a, r] > TINY else 0.0
                least[r] = min(least[r] if a else 1.0, found)


def _predict(model: StepModel, P: Array, AP: Array, least: Array, spare: Array) -> None:
    """P becomes F P Fᵀ + Q, and `least` its smallest relative pivot, or a bound on that."""
    F, Q, Q_lower, n, doubtful = model.F[0], model.Q[0], model.Q_lower[0], len(P), False
    for a in range(n):
        for b in range(n):
            _combine(AP[a, b], 0.0, F[a], P[b])
    for r in range(len(least)):
        least[r] = 1.0
    for a in range(n):
        for b in range(a + 1):
            lower, upper = P[a, b], P[b, a]
            _combine(lower, Q[a, b], F[b], AP[a])
            for r in range(len(lower) if b < a else 0):
                upper[r] = lower[r]
        diagonal, bound = P[a, a], Q_lower[a]
        for r in range(len(least)):
            least[r] = min(least[r], bound / max(diagonal[r], TINY))
    for r in range(len(least)):
        spare[r], doubtful = least[r], doubtful | (least[r] < 1e-3)
    if doubtful:
        _smallest_relative_pivot(P, AP, least, spare)


def _copy(target: Array, source: Array) -> None:
    for r in range(len(target)):
        target[r] = source[r]


def _load(data: Data, first: int, start: int, stop: int, y: Array, slots: Array) -> None:
    """Some steps of each run, with the runs last. A missing entry is 0, in slot −1."""
    for r in range(y.shape[2]):
        values, run_slots = data.y[first + r], data.slots[first + r]
        for k in range(_index(stop - start)):
            for j in range(_index(y.shape[1])):
                slots[k, j, r] = slot = run_slots[_index(start) + k, j]
                value = values[_index(start) + k, j]
                y[k, j, r] = value if slot >= 0 else 0.0


def _buffer_outputs(Z: Array, P: Array, x: Array, phi: Array, out: Outputs, buffer: Array) -> None:
    """One step's x, P, z and z's variance, each flat, one after the other."""
    states, kept, targets = out.x.shape[2], out.P.shape[2], out.z.shape[2]
    for a in range(states):
        _copy(buffer[a], x[a])
    for a in range(kept):
        for b in range(kept):
            _copy(buffer[states + a * kept + b], P[max(a, b), min(a, b)])
    for i in range(targets):
        _combine(buffer[states + kept * kept + i], 0.0, Z[i], x)
        if kept:
            for a in range(len(x)):
                _combine(phi[a], 0.0, Z[i], P[a])
            noise = 0.0
            for c in range(len(x), Z.shape[1]):
                noise += Z[i, c] * Z[i, c]
            _combine(buffer[states + kept * kept + targets + i], noise, Z[i], phi)


def _store(buffer: Array, at: int, target: Array, first: int, start: int, stop: int) -> int:
    """Move one output from `buffer`, run by run, so that memory is written in order."""
    width = target.shape[2]
    for r in range(buffer.shape[2] if width else 0):
        run = target[first + r]
        for k in range(_index(stop - start)):
            for a in range(_index(width)):
                run[_index(start) + k, a] = buffer[k, _index(at) + a, r]
    return int(at + width)


def _filter_block(
    model: StepModel, data: Data, out: Outputs, lanes: Lanes, first: int, start: int, stop: int
) -> None:
    """Filter the block of steps that `lanes` holds."""
    P, x, phi, entry, totals = lanes.P, lanes.x, lanes.phi, lanes.entry, lanes.totals
    pivot, safe, drive = totals[_PIVOT], totals[_SAFE], data.drive
    kept, deviance, product = totals[_KEPT], totals[_DEVIANCE], totals[_PRODUCT]
    for k in range(stop - start):
        _copy(kept, pivot)
        for j in range(model.Y.shape[2]):
            slots, came, readings = lanes.slots[k, j], entry[_CAME], totals[_COUNT]
            for slot in range(model.Y.shape[1]):
                if model.sigma[0, slot, j] > 0:
                    for r in range(len(came)):
                        came[r] = slots[r] == slot
                        readings[r] += came[r]
                    _copy(entry[_ERROR], lanes.y[k, j])
                    h, sigma = model.Y[0, slot, j], model.sigma[0, slot, j]
                    _update(h, sigma, came, lanes, data.angles, j)
            for r in range(len(product)):
                if not 1e-20 < product[r] < 1e20:
                    deviance[r] += math.log(product[r]) if product[r] > 0 else 0.0
                    product[r] = 1.0
        _buffer_outputs(model.Z[0], P, x, phi, out, lanes.buffer[k])
        _predict(model, P, lanes.AP, pivot, entry[_ERROR])
        for a in range(len(x)):
            _combine(phi[a], 0.0, model.F[0, a], x)
        for a in range(len(x)):
            _copy(x[a], phi[a])
        for r in range(len(pivot)):
            safe[r] = safe[r] if (kept[r] > MIN_PIVOT) & (pivot[r] > MIN_PIVOT) else 0.0
        for a in range(drive.shape[2]):
            for r in range(len(pivot)):
                x[a, r] += drive[min(first + r, len(drive) - 1), start + k, a]


def filter_lanes(
    model: StepModel, data: Data, belief: Belief, out: Outputs, lanes: Lanes, first: int,
    head: int, start: int, end: int,
) -> None:  # fmt: skip
    """The estimates of the runs from `first` on, for the steps from `start` up to `end`.

    `belief` is read at step `head`, and written at the last step. In between `lanes` holds it.

    The model is constant, with uncorrelated noise. A run that needs the square-root form at some
    step keeps its `belief`, and is marked unsafe.
    """
    (runs, steps, _), (n, count), i = data.y.shape, lanes.x.shape, head % 2
    totals = lanes.totals
    deviance, product, readings = totals[_DEVIANCE], totals[_PRODUCT], totals[_COUNT]
    pivot, safe = totals[_PIVOT], totals[_SAFE]
    for r in range(count if start == head else 0):
        deviance[r], product[r], readings[r], safe[r] = 0.0, 1.0, 0.0, 1.0
        pivot[r] = belief.pivot[first + r, i]
        for a in range(n):
            lanes.x[a, r] = belief.mean[first + r, i, a]
            for b in range(n):
                lanes.P[a, b, r] = belief.covariance[first + r, i, a, b]
    flat = out.P.reshape(runs, steps, out.P.shape[2] * out.P.shape[3])
    for k in range(start, end, len(lanes.buffer)):
        if not safe.any():
            return
        stop, at = min(k + len(lanes.buffer), end), 0
        _load(data, first, k, stop, lanes.y, lanes.slots)
        _filter_block(model, data, out, lanes, first, k, stop)
        for target in (out.x, flat, out.z, out.z_variance):
            at = _store(lanes.buffer, at, target, first, k, stop)
    for r in range(count if end == steps else 0):
        if safe[r]:
            total = deviance[r] + math.log(product[r]) + readings[r] * math.log(2 * np.pi)
            belief.loglik[first + r, steps % 2] = belief.loglik[first + r, i] - total / 2
            belief.pivot[first + r, steps % 2] = pivot[r]
            for a in range(n):
                belief.mean[first + r, steps % 2, a] = lanes.x[a, r]
                for b in range(n):
                    belief.covariance[first + r, steps % 2, a, b] = lanes.P[a, b, r]
