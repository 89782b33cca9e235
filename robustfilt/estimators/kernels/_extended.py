"""The extended Kalman filter: the linear filter's steps, on a model that is linearised at each.

The state s is (x[k], x[k−1], …), as deep as the oldest reading. With x̂ its prediction, a reading
of age d in row j gives the innovation and its row of Y::

    e = y[j] − h_j(x̂[k−d], u[k−d])        Y = ∂h_j/∂x there, on the block of x[k−d]

The gate, the update of the covariance and its prediction are those of `_gate.py` and `_filter.py`,
for the error s − x̂. z and the next step are linearised at the updated estimate. v ends with a
noise for each state of the plant, and then one for each sensor.

Source: Jazwinski, *Stochastic Processes and Filtering Theory*, 1970, section 8.3.
"""

import math

import numpy as np

from robustfilt._util import Array
from ._arrays import MIN_PIVOT, Belief, Data, Flow, Gate, Outputs, Scratch, StepModel, Track
from ._filter import (
    _predict_covariance,
    _square_root_predict,
    _square_root_update,
    _store_covariances,
    _store_from_root,
    _update_covariance,
)
from ._flow import JACOBIAN, NOISE, X, _advance, _noise_root
from ._gate import _apply_gate, _turns
from ._primitives import Size, _evaluate, _index

FINE, SENSORS, TARGET, DYNAMICS, OVERFLOW = range(5)
"""What was not finite."""


def _read_sensors(
    model: StepModel, data: Data, track: Track, n: int, r: int, k: int, step: int
) -> bool:
    """Set the innovations and Y. False if a sensor is not finite. `step` counts from the start."""
    t, slots, order = min(k, len(model.F) - 1), data.slots[r, k], len(track.mean)
    Y, sigma, values, jacobian = model.Y[t], model.sigma[t], track.values, track.jacobian
    for slot in range(len(track.ages)):
        age, is_known = track.ages[slot], False
        for j in range(len(slots)):
            if slots[j] != slot:
                continue
            if not is_known:
                u = track.u[k + len(track.u) - len(track.y) - age]
                _evaluate(track.sensors, track.mean[age * n :], u, values, jacobian)
                is_known = True
            data.y[r, k, j] = track.y[k, j] - values[j]
            total = 0 * values[j]
            for a in range(n):
                Y[slot, j, age * n + a] = jacobian[j, a]
                total += 0 * jacobian[j, a]
            if total != 0 and step >= age:
                return False
            if total != 0:  # the state before step 0 is zero, which may be outside its domain
                slots[j] = -1
            noise = (
                0.0
                if step < age and track.silent[j]
                else track.sigma[min(k, len(track.sigma) - 1), j]
            )
            sigma[slot, j] = Y[slot, j, order + n + j] = noise
    return True


def _update_in_covariance_form(
    model: StepModel, data: Data, belief: Belief, work: Scratch, order: int, r: int, k: int
) -> bool:
    """Take the readings into ``work.P``. False if that needs the square-root form."""
    t, P, before = min(k, len(model.F) - 1), work.P, belief.covariance[r, k & 1]
    kept = belief.pivot[r, k & 1]
    if not kept > 0:
        return False
    for a in range(order):
        for b in range(order):
            P[a, b] = before[a, b]
    for j in range(data.slots.shape[2]):
        slot, work.variances[0, j] = data.slots[r, k, j], 0.0
        if slot >= 0:
            noise = model.sigma[t, slot, j] * model.sigma[t, slot, j]
            h, gains = model.Y[t, slot, j], work.gains[0, j]
            work.variances[0, j] = _update_covariance(P, h, noise, work.phi, gains, order)
            kept *= noise / work.variances[0, j]
    for a in range(order if len(work.stored) else _index(0)):
        for b in range(order):
            work.stored[0, 0, a, b], work.stored[0, 1, a, b] = before[a, b], P[a, b]
    return bool(kept > MIN_PIVOT)


def _update_mean(
    model: StepModel, data: Data, track: Track, out: Outputs, work: Scratch, order: int, r: int,
    k: int,
) -> float:  # fmt: skip
    """Add the readings' `shift` to the mean. It gives their log-likelihood."""
    t, shift, deviance, product = min(k, len(model.F) - 1), track.shift, 0.0, 1.0
    for a in range(order):
        shift[a] = 0.0
    for j in range(data.slots.shape[2]):
        slot, variance, error = data.slots[r, k, j], work.variances[0, j], data.y[r, k, j]
        if slot < 0:
            data.y[r, k, j] = np.nan
            continue
        for a in range(order):
            error -= model.Y[t, slot, j, a] * shift[a]
        turns = _turns(error, data.angles, j)
        error, data.y[r, k, j] = error - turns, data.y[r, k, j] - turns
        for a in range(order if variance != 0 else _index(0)):
            shift[a] += work.gains[0, j, a] * error
        if variance > 0:
            if not 1e-20 < product < 1e20:
                deviance, product = deviance + math.log(product), 1.0
            deviance, product = deviance + error * error / variance, product * 2 * np.pi * variance
            if out.terms.shape[1]:
                out.terms[r, k, j, 0], out.terms[r, k, j, 1] = error, variance
    for a in range(order):
        track.mean[a] += shift[a]
    return -(deviance + math.log(product)) / 2


def _estimate(track: Track, u: Array, x: Array, z: Array, Z: Array, n: int) -> bool:
    """Set x, z and the Jacobian Z from the mean. False if any is not finite."""
    total = 0.0
    for a in range(n if len(x) else 0):
        x[a] = track.mean[a]
    if len(z):
        _evaluate(track.target, track.mean, u, z, track.jacobian)
    for i in range(len(z)):
        total += 0 * z[i]
        for a in range(n):
            Z[i, a] = track.jacobian[i, a]
            total += 0 * Z[i, a]
    return total == 0


def _move(
    model: StepModel, track: Track, flow: Flow, u: Array, size: Size, order: int, k: int
) -> bool:
    """Predict the mean, and set this step's F and Q. False if the dynamics are not finite."""
    t, mean, n = min(k, len(model.F) - 1), track.mean, len(size) or len(flow.W)
    for a in range(n):
        flow.vectors[X, a] = mean[a]
        for b in range(n if len(track.W) else 0):
            flow.W[a, b] = track.W[k, a, b]
    if not _advance(flow, u, track.gaps[min(k, len(track.gaps) - 1)], size):
        return False
    for a in range(np.int64(order) - 1, n - 1, -1):
        mean[a] = mean[a - n]
    for a in range(n):
        mean[a] = flow.vectors[X, a]
        for b in range(n):
            model.F[t, a, b] = flow.matrices[JACOBIAN, a, b]
            model.Q[t, a, b] = flow.matrices[NOISE, a, b]
    return True


def extended_steps(
    model: StepModel, data: Data, belief: Belief, out: Outputs, work: Scratch, track: Track,
    flow: Flow, gate: Gate | None, size: Size, r: int, start: int, predicted: int, budget: int,
    first: int,
) -> tuple[int, int]:  # fmt: skip
    """Filter run r from step `first` on, for about `budget` substeps.

    Its step 0 is the filter's step `start`, and the steps before `predicted` end with a prediction.
    A model with an entry for each step is left complete, with its drive, for the smoother. A `size`
    needs a state with no history. It gives the step at which it stopped, and why.
    """
    n, order = len(size) or len(flow.W), _index(len(size) or len(track.mean))
    ring, pivot, is_kept = belief.covariance[r], belief.pivot[r], data.drive.shape[1] > 0
    flow.counts[0], past, stop = 0, len(track.u) - len(track.y), min(len(track.y), first + budget)
    now = (
        len(data.due) - 1
    )  # which is −1. For a literal, Numba would compile each callee once more.
    for k in range(first, stop):
        if flow.counts[0] > budget:
            return k, FINE
        t, u, after = min(k, len(model.F) - 1), track.u[k + past], (k + 1) & 1
        if out.x_predicted.shape[1]:
            _estimate(track, u, out.x_predicted[r, k], out.z_predicted[r, k], model.Z[t], n)
        if not _read_sensors(model, data, track, n, r, k, start + k):
            return k, SENSORS
        if gate is not None:
            _apply_gate(model, data, belief, work, gate, r, k)
        kept, is_plain = 0.0, _update_in_covariance_form(model, data, belief, work, order, r, k)
        if not is_plain:
            kept = _square_root_update(model, data, belief, work, r, k, k, now)
        belief.loglik[r, 0] += _update_mean(model, data, track, out, work, order, r, k)
        total = 0.0
        for a in range(order):
            total += 0 * track.mean[a]
        if total != 0:
            return k, OVERFLOW
        if not _estimate(track, u, out.x[r, k], out.z[r, k], model.Z[t], n):
            return k, TARGET
        if len(work.stored) and is_plain:
            _store_covariances(model, data, out, work, size, r, k, k, k + 1, now)
        elif len(work.stored):
            _store_from_root(model, data, belief, out, work.root, r, k, now)
        if k >= predicted:
            continue
        if not _move(model, track, flow, u, size, order, k):
            return k, DYNAMICS
        F, least = model.F[t], 0.0
        if is_plain:
            least = _predict_covariance(
                F, work.P, model.Q[t], model.Q_lower[0], work.AP, ring[after], order
            )
            pivot[after] = least
        if is_kept or not least > MIN_PIVOT:
            _noise_root(flow, F[:n, order : order + n])
        if not least > MIN_PIVOT:
            if is_plain:
                kept = _square_root_update(model, data, belief, work, r, k, k, now)
            _square_root_predict(model, belief, work, r, k, kept)
        for a in range(order):
            total += 0 * (ring[after, a, a] * (1.0 if pivot[after] > 0 else ring[after, a, a]))
        if total != 0:
            return k, OVERFLOW
        for a in range(order if is_kept else _index(0)):
            data.drive[0, k, a] = 0.0
            for b in range(order):
                data.drive[0, k, a] -= F[a, b] * track.shift[b]
    return stop, FINE
