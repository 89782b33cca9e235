"""The Kalman filter on the augmented state, for any delays.

The ages are known, so each step is a linear model of the lifted state ξ, of n entries::

    ξ⁺ = F (ξ, w) + Bu u        y[row] = Y[age of that row, row] (ξ, w)        z = Z (ξ, w)

F is (steps, n, width), Y (steps, ages, n_outputs, width) and Z (steps, n_targets, width).

Source, for a delay of one step: Safarinejadian and Mozaffari, *A new Kalman filter based state
estimation method for multi-input multi-output unit time-delay systems*.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from robustfilt._util import Array, MatrixLike, warn
from robustfilt.estimators.core._augmented import AugmentedEstimator, LiveEstimator, Segment
from robustfilt.estimators.core._gate import (
    Gated,
    LiveGated,
    history_shifts,
    read_gate,
    warn_if_lost,
)
from robustfilt.estimators.core._moments import Moments, moment_factors
from robustfilt.estimators.engine._linear import OutputOptions, likelihood_terms, run_kernel
from robustfilt.estimators.engine._smoother import require_smoother_memory, smoothed
from robustfilt.estimators.kernels._arrays import Belief, Data, Gate, Outputs, StepModel, make_model
from robustfilt.estimators.kernels._stacks import contiguous, join_columns, require_memory
from robustfilt.model._ages import LOST
from robustfilt.model.filter._estimate import Estimate
from robustfilt.model.mjls._jump_system import JumpSystem, SystemMatrices
from robustfilt.model.network._network import ChannelLike
from robustfilt.model.plant._plant import Plant, TimeVaryingPlant


class KalmanFilter(Gated, AugmentedEstimator):
    """The best linear estimate, given the readings and their ages.

    Its state is the plant's history, so it serves any delays, and noise that the plant and the
    sensors share. A, Q and R may be singular. It takes nothing from a lost reading.

    Parameters
    ----------
    plant : Plant or TimeVaryingPlant
    channel : Channel, list of Channel or None
        Only its ages, rows and `noise_at` matter here, not its probabilities or schedule.
    x0, P0 : array_like, optional
        The mean and covariance of x[0] before y[0], with older states zero. At a multiple of that
        size they describe (x[0], x[−1], …). By default zero or the operating point, and the
        stationary covariance.
    gate : float, optional
        A probability, such as 0.999. A reading whose innovation is past that χ² quantile is
        taken as missing, and marked in ``Estimate.rejected``. Each channel is tested by itself.
    recover : int, optional
        After the gate has rejected a row of y so many times in a row, the covariance is widened to
        explain its next reading, which is accepted. By default a sensor can stay locked out.
    """

    def __init__(
        self,
        plant: Plant | TimeVaryingPlant,
        channel: ChannelLike = None,
        *,
        x0: MatrixLike | None = None,
        P0: MatrixLike | None = None,
        gate: float | None = None,
        recover: int | None = None,
    ) -> None:
        level, recover = read_gate(gate, recover)
        super().__init__(plant, channel, x0=x0, P0=P0)
        self._set_gate(level, recover)
        if recover is not None:
            self._shifts = history_shifts(self._first, self._layout)

    def _segment(
        self, first: int, moments: Moments, u: Array, direct: Array | None = None
    ) -> Segment:
        """At irregular times only the rows of x change, so the plant is not lifted again."""
        if self._timing is None:
            return super()._segment(first, moments, u, direct)
        F, Y, Z, _ = stacks_by_age([self._system], moments, u)
        steps, n = u.shape[1], self._first.n_states
        require_memory(
            4.0 * steps * (F.size + Y.size + Z.size),
            f"the model of {steps} irregular steps",
            "Filter fewer at a time, or use start().",
        )
        F = np.repeat(F, steps, axis=0)
        F[:, :n, :n], F[:, :n, F.shape[1] :], Bu = self._timing.matrices(first, steps)
        return Segment(make_model(F, Y, Z), contiguous(np.einsum("kij,rkj->rki", Bu, u)), moments)

    def _groups(self, slots: Array) -> Array:
        return contiguous(slots, np.int16) if self._has_gate else super()._groups(slots)

    def _run_gated(
        self, model: StepModel, data: Data, belief: Belief, wanted: OutputOptions, in_a_row: Array
    ) -> tuple[Estimate, Gate]:
        """Filter through the gate, which marks what it leaves out as missing in ``data.slots``."""
        gate = self._new_gate(in_a_row, data.y.shape[1], *model.F.shape[1:])
        return self._with_rejections(run_kernel(model, data, belief, wanted, gate=gate), gate), gate

    def _filter_gated(
        self, model: StepModel, data: Data, wanted: OutputOptions
    ) -> tuple[Estimate, Gate]:
        """Filter a batch from the prior, and warn if the gate rejects too many in a row."""
        in_a_row = np.zeros((len(data.y), self._first.n_outputs), np.int64)
        found, gate = self._run_gated(model, data, self._first_belief(data), wanted, in_a_row)
        warn_if_lost(gate)
        return found, gate

    def _filter(self, y: Array, slots: Array, u: Array, covariances: bool) -> Estimate:
        if not self._has_gate:
            return super()._filter(y, slots, u, covariances)
        return self._filter_gated(*self._set_up(y, slots, u), self._output_options(covariances))[0]

    def _fit_outputs(self, y: Array, slots: Array, u: Array, with_z: bool) -> Outputs:
        """For `fit`: the `terms` of the likelihood, and perhaps z and its variance."""
        model, data = self._set_up(y, slots, u)
        return likelihood_terms(model, data, self._first_belief(data), with_z)

    def start(self) -> LiveKalman:
        """A running copy whose ``step(y, age, u)`` takes one reading at a time."""
        return LiveKalman(self)

    def steady_state(self) -> Any:
        gains = super().steady_state()
        if self._has_gate:
            warn("fixed gains have no gate, and take every reading. KalmanFilter.to_c keeps it.")
        return gains

    def to_c(self, name: str, dtype: str = "double", *, comment: str = "") -> str:
        """The text of a C99 header that runs this filter, covariance and gate included.

        Its parameters and its functions are those of `SwitchedFilter.to_c`. It allocates nothing.
        """
        from robustfilt.codegen._kalman_header import kalman_header

        return kalman_header(self, name, dtype, comment)

    def _model(
        self,
        first: int,
        systems: list[JumpSystem],
        moments: Moments,
        drive: Array,
        direct: Array | None,
    ) -> Segment:
        F, Y, Z, moments = stacks_by_age(systems, moments, drive)
        return Segment(make_model(F, Y, Z), drive, moments)

    def _subtract_direct(self, y: Array, slots: Array, direct: Array) -> Array:
        at_own_age = np.take_along_axis(direct, np.maximum(slots, 0)[:, :, None], axis=2)
        return np.asarray(y - at_own_age[:, :, 0])

    def smooth(
        self, y: MatrixLike, ages: Any = None, u: Any = None, *, times: Any = None
    ) -> Estimate:
        """The estimates given all of y, in ``x``, ``P``, ``z`` and ``z_variance``.

        The parameters are those of `run`. A gate leaves out the readings that `run` rejects.
        """
        return self._over_runs(KalmanFilter._smooth, self._recording(y, ages, u, times))

    def _smooth(self, y: Array, slots: Array, u: Array) -> Estimate:
        (model, data), states = self._set_up(y, slots, u), self._first.n_states
        require_smoother_memory(model, data, states)
        if not self._has_gate:
            return smoothed(model, data, self._prior(), states, None)
        found, gate = self._filter_gated(model, data, self._output_options(False, part="main"))
        return replace(smoothed(model, data, self._prior(), states, gate), rejected=found.rejected)


class LiveKalman(LiveGated, LiveEstimator):
    """A Kalman filter in use. `rejected` counts the readings that its gate has left out."""

    _estimator: KalmanFilter

    def _run(self, model: StepModel, data: Data, wanted: OutputOptions) -> Estimate:
        if self._estimator.gate is None:
            return super()._run(model, data, wanted)
        found, gate = self._estimator._run_gated(model, data, self._belief, wanted, self._in_a_row)
        self._last = gate, self._step
        return found


def stacks_by_age(
    systems: Sequence[JumpSystem], moments: Moments, drive: Array
) -> tuple[Array, Array, Array, Moments]:
    """F, Y and Z with a slot for each age. Multiplicative noise is white, so it adds columns."""
    ages, n = systems[0].network.delivered or [LOST], systems[0].size

    def stacks(matrices: Sequence[SystemMatrices]) -> tuple[Array, Array]:
        sensors = [[one.sensors[age] for age in ages] for one in matrices]
        return np.array([one.dynamics for one in matrices]), np.array(sensors)

    F, Y = stacks([system.mean for system in systems])
    if noisy := [system.noise for system in systems if system.noise is not None]:
        factors, moments = moment_factors(systems, moments, drive[0])
        Mx, My = stacks(noisy)
        F = join_columns(F, Mx[..., :n] @ factors)
        Y = join_columns(Y, My[..., :n] @ factors[:, None])
    return F, Y, np.array([system.mean.target for system in systems]), moments
