"""Relate a filter's state to its plant's: where to start it, and what it expects to read.

Everything here is for the error system in η = (ξ, xf), with its modes t taken as independent::

    η⁺ = A_t η + B_t w        e = C_t η

The best start for a plant at ξ is the xf = T ξ with the least Σ E‖e‖², which for an observer is ξ
itself. With the observability Gramian RᵀR, where R = [R_ξ R_f], that is T = −R_f⁺ R_ξ, of shape
(order, len ξ). In the basis that has T's columns first, the filter's first states are the plant's.

Gramians are summed over the time in which the filter settles, by doubling their square roots. So
they stay finite for an integrator. The construction is our own, and no bound depends on it.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from robustfilt._util import Array, check, one_blas_thread
from robustfilt.model._ages import LOST
from robustfilt.model.filter._filter import FixedGainFilter, SwitchedFilter, modes_of, with_view
from robustfilt.model.filter._plant_view import SETTLED, PlantView
from robustfilt.model.mjls._lifting import history_layout, lift
from robustfilt.model.network._network import Network
from robustfilt.model.plant._plant import Plant, sensor_at
from ._error_system import error_system_of
from ._nondecaying import NondecayingModes, nondecaying_modes

_LARGEST = 600  # states in the error system; past this, only angles are worth the time
_MOST_DOUBLINGS, _PASSES = 22, 4
_SLOWEST = 1e12  # steps; it stands for a filter that never settles
_RIDGE = 1e-7
_LEAST_EFFECT = 1e-4  # of a plant state's own effect on e, which keeps the basis invertible
_NEARLY_AS_GOOD = 3.0  # a prediction from the plant's own states is kept up to this much more error


def _triangular(rows: Array) -> Array:
    return np.asarray(np.linalg.qr(rows, mode="r"))


def gramian_root(A: Array, C: Array, probabilities: Array, doublings: int) -> Array:
    """Roughly the R with RᵀR = Σ_t p_t (A_tᵀ RᵀR A_t + C_tᵀ C_t), for stacks over the terms t.

    The mean of A is summed over 2^doublings steps. What A's deviations from it add is found by a
    few more passes.
    """
    roots, mean = np.sqrt(probabilities)[:, None, None], np.tensordot(probabilities, A, axes=1)
    outputs = root = _triangular(np.vstack(list(roots * C)))
    for later in range(_PASSES if len(A) > 1 else 1):
        if later:
            root = _triangular(np.vstack([outputs, *(roots * (root @ (A - mean)))]))
        power = mean
        for _ in range(doublings):
            root, power = _triangular(np.vstack([root, root @ power])), power @ power
    return root


class _Connection:
    """One plant and a filter. `step` and `error` are their error system's mean over the modes."""

    def __init__(self, gains: FixedGainFilter, plant: Plant, network: Network) -> None:
        self.plant, self.order = plant, gains.order
        self.system = replace(lift(plant, network), noise=None)
        self.size = n = self.system.size
        self._errors = errors = error_system_of(self.system, gains)
        self._probabilities = errors.stationary @ errors.weights
        self.step, self.error = errors.mode_average(errors.step), errors.mode_average(errors.error)
        radius = np.abs(np.linalg.eigvals(self.step[n:, n : errors.size])).max()
        steps = math.log(SETTLED) / math.log(max(radius, SETTLED)) if radius < 1 else _SLOWEST
        self.settling_steps = min(steps, _SLOWEST)
        horizon = max(2 * self.settling_steps, errors.size)
        self.doublings = min(math.ceil(math.log2(horizon)), _MOST_DOUBLINGS)

    def _root(self, A: Array, C: Array) -> Array:
        return gramian_root(A, C, self._probabilities, self.doublings)

    @cached_property
    def is_observer(self) -> bool:
        """Whether xf = ξ is kept from step to step, with no error."""
        n = self.size
        if self.order != n:
            return False
        rows = np.vstack([self.step[n:], self.error])
        wanted = np.vstack([self.step[:n, :n], np.zeros((len(self.error), n))])
        on_plant, on_filter = rows[:, :n], rows[:, n : 2 * n]
        size = np.abs(on_plant) + np.abs(on_filter)
        return bool((np.abs(on_plant + on_filter - wanted) <= 1e-10 * size).all())

    @cached_property
    def _observability_root(self) -> Array:
        return self._root(self._errors.A, self._errors.error[..., : self.size + self.order])

    def start_errors(self) -> tuple[Array, float]:
        """A view's `start_error` and `settled_error`, if the first states are the plant's."""
        n, both, root = self.plant.n_states, self.size + self.order, self._observability_root
        history = np.eye(self.size, n)
        if (modes := self.nondecaying) is not None:  # as in `plant_state_basis`
            own = modes.pivots < n
            history[n:, modes.pivots[own]] = modes.V[n:, own]
        B, D = self._errors.step[..., both:], self._errors.error[..., both:]
        squares = ((root @ B) ** 2).sum(axis=(1, 2)) + (D**2).sum(axis=(1, 2))
        start = _triangular(root @ np.vstack([history, np.eye(self.order, n)]))
        return start, math.sqrt(self._probabilities @ squares)

    @cached_property
    def least_squares(self) -> tuple[Array, Array, Array]:
        """R_f made square and triangular, R_f T, and the size of each column of R_ξ."""
        n, r, root = self.size, self.order, self._observability_root
        sizes = np.linalg.norm(root, axis=0)
        ridge = np.eye(r, r + n) * _RIDGE * np.where(sizes[n:] > 0, sizes[n:], 1.0)[:, None]
        R = _triangular(np.vstack([np.roll(root, -n, axis=1), ridge]))
        return R[:r, :r], -R[:r, r:], sizes[:n]

    @cached_property
    def _samples(self) -> tuple[Array, Array]:
        """A square root of the covariance of (ξ, xf), in two parts. An observer's has ξ − xf, 0."""
        n, r = self.size, self.order
        A, B = np.split(self._errors.step.swapaxes(1, 2), [n + r], axis=1)  # both transposed
        if self.is_observer:
            root = self._root(A[:, n:, n:], B[..., :n] - B[..., n:]).T
            return root, np.zeros_like(root)
        root = self._root(A, B).T
        return root[:n], root[n:]

    @cached_property
    def nondecaying(self) -> NondecayingModes | None:
        return nondecaying_modes(self.step[: self.size, : self.size])

    @cached_property
    def _tracked(self) -> tuple[Array, Array]:
        """V, whose columns span the non-decaying modes, and the filter's states T V along them."""
        V = np.zeros((self.size, 0)) if self.nondecaying is None else self.nondecaying.V
        R, whitened, _ = self.least_squares
        return V, solve_triangular(R, whitened @ V, check_finite=False)

    def predictor(self, age: int, own_states: bool) -> tuple[Array, Array]:
        """The M for which M xf is near a reading of this age, and the reading's spread about it.

        It is exact along the non-decaying modes, which grow without bound.
        """
        (C, D), (xi, xf) = self.system.split(self.system.mean.sensors[age]), self._samples
        if self.is_observer:
            return C, np.linalg.norm(np.hstack([C @ xi, D]), axis=1)
        V, tracked = self._tracked
        to_modes = np.linalg.pinv(tracked)

        def corrected(M: Array) -> tuple[Array, Array]:
            M = M + (C @ V - M @ tracked) @ to_modes
            return M, np.linalg.norm(np.hstack([C @ xi - M @ xf, D]), axis=1)

        rest = xf - tracked @ to_modes @ xf
        scale = np.linalg.norm(rest, axis=1) + 1e-6 * np.linalg.norm(xf, axis=1) + 1e-300
        inverse = np.linalg.pinv(rest / scale[:, None], rcond=1e-3) / scale
        M, spread = corrected((C @ xi - C @ V @ to_modes @ xf) @ inverse)
        if not own_states:
            return M, spread
        sensor = C if self.order >= self.size else sensor_at(self.plant, age)
        own, own_spread = corrected(sensor @ np.eye(sensor.shape[1], self.order))
        # At the start the plant's own states are exact. An angle has to be followed ever after.
        is_angle = np.isin(np.arange(len(C)), self.plant.angles)
        keep = ~is_angle | (own_spread <= _NEARLY_AS_GOOD * spread)
        return np.where(keep[:, None], own, M), np.where(keep, own_spread, spread)


def _connection(gains: FixedGainFilter, plant: Plant, network: Network) -> _Connection | None:
    large = history_layout([plant], network).size + gains.order > _LARGEST
    return None if large and not plant.angles else _Connection(gains, plant, network)


def plant_state_basis(gains: FixedGainFilter, plant: Plant, network: Network) -> Array | None:
    """The S for which the first entries of S⁻¹ xf are the plant's states.

    None if they are already, or if the filter has too few states, or is too large.
    """
    if gains.order < plant.n_states:
        return None
    with np.errstate(all="ignore"), one_blas_thread():
        pair = _connection(gains, plant, network)
        if pair is None or pair.is_observer:
            return None
        R, whitened, sizes = pair.least_squares
        if not (np.isfinite(R).all() and np.isfinite(whitened).all() and sizes.any()):
            return None
        if (modes := pair.nondecaying) is not None:
            # An integrator that starts far out was there before, so its past values follow it.
            n, whitened, sizes = plant.n_states, whitened.copy(), sizes.copy()
            own = modes.pivots < n
            whitened[:, modes.pivots[own]] += whitened[:, n:] @ modes.V[n:, own]
            sizes[modes.pivots[own]] = np.linalg.norm(whitened[:, modes.pivots[own]], axis=0)
        kept = min(pair.order, pair.size)
        sizes = np.where(sizes > 0, sizes, sizes[sizes > 0].min())
        scale = np.concatenate([sizes[:kept], np.full(pair.order - kept, np.median(sizes))])
        axes, columns = np.linalg.qr(whitened[:, :kept] / sizes[:kept], mode="complete")
        columns = np.hstack([columns, np.eye(pair.order)[:, kept:]])
        # A state that the filter does not follow still needs a direction of its own.
        pivots = np.diag(columns)
        np.fill_diagonal(columns, np.copysign(np.maximum(np.abs(pivots), _LEAST_EFFECT), pivots))
        return np.asarray(solve_triangular(R, axes @ columns) * scale)


def for_plant(
    gains: FixedGainFilter, plant: Plant, network: Network, own_states: bool | None = False
) -> FixedGainFilter:
    """The filter with its plant's operating point and angles, and a `PlantView`.

    `own_states` is as in that view. For an observer, False becomes True.
    """
    modes = list(modes_of(gains)) if isinstance(gains, SwitchedFilter) else []
    predictors = np.zeros((len(modes) or 1, gains.n_outputs, gains.order + gains.n_inputs))
    spread, settling, start_error, settled = np.zeros(gains.n_outputs), 0.0, None, 0.0
    with np.errstate(all="ignore"), one_blas_thread(), suppress(np.linalg.LinAlgError):
        if (pair := _connection(gains, plant, network)) is not None:
            own_states = True if own_states is False and pair.is_observer else own_states
            by_age = {age: pair.predictor(age, bool(own_states)) for age in network.delivered}
            youngest = [min(ages, default=LOST) for ages in network.ages_by_row]
            row_ages = network.row_ages(modes) if modes else np.array([youngest])
            for age, (M, deviation) in by_age.items():
                direct = pair.system.Du[:, : gains.n_inputs]
                M = np.hstack([M, direct if age == 0 else 0 * direct])
                predictors[row_ages == age] = np.broadcast_to(M, predictors.shape)[row_ages == age]
                spread = np.where(np.equal(youngest, age), deviation, spread)
            settling = pair.settling_steps
            if own_states and not pair.is_observer:
                M, rms = pair.start_errors()
                if np.isfinite(M).all() and math.isfinite(rms):
                    start_error, settled = check.frozen(M), rms
    if not np.isfinite(predictors).all():
        predictors[:] = 0
    spread = check.frozen(np.where(np.isfinite(spread), spread, 0.0))
    view = PlantView(
        n_states=plant.n_states,
        own_states=own_states,
        angles=plant.angles,
        predictors=check.frozen(predictors),
        spread=spread,
        settling_steps=settling,
        start_error=start_error,
        settled_error=settled,
    )
    gains, point = with_view(gains, view), plant.operating_point
    if point is None or gains.operating_point is not None:
        return gains
    x = point.x if own_states else np.zeros(gains.order)
    return gains.around(x=x, u=point.u if gains.n_inputs else 0, y=point.y, z=point.z)
