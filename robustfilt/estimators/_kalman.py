"""The Kalman filter on the augmented state, for any delays.

The ages are known, so each step is a linear model of the lifted state ξ, of n entries::

    ξ⁺ = F (ξ, w) + Bu u        y[row] = Y[age of that row, row] (ξ, w)        z = Z (ξ, w)

F is (steps, n, width), Y (steps, ages, n_outputs, width) and Z (steps, n_targets, width).

Source, for a delay of one step: Safarinejadian and Mozaffari, *A new Kalman filter based state
estimation method for multi-input multi-output unit time-delay systems*.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from robustfilt._util import Array, MatrixLike, warn
from robustfilt.errors import ModelError
from robustfilt.estimators.core._augmented import (
    AugmentedEstimator,
    LiveEstimator,
    Segment,
    _without_direct_input,
)
from robustfilt.estimators.core._gate import Gated, LiveGated, history_shifts, warn_if_lost
from robustfilt.estimators.core._late import with_prompt_inputs
from robustfilt.estimators.core._moments import Moments, moment_factors
from robustfilt.estimators.engine._linear import OutputOptions, likelihood_terms, run_kernel
from robustfilt.estimators.engine._scheduled import ScheduledModel, applied
from robustfilt.estimators.engine._smoother import require_smoother_memory, smoothed
from robustfilt.estimators.kernels._arrays import (
    Belief,
    Data,
    Gate,
    Outputs,
    StepModel,
    first_belief,
    make_model,
)
from robustfilt.estimators.kernels._stacks import contiguous, join_columns, require_memory
from robustfilt.model._ages import LOST
from robustfilt.model.filter._estimate import Estimate
from robustfilt.model.mjls._jump_system import JumpSystem, SystemMatrices
from robustfilt.model.mjls._lifting import lift
from robustfilt.model.plant._plant import Plant
from robustfilt.model.plant._resampling import Resampler
from robustfilt.model.schedule._linear import LinearSchedule
from robustfilt.model.schedule._schedule import box_around
from robustfilt.model.uncertainty._family import Family
from robustfilt.model.uncertainty._plant_kinds import first_plant

_AT_ONCE = 4_000_000  # numbers in the model of one segment of a long run along a path


class KalmanFilter(Gated, AugmentedEstimator):
    """The best linear estimate, given the readings and their ages.

    Its state is the plant's history, so it serves any delays, and noise that the plant and the
    sensors share. A, Q and R may be singular. It takes nothing from a lost reading.

    Parameters
    ----------
    plant : Plant, TimeVaryingPlant or Family
        It follows a family's measured parameters, whose values each call takes in ``parameters=``.
        The others are at their centres.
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

    _schedule: LinearSchedule | None = None
    _scheduled_model: ScheduledModel | None = None

    def _outline(self, plant: Any) -> Plant:
        """For a family, this also fits its schedule, and is the plant at the centre."""
        if not self.measured:
            return super()._outline(plant)
        if isinstance(plant, Family):
            first_plant(plant.nominal, "KalmanFilter")  # it refuses a nonlinear one
            plant = LinearSchedule.of(plant.at, self.measured)
        self._schedule = schedule = plant
        centre: Plant = schedule.plants(box_around(self.measured).mean(axis=1)[None])[0]
        return centre

    def _prepare(self) -> None:
        if self._path is not None:
            self._first = self._plants(0, 1)[0]
        super()._prepare()
        is_additive = self._first.multiplicative is None  # else the noise follows the moments
        if self._schedule is not None and self._scheduled_model is None and is_additive:
            system = lift(_without_direct_input(self._schedule.labels), self._network, self._layout)
            (F,), (Y,), Z = *_stacks([system.mean]), system.mean.target
            self._scheduled_model = ScheduledModel.of(self._schedule, F, Y, Z, system.Bu)

    def _history_shifts(self) -> Array:
        return history_shifts(self._first, self._layout)

    def _resampler(self) -> Resampler:
        if self.measured:
            raise ModelError(
                "times cannot apply to a linear family, whose members are sampled already. Make "
                "the time to the next step one more measured parameter h: sample with dt=h, and "
                "end fn with .replace(dt=...) and the usual period."
            )
        return super()._resampler()

    def _with_prompt_inputs(self) -> Self:
        if self._schedule is None:
            return super()._with_prompt_inputs()
        other, labels = copy.copy(self), with_prompt_inputs(self._schedule.labels)
        other._schedule, other._scheduled_model = replace(self._schedule, labels=labels), None
        other._first = with_prompt_inputs(self._first)
        other._prepare()
        return other

    def _plants(self, first: int, steps: int) -> list[Plant]:
        if self._schedule is None or self._path is None:
            return super()._plants(first, steps)
        return self._schedule.plants(self._path.over(first, steps))

    def _direct(self, first: int, u: Array) -> Array | None:
        if self._schedule is None or self._path is None or self._schedule.labels.Du is None:
            return super()._direct(first, u)
        Du = self._schedule.series_of(self._schedule.labels.Du)
        return applied(Du.terms(self._path.over(first, u.shape[1])), Du.coefficients, u)

    def _segment(
        self, first: int, moments: Moments, u: Array, direct: Array | None = None
    ) -> Segment:
        """Along a path, or at irregular times, the plant is not lifted again for each step."""
        scheduled, path = self._scheduled_model, self._path
        if scheduled is not None and path is not None:
            return Segment(*scheduled.along(path.over(first, u.shape[1]), u), moments)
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
        wanted = self._output_options(covariances)
        if self._has_gate:
            return self._filter_gated(*self._set_up(y, slots, u), wanted)[0]
        if self._scheduled_model is not None and len(y) == 1:
            length = 2 * max(_AT_ONCE // self._scheduled_model.step_size // 2, 1)
            if y.shape[1] > length:
                return self._filter_in_segments(y, slots, u, wanted, length)
        return super()._filter(y, slots, u, covariances)

    def _filter_in_segments(
        self, y: Array, slots: Array, u: Array, wanted: OutputOptions, length: int
    ) -> Estimate:
        """One long run. An even `length` leaves the belief where the next segment reads it."""
        if (direct := self._direct_by_age(0, u)) is not None:
            y = self._subtract_direct(y, slots, direct)
        belief, found = first_belief(*self._prior(), 1, 1, 2), []
        for first in range(0, y.shape[1], length):
            k = slice(first, first + length)
            model, drive, _ = self._segment(first, self._moments, u[:, k])
            found.append(run_kernel(model, self._data(y[:, k], slots[:, k], drive), belief, wanted))
        series = [name for name, value in vars(found[0]).items() if np.ndim(value) > 1]
        whole: Any = {n: np.concatenate([getattr(one, n) for one in found], axis=1) for n in series}
        return replace(found[-1], **whole)

    def _fit_outputs(self, y: Array, slots: Array, u: Array, with_z: bool) -> Outputs:
        """For `fit`: the `terms` of the likelihood, and perhaps z and its variance."""
        model, data = self._set_up(y, slots, u)
        return likelihood_terms(model, data, self._first_belief(data), with_z)

    def start(self) -> LiveKalman:
        """A running copy whose ``step(y, age, u)`` takes one reading at a time."""
        return LiveKalman(self)

    def steady_state(self) -> Any:
        if self.measured:
            raise ModelError(
                "a filter that follows measured parameters has no steady state. Choose a plant "
                "with family.at(name=value), or let rf.design_h2 give gains that follow them."
            )
        gains = super().steady_state()
        if self._has_gate:
            warn("fixed gains have no gate, and take every reading. KalmanFilter.to_c keeps it.")
        return gains

    def to_c(self, name: str, dtype: str = "double", *, comment: str = "") -> str:
        """The text of a C99 header that runs this filter, covariance and gate included.

        Its parameters and its functions are those of `SwitchedFilter.to_c`. It allocates nothing.
        For a family, the step takes the measured parameters as one more array.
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
        self,
        y: MatrixLike,
        ages: Any = None,
        u: Any = None,
        *,
        times: Any = None,
        parameters: Any = None,
    ) -> Estimate:
        """The estimates given all of y, in ``x``, ``P``, ``z`` and ``z_variance``.

        The parameters are those of `run`. A gate leaves out the readings that `run` rejects.
        """
        data = self._recording(y, ages, u, times, parameters=parameters)
        return self._over_runs(KalmanFilter._smooth, data)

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


def _stacks(matrices: Sequence[SystemMatrices]) -> tuple[Array, Array]:
    """F, and Y with a slot for each age."""
    ages = matrices[0].network.delivered or [LOST]
    sensors = [[one.sensors[age] for age in ages] for one in matrices]
    return np.array([one.dynamics for one in matrices]), np.array(sensors)


def stacks_by_age(
    systems: Sequence[JumpSystem], moments: Moments, drive: Array
) -> tuple[Array, Array, Array, Moments]:
    """F, Y and Z with a slot for each age. Multiplicative noise is white, so it adds columns."""
    n, (F, Y) = systems[0].size, _stacks([system.mean for system in systems])
    if noisy := [system.noise for system in systems if system.noise is not None]:
        factors, moments = moment_factors(systems, moments, drive[0])
        Mx, My = _stacks(noisy)
        F = join_columns(F, Mx[..., :n] @ factors)
        Y = join_columns(Y, My[..., :n] @ factors[:, None])
    return F, Y, np.array([system.mean.target for system in systems]), moments
