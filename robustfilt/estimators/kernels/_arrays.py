"""The records of arrays that the kernels work on. Numba compiles named tuples, and not classes.

A *slot* is the index of a reading's age among the ages that the network can deliver, or −1 for a
missing reading. A *group* is a set of runs with the same slots, and so the same gains.
"""

from typing import NamedTuple

import numpy as np

from robustfilt._util import Array
from ._pieces import by_pieces
from ._stacks import contiguous, padded

MIN_PIVOT = 1e-5  # the covariance form may lose five digits in a step, and no more
TINY = 1e-140  # squares below this would be denormal, which is slow


class StepModel(NamedTuple):
    """``s⁺ = F v``, ``y = Y v`` and ``z = Z v`` for v = (s, white noise).

    Time is the first axis, and its last entry serves for all later steps.
    """

    F: Array
    Y: Array
    """(time, slot, row, v): each row of y is read through one of its slots."""
    Z: Array
    Q: Array
    Q_lower: Array
    """A diagonal lower bound on the process noise's covariance Q."""
    sigma: Array
    """The standard deviation of the noise in each reading."""
    uncorrelated: bool
    """Whether each reading has noise, uncorrelated with the plant, z and the other rows of y."""


class Data(NamedTuple):
    """The signals of a batch. y is (runs, time, row)."""

    y: Array
    slots: Array
    """(groups, time, row), with −1 for a missing entry. One group serves all runs, or one each."""
    due: Array
    """(time, row): the step at which each entry arrives, if entries are reorganized."""
    drive: Array
    """(1 or runs, time, leading states): what a known input adds to s⁺."""
    angles: Array | None
    """Which rows wrap at ±π. With None, the code for that is not even compiled."""


class Belief(NamedTuple):
    """The predicted state, in ring buffers: (runs or groups, step modulo the length, …)."""

    mean: Array
    loglik: Array
    covariance: Array
    pivot: Array
    """The covariance's smallest relative pivot, or 0 where `covariance` holds a square root."""


class Gate(NamedTuple):
    """The test for outliers."""

    limits: Array
    """The greatest squared distance, by the number of entries in the packet."""
    packets: Array
    """The packet that each row of y travels in."""
    repeats: Array
    """(row, slot, other slot): how many steps earlier the same packet would have come, or 0."""
    rejected: Array
    """(runs, time, packet)."""
    in_a_row: Array
    """(runs, row): how many times in a row each row of y has been rejected."""
    patience: int
    lost_at: Array
    """(runs, row): the first step at which `in_a_row` reached `patience`, or −1."""
    recover: int
    """After so many rejections in a row the covariance is widened. With 0 it never is."""
    shifts: Array
    """(state, plant's state): how s moves with each of the plant's states."""
    widening: Array
    """(runs, time, plant's state): the variance that each step added along each of `shifts`."""
    mean: Array
    """Scratch space for v."""
    wide: Array
    """Scratch space for a root of the covariance, with `shifts` beside it."""


class Outputs(NamedTuple):
    """Runs or groups come first, and then time. What is not wanted is empty on a later axis."""

    x: Array
    z: Array
    x_predicted: Array
    z_predicted: Array
    innovation: Array
    P: Array
    z_variance: Array
    S: Array
    terms: Array
    """(runs, time, row, 2): each entry's innovation and variance, given the entries before."""


class Scratch(NamedTuple):
    """Scratch space. The first five hold a block of steps, between the two passes."""

    gains: Array
    variances: Array
    logs: Array
    widths: Array
    """How many entries of v each step's gains act on."""
    stored: Array
    """The covariance before and after the readings, if covariances are wanted."""
    P: Array
    AP: Array
    root: Array
    moved: Array
    sizes: Array
    phi: Array


class Series(NamedTuple):
    """One run of `Data`, for the smoother, and the `shifts` and `widening` of its `Gate`.

    The model ends with an unused column of noise for each column of `widening`.
    """

    slots: Array
    y: Array
    drive: Array
    angles: Array | None
    shifts: Array
    widening: Array


class Trail(NamedTuple):
    """What the smoother's forward pass leaves at each step, and what it carries between steps."""

    means: Array
    roots: Array
    """Of v. The backward pass makes these two the smoothed ones."""
    offsets: Array
    links: Array
    """This step's a is ``offsets + links @ (the next step's a, white noise)``."""
    mean: Array
    root: Array


def make_model(F: Array, Y: Array, Z: Array) -> StepModel:
    """Stacks may be short of steps (the last repeats) and of noise columns (they are zero)."""
    steps, width = max(map(len, (F, Y, Z))), max(M.shape[-1] for M in (F, Y, Z))
    F, Y, Z = (padded(M, steps, width) for M in (F, Y, Z))
    n = F.shape[1]
    readings = Y.reshape(steps, -1, Y.shape[-1])
    noise = readings[..., n:]
    sigma = np.linalg.norm(noise, axis=-1)
    others = np.concatenate([F[..., n:], Z[..., n:]], axis=1)
    row = np.tile(np.arange(Y.shape[2]), Y.shape[1])
    uncorrelated = bool(
        (sigma > 0)[readings.any(axis=-1)].all()
        and not (noise @ others.swapaxes(1, 2)).any()
        and not (noise @ noise.swapaxes(1, 2))[:, row[:, None] != row].any()
    )
    sensitivity = readings[..., :n]
    for _ in range(n):  # a reading with no noise of its own takes the first that reaches it
        sensitivity = sensitivity * (sigma == 0)[..., None]
        if not sensitivity.any():
            break
        sigma = np.where(sigma > 0, sigma, np.linalg.norm(sensitivity @ F[..., n:], axis=-1))
        sensitivity = sensitivity @ F[..., :n]
    Q = F[..., n:] @ F[..., n:].swapaxes(1, 2)
    lower = _diagonal_lower_bound(Q) if uncorrelated else np.zeros((steps, n))
    sigma = contiguous(sigma.reshape(Y.shape[:3]))
    return StepModel(F, Y, Z, contiguous(Q), contiguous(lower), sigma, uncorrelated)


def _diagonal_lower_bound(Q: Array) -> Array:
    """Q's diagonal, times the least eigenvalue of its correlation matrix."""
    diagonal = np.einsum("kii->ki", Q)
    std = np.sqrt(np.where(diagonal > 0, diagonal, 1))[..., None]
    least = by_pieces(np.linalg.eigvalsh, Q / std / std.swapaxes(1, 2))[:, :1]
    return np.asarray(diagonal * np.maximum(least, 0))


def first_belief(mean: Array, root: Array, runs: int, groups: int, ring: int) -> Belief:
    """The prior for every run, in ring buffers of length `ring`."""
    return Belief(
        mean=np.tile(np.asarray(mean, dtype=float), (runs, ring, 1)),
        loglik=np.zeros((runs, ring)),
        covariance=np.tile(root, (groups, ring, 1, 1)),
        pivot=np.zeros((groups, ring)),
    )


def shifted(belief: Belief) -> Belief:
    """The ring buffers one step on: what stood at index 1 stands at 0."""
    order = (np.arange(belief.mean.shape[1]) + 1) % belief.mean.shape[1]
    return Belief(*(contiguous(ring[:, order]) for ring in belief))


class Code(NamedTuple):
    """A traced function of (x, u): the address of its machine code, and its constants."""

    address: int
    constants: Array


class Flow(NamedTuple):
    """A nonlinear plant's dynamics, and the space in which `_flow.py` takes a step of them."""

    dynamics: Code
    W: Array
    """Bw Bwᵀ."""
    period: float
    """0 for a discrete plant."""
    reach: int
    """The most links in a shortest chain by which one state moves another."""
    vectors: Array
    matrices: Array
    """`_flow.py` names their parts. Each matrix starts as the identity."""
    spans: Array
    """The length in ticks of each of the last step's substeps, as far as they fit."""
    counts: Array
    """How many substeps have been tried, and how many steps fell short of their accuracy."""


class Track(NamedTuple):
    """One run of an extended Kalman filter, beside its `Data` and its `Belief`.

    Those two describe the error of the prediction: their y is the innovation, and their mean is 0.
    """

    sensors: Code
    target: Code
    sigma: Array
    """(time, row): each reading's noise, where the last entry serves for all later steps."""
    W: Array
    """(time, state, state): the `Flow`'s W at each step. It has no steps if that is constant."""
    ages: Array
    """The age of each slot."""
    silent: Array
    """The rows of y whose readings from before step 0 have no noise."""
    y: Array
    u: Array
    """It starts as many steps before y as the history is deep."""
    gaps: Array
    """The time from each step to the next, where the last entry serves for all later steps."""
    mean: Array
    """The prediction of (x[k], x[k−1], …)."""
    shift: Array
    """Scratch space for what the readings add to that."""
    values: Array
    jacobian: Array
    """Scratch space for the sensors and the target."""
