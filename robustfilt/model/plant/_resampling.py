"""A plant from continuous time, sampled again at many periods at once.

For each period h, as power series in h that all periods share::

    exp(A h)        G = ∫₀ʰ exp(A t) dt        Q = ∫₀ʰ exp(A t) B Bᵀ exp(Aᵀ t) dt

Each result is (periods, n, n). These are the integrals of `_sampling`, which has the source.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from robustfilt._util import Array
from robustfilt.errors import ModelError
from ._plant import Plant
from ._sampling import balanced, halvings_for

_TERMS = 24  # of each series, on a step where the norm of A h is at most 1/2


class Sampled(NamedTuple):
    """A plant's matrices, with the periods on the first axis."""

    A: Array
    Bw: Array
    Bu: Array
    Q: Array
    """The covariance of the white noise, whose root belongs in the top left corner of Bw."""


def _integrals(A: Array, B: Array, periods: Array) -> tuple[Array, Array, Array]:
    """exp(A h), ∫ exp(A t) dt and ∫ exp(A t) B Bᵀ exp(Aᵀ t) dt, for each period h.

    Series on a short step are doubled. Doubling exp(A h) − I keeps the digits of a short period.
    """
    n, longest = len(A), float(periods.max()) or 1.0
    doublings = halvings_for(2 * np.linalg.norm(A, 1) * longest)
    h = longest / 2**doublings
    held, noise = [h * np.eye(n)], [h * B @ B.T]
    for k in range(2, max(_TERMS, 2 * n) + 1):
        held.append(A @ held[-1] * (h / k))
        noise.append((A @ noise[-1] + noise[-1] @ A.T) * (h / k))
    powers = np.cumprod(np.tile(periods[:, None] / longest, len(held)), axis=1)
    G, Q = np.tensordot(powers, held, axes=1), np.tensordot(powers, noise, axes=1)
    E = A @ G
    for _ in range(doublings):
        step = E + np.eye(n)
        E, G, Q = E + step @ E, G + step @ G, Q + step @ Q @ step.swapaxes(1, 2)
    return E + np.eye(n), G, Q


class Resampler:
    """Samples a plant at other periods than its own.

    Whatever enters the continuous states, other than white noise, is held over each period: u, a
    held w, and the states that `shaped` added. Each state that was added after sampling is a
    first-order signal of its own.
    """

    def __init__(self, plant: Plant) -> None:
        source = plant._continuous
        if source is None:
            raise ModelError(
                "times needs a plant from continuous time, and this one is discrete. Build it with "
                "Plant.from_continuous or from_control, or give each step its own matrices with "
                "Plant.time_varying."
            )
        if plant.multiplicative is not None or any(M.any() for d, M in plant.A.items() if d):
            raise ModelError(
                "times cannot apply to state delays or multiplicative noise, which are given for "
                "one period. Give each step its own matrices with Plant.time_varying."
            )
        self.plant, self.dt = plant, source.dt
        own = self._own = np.delete(np.arange(len(source.A)), list(source.discrete))
        rest = self._rest = np.delete(np.arange(plant.n_states), own)
        self._A, units = balanced(source.A[np.ix_(own, own)])
        self._x = units[:, None]
        self._B = source.Bw[own] / self._x * source.white  # zero if w is held
        self.white = len(source.A) if source.white else 0
        """How many leading columns of Bw are the root of the white noise."""
        step, G, _ = (M[0] for M in _integrals(self._A, self._B, np.array([self.dt])))
        A = plant.A.get(0, np.zeros((plant.n_states,) * 2))
        if isinstance(plant.Bu, Mapping):
            raise ModelError(
                "times cannot apply to a late input, whose delay is counted in periods. Build the "
                "plant without input_delay, and give u as it was that long before each time."
            )
        self._Bu = np.zeros((len(A), 0)) if plant.Bu is None else plant.Bu
        self._poles = np.diag(A)[rest]
        added = np.hstack([A[rest] * (1 - np.eye(len(A)))[rest], self._Bu[rest]])
        error = np.abs(A[own][:, own] / self._x * units - step).max() / max(np.abs(step).max(), 1)
        if error > 1e-7 or added.any() or not ((self._poles >= 0) & (self._poles <= 1)).all():
            raise ModelError(
                "times cannot apply, because the plant's dynamics were changed after it was "
                "sampled. Make the change in continuous time, or use Plant.time_varying."
            )
        entering = (
            np.hstack([A[own][:, rest], plant.Bw[own, self.white :], self._Bu[own]]) / self._x
        )
        if entering.any() and np.linalg.svd(G, compute_uv=False)[-1] < 1e-11 * self.dt:
            raise ModelError(
                f"times cannot apply, because a mode repeats itself every dt = {self.dt:g}, which "
                "hides what the inputs do to it. Build the plant with another dt."
            )
        self._held = np.linalg.solve(G, entering) if entering.any() else entering

    def at(self, periods: Array) -> Sampled:
        plant, x, own, rest = self.plant, self._x, self._own, self._rest
        ratio = periods[:, None] / self.dt
        with np.errstate(all="ignore"):
            step, G, Q = _integrals(self._A, self._B, periods)
            rate = 2 * np.log(self._poles.clip(1e-300))
            growth = np.where(rate < 0, np.expm1(rate * ratio) / np.expm1(rate), ratio)
        if not (np.isfinite(step).all() and np.isfinite(Q).all()):
            raise ModelError(
                f"the plant's state overflows in a gap of {periods.max():g} in times. Give the "
                "times in the plant's own unit, or split the recording there."
            )
        widths = (plant.n_states, plant.n_disturbances, plant.n_inputs)
        A, Bw, Bu = (np.zeros((len(periods), plant.n_states, width)) for width in widths)
        ends = np.cumsum([len(self._poles), plant.n_disturbances - self.white])
        rows, held = own[:, None], np.split(x * (G @ self._held), ends, 2)
        A[:, rows, rest], Bw[:, own, self.white :], Bu[:, own] = held
        A[:, rows, own] = x * step / x.T
        A[:, rest, rest] = self._poles**ratio
        Bw[:, rest] = np.sqrt(growth)[..., None] * plant.Bw[rest]
        covariance = np.zeros((len(periods), self.white, self.white))
        if self.white:
            covariance[:, rows, own] = x * Q * x.T
        return Sampled(A, Bw, Bu, covariance)
