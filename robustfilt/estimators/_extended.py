"""The extended Kalman filter. Its equations are in kernels/_extended.py and kernels/_flow.py."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from robustfilt._util import Array, MatrixLike
from robustfilt.errors import ModelError, TooLargeError
from robustfilt.estimators.core._base import NoStationaryCovariance
from robustfilt.estimators.core._gate import Gated, LiveGated, history_shifts, warn_if_lost
from robustfilt.estimators.engine._extended import Batch, ExtendedModel, Pass
from robustfilt.estimators.engine._jets import Numbers, jet_terms
from robustfilt.estimators.engine._linear import OutputOptions, estimate_of
from robustfilt.estimators.engine._smoother import smoothed
from robustfilt.estimators.engine._watch import Watch
from robustfilt.estimators.kernels._arrays import Belief, Gate, Outputs, first_belief, shifted
from robustfilt.estimators.kernels._stacks import square_root
from robustfilt.model.filter._estimate import Estimate, joined
from robustfilt.model.mjls._lifting import HistoryLayout, from_history, lift
from robustfilt.model.network._network import ChannelLike, bind
from robustfilt.model.nonlinear._plant import (
    NonlinearPlant,
    outline_of,
    require_faithful,
    tangent_plant,
)
from robustfilt.model.plant._plant import Plant
from robustfilt.model.plant._resampling import Resampler
from robustfilt.model.schedule._nonlinear import NonlinearSchedule
from robustfilt.model.schedule._schedule import Path, box_around
from robustfilt.model.uncertainty._family import Family
from robustfilt.model.uncertainty._plant_kinds import as_nonlinear
from ._kalman import KalmanFilter

MAX_ORDER = 1000


class ExtendedKalmanFilter(Gated):
    """The Kalman filter of a `NonlinearPlant`, linearised at its own estimate at every step.

    It serves every network that `KalmanFilter` does, and on a linear plant it is that filter. On a
    nonlinear one its covariance is an approximation, and no bound.

    Parameters
    ----------
    plant : NonlinearPlant or Family
        It follows a family's measured parameters, as `KalmanFilter` does.
    channel, gate, recover
        As in `KalmanFilter`.
    x0, P0 : array_like, optional
        The mean and covariance of x[0] before y[0]. By default zero, and the stationary covariance
        of the plant linearised at x0 with u = 0. The filter may never find the truth from an x0
        that is far from it.

    Raises
    ------
    ModelError
        From ``run`` or ``step``, with the step and the point, if the estimate leaves the domain of
        the plant's functions or overflows.
    """

    _plant: NonlinearPlant
    """For a family, the one that stands for every member. Its u is from `_with_parameters`."""
    _schedule: NonlinearSchedule | None = None

    def _outline(self, plant: Any) -> Plant:
        """For a family, this also fits its schedule."""
        if not self.measured:
            self._plant = as_nonlinear(plant, "ExtendedKalmanFilter")
            return outline_of(self._plant)
        if isinstance(plant, Family):
            as_nonlinear(plant.nominal, "ExtendedKalmanFilter")  # it refuses a linear one
            plant = NonlinearSchedule.of(plant.at, self.measured)
        self._schedule = plant
        return outline_of(plant.member)

    def _parameters(self, first: int, steps: int) -> Array:
        """The measured parameters at these steps. Before there is a path, at their centres."""
        path = self._path or Path(0, box_around(self.measured).mean(axis=1)[None])
        return path.over(first, steps)

    def _with_parameters(self, first: int, u: Array) -> Array:
        """u from step `first` on, followed by the coordinate of each measured parameter."""
        if self._schedule is None:
            return u
        s = self._schedule.series.coordinates(self._parameters(first, u.shape[1]))
        return np.concatenate([u, np.broadcast_to(s, (len(u), *s.shape))], axis=2)

    def _batch(self, y: Array, slots: Array, u: Array, start: int, goes_on: bool) -> Batch:
        """The signals from step `start` on. u begins earlier, by the depth of the history."""
        first, noises = start - self._model.depth, None
        if self._schedule is not None and not self._schedule.has_constant_noise:
            noises = self._schedule.noises(self._parameters(first, u.shape[1]))
        gaps = self._gaps(start, y.shape[1])
        return Batch(y, slots, self._with_parameters(first, u), gaps, start, goes_on, noises)

    def _prepare(self) -> None:
        if self._schedule is not None:
            self._plant = self._schedule.plant_at(self._parameters(0, 1)[0])
        n, depth = self._plant.n_states, max(self._network.delivered, default=0)
        layout = HistoryLayout(n, depth, ())
        if layout.size > MAX_ORDER:
            raise TooLargeError(
                f"{n} states at each age up to {depth} make a state of {layout.size} entries; the "
                f"limit for an extended Kalman filter is {MAX_ORDER}. Lower the channel's largest "
                "age, and count older packets as lost."
            )
        self._mean = from_history(self._first, layout, self._start.mean)
        root, silent = from_history(self._first, layout, self._start.root), self._network.at_sensor
        if self._stationary:
            root = self._stationary_root(layout)
            if self._mean.any():  # the older states are zero, so they must not share in x0's doubt
                root[n:] = 0
            else:
                silent = np.zeros_like(silent)
        self._root = square_root(root)
        self._model = ExtendedModel(self._plant, self._network, depth, silent, self._first.n_inputs)

    def _history_shifts(self) -> Array:
        layout = HistoryLayout(self._first.n_states, self._model.depth, ())
        return history_shifts(self._tangent() or self._first, layout)

    def _tangent(self) -> Plant | None:
        """The plant linearised at x0 with no input, if that is inside its domain."""
        x = self._mean[: self._plant.n_states]
        u = self._with_parameters(0, np.zeros((1, 1, self._first.n_inputs)))[0, 0]
        try:
            return tangent_plant(self._plant, x, u).replace(Du=None)
        except ModelError:
            return None

    def _stationary_root(self, layout: HistoryLayout) -> Array:
        if (tangent := self._tangent()) is not None:
            with suppress(NoStationaryCovariance):
                return self._lifted_prior(lift(tangent, bind(None, tangent), layout), layout)[1]
        fault = "functions are not finite" if tangent is None else "linearisation is not stable"
        raise NoStationaryCovariance(
            f"at x0 and with u = 0 the plant's {fault}, so it has no stationary covariance to "
            "start from. Give P0, the covariance of x[0], such as np.diag of the square of how far "
            "each state may be from x0; a problem file has it in [kalman]."
        )

    def _resampler(self) -> Resampler:
        if not self._plant.continuous:
            raise ModelError(
                "times needs a plant from continuous time, and this one has continuous=False. Give "
                "the time to the next step as one more input, and use it in dynamics."
            )
        return super()._resampler()

    def _gaps(self, first: int, steps: int) -> Array:
        if self._timing is None:
            return np.array([self._plant.dt or 1.0])
        return self._timing.periods(first, steps)

    def _first_state(self, runs: int) -> tuple[Array, Belief]:
        belief = first_belief(np.zeros(len(self._mean)), self._root, runs, runs, 2)
        return np.tile(self._mean, (runs, 1)), belief

    def _options(self, covariances: bool, **others: Any) -> OutputOptions:
        return OutputOptions(self._plant.n_states, self._plant.n_outputs, covariances, **others)

    def _gate_for(self, in_a_row: Array, steps: int) -> Gate | None:
        sizes = self._model.order, self._model.width
        return self._new_gate(in_a_row, steps, *sizes) if self._has_gate else None

    def _pass(
        self, y: Array, slots: Array, u: Array, wanted: OutputOptions, **options: Any
    ) -> tuple[Pass, Belief, Gate | None]:
        """Filter a batch from the prior, with no checks and no warnings."""
        (runs, steps, rows), earlier = y.shape, ((0, 0), (self._model.depth, 0), (0, 0))
        u = np.pad(u, earlier) if self._model.depth else u
        batch = self._batch(y, np.array(slots, np.int16, order="C"), u, 0, goes_on=False)
        gate = self._gate_for(np.zeros((runs, rows), np.int64), steps)
        means, belief = self._first_state(runs)
        return (
            self._model.filter(batch, means, belief, wanted, gate, **options),
            belief,
            gate,
        )

    def _checked_pass(
        self, y: Array, slots: Array, u: Array, covariances: bool, keeps_model: bool = False
    ) -> tuple[Estimate, Pass, Gate | None]:
        wanted = self._options(covariances)
        done, belief, gate = self._pass(y, slots, u, wanted, keeps_model=keeps_model)
        out, some = done.out, np.linspace(0, y.shape[1] - 1, 3).astype(int)
        u = self._with_parameters(0, u)
        require_faithful(self._plant, out.x[0, some], u[0, some])
        found, watch = estimate_of(out, wanted, belief.loglik[:, 0]), Watch(self._plant, len(y))
        watch.of_roughness(done.rough_steps)
        watch.of_tables(out.x, u)
        if covariances:
            watch.of_innovations(out.innovation, out.S)
        if gate is None:
            return found, done, None
        warn_if_lost(gate)
        return self._with_rejections(found, gate), done, gate

    def _filter(self, y: Array, slots: Array, u: Array, covariances: bool) -> Estimate:
        return self._checked_pass(y, slots, u, covariances)[0]

    def _fit_outputs(
        self, y: Array, slots: Array, u: Array, with_z: bool, most_substeps: float = math.inf
    ) -> Outputs:
        """As `KalmanFilter` has it."""
        wanted = OutputOptions(0, 0, with_z, "terms")
        return self._pass(y, slots, u, wanted, most_substeps=most_substeps)[0].out

    def _numbers(self) -> Numbers:
        return Numbers.of(self._plant, self._mean, self._root)

    def _fit_jets(
        self, y: Array, slots: Array, u: Array, jets: Numbers, with_z: bool
    ) -> Array | None:
        """`_fit_outputs` with its derivatives, given those of `_numbers`. None if it cannot."""
        if self._schedule is not None and not self._schedule.has_constant_noise:
            return None
        batch = Batch(y, slots, self._with_parameters(0, u), self._gaps(0, y.shape[1]))
        return jet_terms(self._model, batch, jets, with_z)

    def _readings(self, first: int, x: Array, P: Array, u: Array) -> tuple[Array, Array]:
        y, C = self._plant._sensors.along(x, self._with_parameters(first, u), first)
        sigma = self._plant.sensor_noise
        if self._schedule is not None:
            sigma = self._schedule.noises(self._parameters(first, x.shape[1])).sensor_noise
        return y, C @ P @ C.swapaxes(2, 3) + sigma[..., None] ** 2 * np.eye(y.shape[2])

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

        The parameters are those of `run`. It goes back once along the filter's own linearisation.
        """
        data = self._recording(y, ages, u, times, parameters=parameters)
        return self._over_runs(ExtendedKalmanFilter._smooth, data)

    def _smooth(self, y: Array, slots: Array, u: Array) -> Estimate:
        each = []
        for r in range(len(y)):
            own, n = u[r % len(u)][None], self._plant.n_states
            found, done, gate = self._checked_pass(y[r, None], slots[r, None], own, True, True)
            error = smoothed(done.model, done.data, (0 * self._mean, self._root), n, gate)
            x = done.out.x_predicted + error.x
            z, H = self._plant._target.along(x, self._with_parameters(0, own))
            variance = np.einsum("rkij,rkij->rki", H @ error.P, H)
            each.append(replace(error, x=x, z=z, z_variance=variance, rejected=found.rejected))
        return joined(each)

    def start(self) -> LiveExtended:
        """A running copy whose ``step(y, age, u)`` takes one reading at a time."""
        return LiveExtended(self)

    def to_c(self, name: str, dtype: str = "double", *, comment: str = "") -> str:
        """The text of a C99 header that runs this filter, with the plant's functions in it.

        Its parameters and its functions are those of `KalmanFilter.to_c`. It needs math.h, and
        allocates nothing.
        """
        from robustfilt.codegen._extended_header import extended_header

        return extended_header(self, name, dtype, comment)


class LiveExtended(LiveGated):
    """An extended Kalman filter in use. A step that raises leaves it as it was."""

    _estimator: ExtendedKalmanFilter

    def __init__(self, estimator: ExtendedKalmanFilter) -> None:
        super().__init__(estimator)
        require_faithful(estimator._plant)
        self._begin()
        self._inputs = np.zeros((1, estimator._model.depth + 1, estimator._first.n_inputs))
        self._watch = Watch(estimator._plant, 1)

    def _begin(self) -> None:
        self._means, self._belief = self._estimator._first_state(1)

    def _take(self, y: Array, slots: Array, u: Array) -> Estimate:
        estimator, inputs = self._estimator, np.concatenate([self._inputs[:, 1:], u], axis=1)
        means, belief = self._means.copy(), Belief(*(ring.copy() for ring in self._belief))
        gate, wanted = (
            estimator._gate_for(self._in_a_row.copy(), 1),
            estimator._options(True, live=True),
        )
        batch = estimator._batch(y, slots, inputs, self._step, goes_on=True)
        done = estimator._model.filter(batch, means, belief, wanted, gate)
        found = estimate_of(done.out, wanted, belief.loglik[:, 0].copy())
        if gate is not None:
            found = estimator._with_rejections(found, gate)
            self._last, self._in_a_row = (gate, self._step), gate.in_a_row
        self._means, self._inputs, self._done = means, inputs, done
        self._belief = shifted(belief)._replace(loglik=belief.loglik)
        self._step += 1
        return found

    def _report(self) -> None:
        super()._report()
        out, step = self._done.out, self._step - 1
        u = self._estimator._with_parameters(step, self._inputs[:, -1:])
        self._watch.of_tables(out.x, u, step)
        self._watch.of_innovations(out.innovation, out.S, step)
        self._watch.of_roughness(self._done.rough_steps)


Kalman: TypeAlias = KalmanFilter | ExtendedKalmanFilter


def kalman_filter_of(plant: Any, channel: ChannelLike, **options: Any) -> Kalman:
    """The filter that suits the plant."""
    member = plant.nominal if isinstance(plant, Family) else plant
    if isinstance(member, NonlinearPlant | NonlinearSchedule):
        return ExtendedKalmanFilter(plant, channel, **options)
    return KalmanFilter(plant, channel, **options)
