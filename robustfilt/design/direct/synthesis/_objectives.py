"""The exact cost of a filter on a few plants, with its gradient in the gains.

In mode m, of probability p_m, the gains Θ_m = [[G, K], [L, J]] act on (xf, y) = R_m s. So the rows
M_m of η⁺ and Z_m of e are affine in them. With P the Riccati solution at the level τ, and S the
second moment of s under the worst disturbance, the entropy I(τ) has the gradient::

    ∂I / ∂Θ_m = 2 p_m [(P M_m)_xf; −Z_m] S R_mᵀ

Gains have the axes (set, xf⁺ and ẑ, xf and y), and a gradient has the plants in front of those.
The derivation is our own; see docs/direct.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from robustfilt._util import Array
from robustfilt.design.direct.search._disturbance import (
    Disturbances,
    Response,
    response_to,
    warm_start,
    worst_disturbances,
)
from robustfilt.design.direct.system._error_systems import (
    ErrorSystems,
    JumpSystems,
    pole_margin,
    whitened_basis,
)
from robustfilt.design.direct.system._linalg import T, symmetric_part, triangular_inverse

_NARROW = 4  # a dither is needed where a peak is so many times narrower than the error's spectrum
_TINY = 1e-150  # so that an error of exactly zero has a logarithm


@dataclass(frozen=True)
class GainPattern:
    """Which gains the descent may move.

    Each set is [[G, K], [L, J]]. There is one for each mode, or one for all without timestamps.
    """

    order: int
    free: Array
    """(set, row, column): whether the descent may move the entry. The others are held as zeros."""
    fixed: Array
    sensors: Array
    """To track non-decaying modes, the first columns are ``fixed − [K; J] sensors[set]``."""
    decay: float | None
    """The rate at which the filter must forget."""
    set_index: Array
    """The set that each term of the chain uses. Without timestamps, one entry serves them all."""

    @property
    def n_tracked(self) -> int:
        """How many of the first states are the internal model."""
        return int(self.fixed.shape[1])

    def completed(self, gains: Array) -> Array:
        """The gains with the columns that the regulator equations fix."""
        gains = gains.copy()
        gains[..., : self.n_tracked] = self.fixed - gains[..., self.order :] @ self.sensors
        return gains

    def free_part(self, gains: Array) -> Array:
        """The inverse of `per_mode`."""
        return np.asarray(gains[np.unique(self.set_index, return_index=True)[1]] * self.free)

    def per_mode(self, gains: Array, modes: int) -> Array:
        """The completed gains, with one set for each of the chain's `modes`, repeats included."""
        return self.by_term(self.completed(gains), modes)

    def by_term(self, sets: Array, terms: int) -> Array:
        """The entry of `sets` that each term uses. The multiplicative noise's terms come last."""
        return np.asarray(sets[np.resize(self.set_index, terms)])

    def by_set(self, terms: Array) -> Array:
        """The sum of the terms that use each set, for each plant."""
        shape = terms.shape[2:]
        sums: Array = terms.reshape(len(terms), -1, len(self.set_index), *shape).sum(axis=1)
        if len(self.set_index) == len(self.free):
            return sums
        pooled = np.zeros((len(terms), len(self.free), *shape))
        np.add.at(pooled.swapaxes(0, 1), self.set_index, sums.swapaxes(0, 1))
        return pooled


class Evaluation(NamedTuple):
    """Some costs of one filter. Each field has one entry for each cost."""

    values: Array
    """The logarithm of a squared norm, or of a smooth bound on one."""
    gradients: Array
    P_ff: Array
    """For each set, the observability Gramian of xf. With X it nearly gives the Hessian."""
    X: Array
    """For each set, the second moment of (xf, y), counted with the set's fraction of the time."""
    is_constraint: Array
    """Whether the value must only stay below zero. The largest of the others is minimised."""


class AffineErrorSystems:
    """The error systems of some plants, as an affine function of the gains.

    Their rows are ``idle + write · gains · read``, in a basis that suits the gains given here.
    """

    def __init__(self, systems: JumpSystems, pattern: GainPattern, gains: Array) -> None:
        modes = len(systems.modes)
        sensors = pattern.by_term(pattern.sensors, len(systems.successor))
        self._connect(
            systems, pattern, sensors, *(pattern.per_mode(M, modes) for M in (gains, 0 * gains))
        )
        self._one_channel = bool((systems.weights == systems.weights[0]).all())

    @classmethod
    def scheduled(
        cls, systems: JumpSystems, patterns: Sequence[GainPattern], factors: Array, gains: Array
    ) -> Self:
        """For gains that are a sum of terms, side by side, of which the first is constant.

        Each plant has its own pattern, and its own row of `factors` for the terms.
        """
        found, modes, terms = cls.__new__(cls), len(systems.modes), len(systems.successor)
        each = np.einsum(
            "bt,srtc->bsrc", factors, gains.reshape(*gains.shape[:2], len(factors.T), -1)
        )
        pairs = list(zip(patterns, each, strict=True))
        found._connect(
            systems,
            replace(patterns[0], free=np.tile(patterns[0].free, len(factors.T))),
            np.array([one.by_term(one.sensors, terms) for one in patterns]),
            np.array([one.per_mode(M, modes) for one, M in pairs]),
            np.array([one.per_mode(0 * M, modes) for one, M in pairs]),
        )
        read = factors[:, None, :, None, None] * found._read[:, :, None]
        found._read, found._one_channel = read.reshape(*read.shape[:2], -1, read.shape[-1]), False
        return found

    def _connect(
        self, systems: JumpSystems, pattern: GainPattern, sensors: Array, gains: Array, idle: Array
    ) -> None:
        """`gains` are completed, and `idle` is what that leaves of them with no free gain."""
        self.pattern, self._systems, r = pattern, systems, pattern.order
        self.n_plants, basis = len(systems.rows), whitened_basis(systems.closed(gains))
        self._idle = systems.closed(idle).in_basis(basis)
        self._read = systems.signals(r)[1]
        # The gains act on the innovation, which is y less what the internal model predicts.
        self._read[..., r:, :] -= sensors @ self._read[..., : pattern.n_tracked, :]
        self._read[..., : len(basis)] = self._read[..., : len(basis)] @ basis
        self._write = np.zeros((r + systems.n_targets,) * 2)
        self._write[:r, :r] = triangular_inverse(basis)[-r:, -r:]
        self._write[r:, r:] = -np.eye(systems.n_targets)
        self.barrier = 0.0
        """The weight of what keeps the filter's rate below `GainPattern.decay`."""

    @property
    def readings(self) -> Array:
        """y, less what the filter's first states say of it, as rows in (η, w)."""
        return self._read[..., self.pattern.order :, :]

    def at(self, gains: Array) -> ErrorSystems | None:
        """None if the filter is not stable. It cannot change whether the plants are."""
        idle, n = self._idle, self._systems.size
        rows = idle.rows.copy()
        by_term = self.pattern.by_term(self._write @ gains, len(idle.successor))
        rows[..., n:, :] += by_term @ self._read
        batch = ErrorSystems(rows, idle.weights, idle.size, idle.successor, idle.n_modes)
        alone = self._alone(batch[:1] if self._one_channel else batch)
        return batch if alone.are_stable().all() else None

    def _alone(self, batch: ErrorSystems) -> ErrorSystems:
        """The filter alone with G / √β, which is stable if it forgets at the rate β."""
        own = slice(self._systems.size, batch.size)
        rows = batch.rows[..., own, own] / np.sqrt(self.pattern.decay or 1.0)
        return ErrorSystems(rows, batch.weights, self.pattern.order, batch.successor, batch.n_modes)

    def with_decay_barrier(self, batch: ErrorSystems, found: Evaluation) -> Evaluation:
        """The costs plus a barrier: the logarithm of the total energy of the system G / √β."""
        alone, r = self._alone(batch), self.pattern.order
        stein, identity = alone.stein(), alone.identity(r)
        P, S = stein.solve_backward(identity, 1e-8), stein.solve_forward(identity, 1e-8)
        energy = np.maximum(np.einsum("bijj->b", P), r)
        moments = (T(alone.weights) @ S.reshape(*S.shape[:2], -1)).reshape(alone.rows.shape)
        read = self._read[..., self._systems.size : batch.size]
        terms = T(self._write[:r, :r]) @ alone.after(P) @ alone.rows @ moments @ T(read)
        values, gradients = found.values.copy(), found.gradients.copy()
        values[: len(P)] += self.barrier * np.log(energy)
        factors = 2 * self.barrier / np.sqrt(self.pattern.decay or 1.0) / energy
        slopes = (
            factors[:, None, None, None] * self.pattern.by_set(terms) * self.pattern.free[:, :r]
        )
        gradients[: len(P), :, :r] += slopes
        return found._replace(values=values, gradients=gradients)

    def _moments(self, batch: ErrorSystems, response: Response, weights: Array) -> Array:
        """For each term, the second moment of s with (xf, y), weighted by its probability."""
        size, feedback = batch.size, response.F @ response.S
        S = np.empty((*response.S.shape[:2], *(batch.rows.shape[-1],) * 2))
        S[..., :size, :size], S[..., size:, :size] = response.S, feedback
        S[..., :size, size:] = T(feedback)
        white = response.stationary[..., None, None] * response.V
        S[..., size:, size:] = feedback @ T(response.F) + white
        frequencies = T(batch.weights) * weights[:, None, None]
        each = (frequencies @ S.reshape(*S.shape[:2], -1)).reshape(len(S), -1, *S.shape[2:])
        return np.asarray(each @ T(self._read))

    def _slope(self, batch: ErrorSystems, P: Array, error: Array, moments: Array) -> Array:
        """The gradient of the mean of η⁺ᵀ P η⁺ + eᵀe, where `error` gives e."""
        after = batch.after(P)[..., self._systems.size :, :]
        pulled = np.concatenate([after @ batch.step, error], axis=-2)
        return np.asarray(
            2 * T(self._write) @ self.pattern.by_set(pulled @ moments) * self.pattern.free
        )

    def evaluation(
        self, batch: ErrorSystems, response: Response, levels: Array, costs: Array, weights: Array
    ) -> Evaluation:
        """For costs that change as ``weights·I(levels)`` does. `response` is the worst there."""
        n, r, P = self._systems.size, self.pattern.order, response.storage(levels)
        moments = self._moments(batch, response, weights / costs)
        time = (T(batch.weights) @ response.stationary[..., None])[..., None] + 1e-300
        into, after = self._write[:r, :r], batch.after(P)[..., n:, n:]
        P_ff = T(into) @ self.pattern.by_set(time * after) @ into / self.pattern.by_set(time)
        return Evaluation(
            np.log(costs),
            self._slope(batch, P, batch.error, moments),
            symmetric_part(P_ff),
            symmetric_part(self.pattern.by_set(self._read @ moments)),
            np.zeros(len(P), bool),
        )

    def slope_of_energy(self, batch: ErrorSystems, response: Response) -> Array:
        """The gradient of the error's energy from the second moments that `response` holds."""
        moments = self._moments(batch, response, np.ones(len(batch)))
        return self._slope(batch, response.P[:, 0], batch.error, moments)

    def slope_of_moment(
        self, batch: ErrorSystems, white: Response, P: Array, weights: Array
    ) -> Array:
        """The gradient of ``weights·tr(P S)``, where S is the second moment under white noise."""
        energy = batch.stein().solve_backward(P, 1e-5)
        return self._slope(batch, energy, 0 * batch.error, self._moments(batch, white, weights))


class Objective:
    """A cost for each plant. It remembers its last disturbances, to start the next evaluation."""

    def __init__(self, plants: AffineErrorSystems) -> None:
        self.plants = plants

    def __call__(self, gains: Array) -> Evaluation | None:
        """None where the cost is infinite."""
        batch = self.plants.at(gains)
        if batch is None or (found := self.of(batch)) is None:
            return None
        return self.plants.with_decay_barrier(batch, found) if self.plants.pattern.decay else found

    def of(self, batch: ErrorSystems) -> Evaluation | None:
        """The costs of these error systems, without the barrier."""
        raise NotImplementedError

    def accept(self) -> bool:
        """Note that the descent moves to the last gains. False if it needs a new calibration."""
        return True


class H2Cost(Objective):
    """The squared H2 norm of each plant."""

    _last: Response | None = None

    def of(self, batch: ErrorSystems) -> Evaluation | None:
        response = response_to(batch, guess=self._last)
        if not response.stable.all():
            return None
        self._last, ones = response, np.ones(len(batch))
        return self.plants.evaluation(batch, response, 0 * ones, response.error + _TINY, ones)


class HinfCost(Objective):
    """For each plant, the least over τ of τ + I(τ) / c. It falls to the squared H∞ norm as c grows.

    The first evaluation sets c, so that the second term is about `gap` times the worst τ.
    """

    def __init__(
        self,
        plants: AffineErrorSystems,
        gap: float,
        near: float,
        before: Disturbances | None = None,
        rise: float = 1.01,
        dither: bool = True,
    ) -> None:
        """`near` guesses the worst τ. `before` is from the same plants, at a wider gap.

        A trial that raises the worst cost by more than the factor `rise` may count as infinite.
        """
        super().__init__(plants)
        self._gap, self._rise, self._may_dither = gap, rise, dither
        self._c = self._dither = 0.0
        self._white: Response | None = None
        self._tried = self.accepted = before
        self._near = np.full(plants.n_plants, near + _TINY)

    @property
    def levels(self) -> Array:
        """The τ of the gains last accepted, which is just above each squared norm."""
        return self._near if self.accepted is None else self.accepted.levels

    @property
    def is_calibrated(self) -> bool:
        """Whether c still gives about the gap, which it does not once the norm has fallen far."""
        assert self.accepted is not None
        return bool(self.accepted.entropy.max() < 2.5 * self._gap * self._c * self.levels.max())

    def accept(self) -> bool:
        self.accepted = self._tried
        return self.is_calibrated

    def _worst(self, batch: ErrorSystems, upper: float = np.inf) -> Disturbances | None:
        """The worst disturbances whose divergence is c."""
        dither = None
        if self._dither:
            self._white = response_to(batch, guess=self._white)
            dither = self._dither * self._white.S
        start = warm_start(batch, self.accepted.response if self.accepted else None, dither)
        return worst_disturbances(batch, np.full(len(batch), self._c), start, self.levels, upper)

    def _calibrated(self, batch: ErrorSystems) -> Disturbances | None:
        """Set c and the dither. Both depend on the τ that they lead to."""
        self._white = response_to(batch)
        white = entropy = float(self._white.error.max()) + _TINY
        if self.accepted is not None:
            entropy = max(entropy, float(self.accepted.entropy.max()))
        narrowest = pole_margin(batch) if self._may_dither else np.inf
        for again in range(8):
            level = float(self.levels.max())
            c = entropy / (self._gap * level)
            if again and abs(np.log(c / self._c)) < 0.25:
                break
            width = min(white / level, 0.2)  # about that of the error's spectrum
            self._c, self._dither = c, width if width > _NARROW * narrowest else 0.0
            if (found := self._worst(batch)) is None:
                return None
            self.accepted, entropy = found, float(found.entropy.max()) + _TINY
        return self.accepted

    def of(self, batch: ErrorSystems) -> Evaluation | None:
        if self._c and (now := self.accepted) is not None:
            highest = float((now.levels + now.entropy / self._c).max())
            found = self._worst(batch, self._rise * highest)
        else:
            found = self._calibrated(batch)
        if found is None:
            return None
        self._tried, (response, levels, entropy) = found, found
        costs, weights = levels + entropy / self._c, 1 / (response.divergence + 1e-6 * self._c)
        result = self.plants.evaluation(batch, response, levels, costs, weights)
        if not self._dither:
            return result
        assert self._white is not None
        P, weights = response.storage(levels), self._dither * weights / costs
        more = self.plants.slope_of_moment(batch, self._white, P, weights)
        return result._replace(gradients=result.gradients + more)


class MixedCost(Objective):
    """The squared H2 norms, while each squared H∞ norm stays below a level."""

    def __init__(self, plants: AffineErrorSystems, gap: float, level: float) -> None:
        super().__init__(plants)
        self._h2, self._hinf = H2Cost(plants), HinfCost(plants, gap, level, rise=1.3)
        self._level = level
        self._limits: Array | None = None

    def accept(self) -> bool:
        self._hinf.accept()
        return True

    def of(self, batch: ErrorSystems) -> Evaluation | None:
        mean, peak = self._h2.of(batch), self._hinf.of(batch)
        if mean is None or peak is None:
            return None
        if self._limits is None:  # the smooth bound may stay as far above the norm as it starts
            self._limits = peak.values + np.log(self._level / self._hinf.levels)
        peak = peak._replace(values=peak.values - self._limits, is_constraint=~peak.is_constraint)
        return Evaluation(*map(np.concatenate, zip(mean, peak, strict=True)))
