"""The test for outliers and the recovery, whose rule is stated in estimators/core/_gate.py."""

import numpy as np

from robustfilt._util import Array
from ._arrays import Belief, Data, Gate, Scratch, StepModel
from ._roots import _joint_root, _potter_update, _triangularise


def _turns(error: float, angles: Array | None, j: int) -> float:
    """The whole turns in the error of row j, in radians. Only an angle has any."""
    if angles is None:
        return 0.0
    return float(2 * np.pi * np.rint(error / (2 * np.pi))) if angles[j] else 0.0


def _distance(
    model: StepModel, data: Data, belief: Belief, work: Scratch, gate: Gate, r: int, k: int,
    packet: int,
) -> tuple[float, int]:  # fmt: skip
    """A packet's eᵀ S⁻¹ e against the prediction alone, and how many of its entries count."""
    slots, t, i = data.slots[r], min(k, len(model.F) - 1), k % belief.mean.shape[1]
    n, v, gain = model.F.shape[1], gate.mean, work.gains[0, 0]
    _joint_root(belief.covariance[r, i], belief.pivot[r, i] <= 0, work.root, work.sizes)
    for a in range(len(v)):
        v[a] = belief.mean[r, i, a] if a < n else 0.0
    distance, entries = 0.0, 0
    for j in range(slots.shape[1]):
        if gate.packets[j] != packet or slots[k, j] < 0:
            continue
        h, sigma = model.Y[t, slots[k, j], j], model.sigma[t, slots[k, j], j]
        variance = _potter_update(work.root, h, sigma, work.sizes, work.phi, gain)
        error = data.y[r, k, j]
        for a in range(len(v)):
            error -= h[a] * v[a]
        error -= _turns(error, data.angles, j)
        if variance != 0:
            for a in range(len(v)):
                v[a] += gain[a] * error
        if variance > 0:
            distance, entries = distance + error * error / variance, entries + 1
    return distance, entries


def _plan_widening(
    model: StepModel, data: Data, belief: Belief, work: Scratch, gate: Gate, r: int, k: int, j: int
) -> bool:
    """Add row j's part to this step's `widening`, as core/_gate.py says. False if it has none."""
    h, i = model.Y[min(k, len(model.F) - 1), data.slots[r, k, j], j], k % belief.mean.shape[1]
    (n, states), root, phi, projected = gate.shifts.shape, work.root, work.phi, gate.mean
    _joint_root(belief.covariance[r, i], belief.pivot[r, i] <= 0, root, work.sizes)
    error, total = data.y[r, k, j], 0.0
    for c in range(n):
        error -= h[c] * belief.mean[r, i, c]
        projected[c] = 0.0
        for b in range(n):
            projected[c] += h[b] * root[b, c]
    error -= _turns(error, data.angles, j)
    for a in range(states):
        phi[a], seen = 0.0, 0.0
        for c in range(n):
            phi[a] += root[a, c] * projected[c]
            seen += h[c] * gate.shifts[c, a]
        total += (seen * phi[a]) * (seen * phi[a])
    if not (total > 0 and error * error / total < np.inf):
        return False
    for a in range(states):
        gate.widening[r, k, a] += error * error / total * (phi[a] * phi[a])
    return True


def _widen(belief: Belief, work: Scratch, gate: Gate, r: int, k: int) -> None:
    """Add this step's `widening` to the predicted covariance, which is left as a square root."""
    (n, states), i, wide = gate.shifts.shape, k % belief.mean.shape[1], gate.wide
    _joint_root(belief.covariance[r, i], belief.pivot[r, i] <= 0, work.root, work.sizes)
    for a in range(n):
        for c in range(n):
            wide[a, c] = work.root[a, c]
        for c in range(states):
            wide[a, n + c] = gate.shifts[a, c] * np.sqrt(gate.widening[r, k, c])
    _triangularise(wide, n)
    belief.pivot[r, i] = 0.0
    for a in range(n):
        for c in range(n):
            belief.covariance[r, i, a, c] = wide[a, c]


def _apply_gate(
    model: StepModel, data: Data, belief: Belief, work: Scratch, gate: Gate, r: int, k: int
) -> None:
    """Mark as missing each packet that repeats an accepted one, or is too far from its prediction.

    Each is compared with the prediction alone, so the order of the channels does not matter.
    """
    slots, in_a_row, recovers = data.slots[r], gate.in_a_row[r], False
    for j in range(slots.shape[1]):
        for other in range(gate.repeats.shape[2]):
            back = gate.repeats[j, slots[k, j], other] if slots[k, j] >= 0 else 0
            if 0 < back <= k and slots[k - back, j] == other:
                slots[k, j] = -1
    for packet in range(gate.rejected.shape[2]):
        distance, entries = _distance(model, data, belief, work, gate, r, k, packet)
        is_far = rejected = not distance <= gate.limits[entries]
        for j in range(slots.shape[1] if is_far else 0):
            is_due = gate.packets[j] == packet and 0 < gate.recover <= in_a_row[j]
            if (
                is_due
                and slots[k, j] >= 0
                and _plan_widening(model, data, belief, work, gate, r, k, j)
            ):
                rejected, recovers = False, True
        gate.rejected[r, k, packet] = rejected
        for j in range(slots.shape[1]):
            if gate.packets[j] == packet and slots[k, j] >= 0:
                in_a_row[j] = in_a_row[j] + 1 if rejected else 0
                if rejected:
                    slots[k, j] = -1
                if in_a_row[j] == gate.patience and gate.lost_at[r, j] < 0:
                    gate.lost_at[r, j] = k
    if recovers:
        _widen(belief, work, gate, r, k)
