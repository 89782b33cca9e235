"""Estimators whose state is the plant's whole lifted history.

The state ξ stacks x[k], x[k−1], … and the noises still in transit, so that a reading of any age is
a linear function of it::

    ξ⁺ = F (ξ, w) + Bu u        y = Y[age] (ξ, w)        z = Z (ξ, w)

The shapes are those of `StepModel`, and the lifting is in docs/mathematics.md.
"""

from __future__ import annotations

from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from robustfilt._util import Array, warn
from robustfilt.analysis._coupled_riccati import (
    estimation_problem,
    observer_filter,
    solve_riccati,
    why_unbounded,
)
from robustfilt.analysis._plant_frame import for_plant
from robustfilt.errors import ModelError
from robustfilt.estimators.engine._linear import OutputOptions, group_slots, run_kernel
from robustfilt.estimators.kernels._arrays import Belief, Data, StepModel, first_belief, shifted
from robustfilt.estimators.kernels._stacks import contiguous, square_root
from robustfilt.model.filter._estimate import Estimate, deferred
from robustfilt.model.filter._filter import FixedGainFilter, SwitchedFilter, with_lossless_rows
from robustfilt.model.mjls._jump_system import JumpSystem
from robustfilt.model.mjls._lifting import history_layout, lift
from robustfilt.model.network._network import bind
from robustfilt.model.plant._equations import as_deviations
from robustfilt.model.plant._plant import Plant
from ._base import Estimator
from ._live import Live
from ._moments import Moments, drive_of
from ._raw import angle_mask

_LONG = 100_000  # entries of y, from which predictions and innovations are computed on demand
_NEVER_DUE = np.zeros((0, 0), np.int64)


class Segment(NamedTuple):
    """The model for some steps."""

    model: StepModel
    drive: Array
    moments: Moments
    """Where the next segment starts."""


def _without_direct_input(plant: Plant) -> Plant:
    """Du u is known, so it is taken off y, and needs no place in the state."""
    return plant if plant.Du is None else as_deviations(plant).replace(Du=None)


class AugmentedEstimator(Estimator):
    """A subclass provides `_model` and `_subtract_direct`."""

    def _prepare(self) -> None:
        bare = _without_direct_input(self._first)
        self._layout = history_layout([bare], self._network, general=self._varying)
        self._system = lift(bare, self._network, self._layout)
        self._mean, self._root = self._lifted_prior(self._system, self._layout)
        self._moments = Moments(self._mean, self._root @ self._root.T)
        self._constant: StepModel | None = None
        self._angles = angle_mask(self._first)

    @abstractmethod
    def _model(
        self,
        first: int,
        systems: list[JumpSystem],
        moments: Moments,
        drive: Array,
        direct: Array | None,
    ) -> Segment:
        """The model of each of `systems`. The first is for step `first`, which has `moments`."""

    @abstractmethod
    def _subtract_direct(self, y: Array, slots: Array, direct: Array) -> Array:
        """y without what is known of the term Du u in it."""

    def _direct_by_age(self, first: int, u: Array, earlier: Array | None = None) -> Array | None:
        """For each step and each age that can arrive, the Du u in such a reading.

        `earlier` holds the inputs of the steps just before `first`.
        """
        ages, steps = self._network.delivered or [0], u.shape[1]
        if self._first.Du is None:
            return None
        earlier = np.zeros((len(u), max(ages), u.shape[2])) if earlier is None else earlier
        direct = self._direct(first - max(ages), np.concatenate([earlier, u], axis=1))
        assert direct is not None
        return np.stack([direct[:, max(ages) - age :][:, :steps] for age in ages], axis=2)

    def _prior(self) -> tuple[Array, Array]:
        """The mean and a square root of the filter's first state."""
        return self._mean, square_root(self._root)

    def _segment(
        self, first: int, moments: Moments, u: Array, direct: Array | None = None
    ) -> Segment:
        """The model of the steps from `first` on, as many as u has. A constant one is cached."""
        systems = [self._system]
        if self._varying:
            plants = map(_without_direct_input, self._plants(first, u.shape[1]))
            systems = [lift(plant, self._network, self._layout) for plant in plants]
        drive = drive_of(systems, u, self._layout)
        if self._constant is not None and not self._varying:
            return Segment(self._constant, drive, moments)
        segment = self._model(first, systems, moments, drive, direct)
        if not self._varying and not self._gains_depend_on_input:
            self._constant = segment.model
        return segment

    def _groups(self, slots: Array) -> Array:
        return group_slots(slots)

    def _output_options(self, covariances: bool, **others: Any) -> OutputOptions:
        return OutputOptions(self._first.n_states, self._first.n_outputs, covariances, **others)

    def _set_up(self, y: Array, slots: Array, u: Array) -> tuple[StepModel, Data]:
        """The kernel's model and data for a whole batch."""
        if (direct := self._direct_by_age(0, u)) is not None:
            y = self._subtract_direct(y, slots, direct)
        model, drive, _ = self._segment(0, self._moments, u, direct)
        return model, self._data(y, slots, drive)

    def _data(self, y: Array, slots: Array, drive: Array) -> Data:
        return Data(contiguous(y), self._groups(slots), _NEVER_DUE, drive, self._angles)

    def _first_belief(self, data: Data) -> Belief:
        return first_belief(*self._prior(), len(data.y), len(data.slots), 2)

    def _filter(self, y: Array, slots: Array, u: Array, covariances: bool) -> Estimate:
        model, data = self._set_up(y, slots, u)

        def part(name: str) -> Estimate:
            wanted = self._output_options(covariances, part=name)
            return run_kernel(model, data, self._first_belief(data), wanted)

        if y.size < _LONG or self._varying or self._gains_depend_on_input:
            return part("all")
        return deferred(part("main"), partial(part, "rest"))

    def start(self) -> LiveEstimator:
        """A running copy whose ``step(y, age, u)`` takes one reading at a time."""
        return LiveEstimator(self)

    def steady_state(self) -> Any:
        """The fixed gains that this estimator settles to.

        They are a `Filter`, or on a periodic network a `SwitchedFilter` with gains for each phase.
        Its output is the estimate given y up to step k, and its state is the prediction of the
        lifted history. Noise that grows with the state is sized with u = 0.
        """
        network = bind(self.channel, self._first)
        if self._varying:
            raise ModelError("a plant whose matrices vary with time has no steady state.")
        averaged = not self.uses_ages and network.period == 1
        if network.n_modes > network.period and self.uses_ages:
            raise ModelError(
                "the gains follow the random ages, so they never settle. "
                "rf.design_filter(plant, channel) gives the best fixed gains for each age."
            )
        if network.n_modes > network.period and not network.independent:
            raise ModelError(
                "on a Markov channel the steady state is no filter of the lifted order. "
                "rf.design_h2(plant, channel, feedthrough=True) gives a fixed blind filter."
            )
        system = lift(self._first, network)
        problem = estimation_problem(system, averaged=averaged, reads_losses=False)
        best = solve_riccati(problem, feedthrough=True)
        if best is None:
            raise why_unbounded(system)
        if self._start.mean.any():
            warn(
                "fixed gains do not keep the estimator's x0, and start at zero or the operating "
                "point. Pass x0= to their run or start."
            )
        terms = zip(problem.Y, system.input_in_reading(averaged), best.K, best.J, strict=True)
        each = [observer_filter(system, *term, self._first.dt) for term in terms]
        gains: FixedGainFilter = with_lossless_rows(each[0], network.lossless)
        if network.period > 1:
            modes = dict(zip(network.chain.modes, each, strict=True))
            gains = SwitchedFilter(modes, rows=self.rows, period=network.period)
        return for_plant(gains, self._first, network, own_states=True)


class LiveEstimator(Live):
    """An `AugmentedEstimator` in use."""

    _estimator: AugmentedEstimator

    def __init__(self, estimator: AugmentedEstimator) -> None:
        super().__init__(estimator)
        self._begin()
        self._inputs = np.zeros((1, self._recent.shape[1], estimator._first.n_inputs))

    def _begin(self) -> None:
        self._belief = first_belief(*self._estimator._prior(), 1, 1, 2)
        self._moments = self._estimator._moments

    def _take(self, y: Array, slots: Array, u: Array) -> Estimate:
        if (direct := self._estimator._direct_by_age(self._step, u, self._inputs)) is not None:
            y = self._estimator._subtract_direct(y, slots, direct)
        segment = self._estimator._segment(self._step, self._moments, u, direct)
        data = self._estimator._data(y, slots, segment.drive)
        found = self._run(segment.model, data, self._estimator._output_options(True, live=True))
        self._belief, self._moments = shifted(self._belief), segment.moments
        self._step += 1
        if direct is not None:
            self._inputs = np.concatenate([self._inputs, u], axis=1)[:, 1:]
        return found

    def _run(self, model: StepModel, data: Data, wanted: OutputOptions) -> Estimate:
        return run_kernel(model, data, self._belief, wanted)
