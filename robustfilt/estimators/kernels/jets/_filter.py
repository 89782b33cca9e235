"""The extended Kalman filter as jets, in the covariance form and with no gate.

For one reading, with its row h of Y and the variance r of its noise::

    φ = P hᵀ        s = h φ + r        K = φ / s        shift += K e        P −= K φᵀ
"""

from typing import NamedTuple

from robustfilt._util import Array
from robustfilt.estimators.kernels._arrays import Flow
from robustfilt.estimators.kernels._gate import _turns
from robustfilt.estimators.kernels._primitives import Size
from ._arithmetic import JetCode, _combine, _jet_add_product, _jet_carry, _jet_evaluate
from ._flow import JACOBIAN, NOISE, STATE, JetFlow, _jet_advance

MEAN, _SHIFT, _ROW, _PHI, TRACK_VECTORS = range(5)
COVARIANCE, TRANSITION, _ADDED, _SPARE, TRACK_MATRICES = 0, 1, 2, 3, 5


class JetTrack(NamedTuple):
    """One run, as a `Track` has it."""

    sensors: JetCode
    target: JetCode
    noise: Array
    """The jet of the sensors' variances."""
    angles: Array
    ages: Array
    """(steps, rows): the age of each reading, or −1."""
    y: Array
    u: Array
    gaps: Array
    vectors: Array
    matrices: Array
    """Jets of the size of the history. TRANSITION starts with the rows that shift it."""
    values: Array
    slopes: Array
    """Scratch space for the sensors and the target."""
    terms: Array
    """(2, jet, steps, entries): e and s for each row of y, and then any ẑ and its variance."""


def _jet_variance(track: JetTrack, row: int, first: int, s: Array, size: Size) -> None:
    """Set h from this row of the slopes, on the states from `first` on; and φ, and s = h φ."""
    h, phi, order = track.vectors[_ROW], track.vectors[_PHI], len(size) or track.vectors.shape[2]
    h[:], phi[:] = 0.0, 0.0
    for d in range(len(h)):
        for a in range(len(size) or track.slopes.shape[2]):
            h[d, first + a] = track.slopes[d, row, a]
    _jet_add_product(1.0, track.matrices[COVARIANCE], h, phi, size)
    for d in range(len(h)):
        total = 0.0
        for a in range(order):
            total += h[0, a] * phi[d, a] + (h[d, a] * phi[0, a] if d else 0.0)
        s[d] = total


def _jet_update(track: JetTrack, k: int, j: int, size: Size) -> None:
    """Take the reading in row j, whose sensor has been evaluated."""
    V, P, e, s = (
        track.vectors,
        track.matrices[COVARIANCE],
        track.terms[0, :, k, j],
        track.terms[1, :, k, j],
    )
    shift, h, phi, order = V[_SHIFT], V[_ROW], V[_PHI], len(size) or V.shape[2]
    _jet_variance(track, j, track.ages[k, j] * track.slopes.shape[2], s, size)
    for d in range(len(h)):
        error = -track.values[d, j] if d else track.y[k, j] - track.values[0, j]
        for a in range(order):
            error -= h[0, a] * shift[d, a] + (h[d, a] * shift[0, a] if d else 0.0)
        e[d], s[d] = error, s[d] + track.noise[d, j]
    e[0] -= _turns(e[0], track.angles, j)
    inverse = 1 / s[0]
    for d in range(len(h)):
        for a in range(order):
            gain = phi[0, a] * inverse
            change = (phi[d, a] - gain * s[d]) * inverse if d else 0.0
            shift[d, a] += gain * e[d] + change * e[0]
            for b in range(order):
                P[d, a, b] -= gain * phi[d, b] + change * phi[0, b]


def _jet_predict(
    track: JetTrack, jets: JetFlow, flow: Flow, u: Array, gap: float, size: Size
) -> bool:
    mean, x, M = track.vectors[MEAN], jets.vectors[STATE], track.matrices
    n = len(size) or x.shape[1]
    for d in range(len(mean)):
        for a in range(n):
            x[d, a] = mean[d, a]
    if not _jet_advance(jets, flow, u, gap, size):
        return False
    for d in range(len(mean)):
        for a in range(mean.shape[1] - 1, -1, -1):
            mean[d, a] = x[d, a] if a < n else mean[d, a - n]
        for a in range(n):
            for b in range(n):
                M[TRANSITION, d, a, b] = jets.matrices[JACOBIAN, d, a, b]
                M[_ADDED, d, a, b] = jets.matrices[NOISE, d, a, b]
    _jet_carry(M[TRANSITION], M[COVARIANCE], 1.0, M[_ADDED], M[_SPARE:], size)
    return True


def jet_steps(
    track: JetTrack, jets: JetFlow, flow: Flow, size: Size, budget: int, first: int
) -> int:
    """Fill the `terms` from step `first` on, for about `budget` substeps.

    It gives the step at which it stopped, or −1 if it cannot follow the plant.
    """
    (steps, rows), mean, shift = track.y.shape, track.vectors[MEAN], track.vectors[_SHIFT]
    flow.counts[0], stop = 0, min(steps, first + budget)
    for k in range(first, stop):
        if flow.counts[0] > budget:
            return k
        shift[:], known = 0.0, -1
        for j in range(rows):
            age = track.ages[k, j]
            if age >= 0 and age != known:
                older, known = age * track.slopes.shape[2], age
                _jet_evaluate(
                    track.sensors, mean, older, track.u[k - age], track.values, track.slopes
                )
            if age >= 0:
                _jet_update(track, k, j, size)
        _combine(1.0, mean, 1.0, shift, mean)
        if track.terms.shape[3] > rows:
            _jet_evaluate(track.target, mean, 0, track.u[k], track.values, track.slopes)
        for j in range(rows, track.terms.shape[3]):
            _jet_variance(track, j - rows, 0, track.terms[1, :, k, j], size)
            for d in range(len(mean)):
                track.terms[0, d, k, j] = track.values[d, j - rows]
        gap = track.gaps[min(k, len(track.gaps) - 1)]
        if k + 1 < steps and not _jet_predict(track, jets, flow, track.u[k], gap, size):
            return -1
    return stop
