"""Estimators that sort readings by sample, and filter forward again when a late one arrives.

A reading of age d at step k is a reading of sample k − d with no delay::

    y[k] = C x[k − d] + noise

So the state needs no history for the network. Signals are (runs, samples, entries), with the
entries of `Samples`, and the window holds the samples whose readings may still come.

Source: Zhang, Xie, Zhang and Soh, *A reorganized innovation approach to linear estimation*, 2004.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from robustfilt._util import Array
from robustfilt.estimators.engine._linear import OutputOptions, group_slots, run_kernel
from robustfilt.estimators.kernels._arrays import Belief, Data, StepModel, first_belief, shifted
from robustfilt.estimators.kernels._stacks import contiguous, require_memory
from robustfilt.model.filter._estimate import Estimate
from robustfilt.model.mjls._jump_system import JumpSystem
from robustfilt.model.mjls._lifting import HistoryLayout, lift, state_lags
from robustfilt.model.network._network import bind
from robustfilt.model.plant._equations import as_deviations
from robustfilt.model.plant._late_input import input_delays
from robustfilt.model.plant._plant import Plant
from ._base import Estimator
from ._live import Live
from ._raw import angle_mask
from ._samples import Samples

Entries: TypeAlias = tuple[Array, Array, Array]
"""For each entry of each sample: its value, whether it came, and the step at which it is due."""


class SampleRange(NamedTuple):
    """Consecutive samples, of which the first may be before step 0."""

    first: int
    u: Array
    """(1 or runs, samples, inputs)."""
    due: Array
    """The step at which each entry of each sample arrives. No step is past the last sample."""
    plant_at: Callable[[int], Plant]

    @classmethod
    def of(cls, first: int, u: Array, due: Array, plant_at: Callable[[int], Plant]) -> SampleRange:
        return cls(first, u, np.minimum(due, first + len(due) - 1), plant_at)

    @property
    def length(self) -> int:
        return int(self.u.shape[1])


class WindowedEstimator(Estimator):
    """Its state is the plant's own, whatever the network's delays.

    A subclass provides `_model`, and a `_prepare` that calls `_lay_out` and sets `_belief` (the
    prior's mean and root) and `_moments`.
    """

    _samples: Samples
    _layout: HistoryLayout
    _belief: tuple[Array, Array]
    _moments: Any
    """Whatever the model carries from one sample to the next."""

    @abstractmethod
    def _model(self, span: SampleRange, moments: Any) -> tuple[StepModel, Array, Any]:
        """The model and the drive for these samples, and the moments after them."""

    def _expand(self, y: Array, present: Array, due: Array, first: int) -> Entries:
        """The entries that the filter reads, from those of y."""
        return y, present, due

    def _window_prior(self, window: int) -> tuple[Array, Array]:
        """The mean and a square root of the state at the first sample, −window."""
        return self._belief

    def _lay_out(self) -> None:
        plant, self._samples = self._first, Samples(self._network)
        lags = state_lags([plant], self._network, keep_zeros=self._varying)
        depth = max(*lags, len(self._start.mean) // plant.n_states - 1)
        late = input_delays([plant], keep_zeros=self._varying)
        self._layout = HistoryLayout(plant.n_states, depth, (), late)
        self._angles = angle_mask(plant, self._samples.rows)

    def _lift_plant(self, plant: Plant) -> JumpSystem:
        """The plant lifted with no network. Its y is the sensors' noise alone."""
        bare = as_deviations(plant).replace(C=np.zeros((plant.n_outputs, plant.n_states)))
        return lift(bare, bind(None, bare), self._layout)

    def _subtract_direct(self, values: Array, span: SampleRange) -> Array:
        """Each sample's entries without its Du u. A blind estimator models that term instead."""
        direct = self._direct(span.first, span.u) if self.uses_ages else None
        return values if direct is None else values - direct[..., self._samples.rows]

    def _nominal_due(self, first: int, count: int) -> Array:
        """The step at which each entry of these samples arrives, at its channel's own age."""
        return np.add.outer(np.arange(first, first + count), self._samples.ages)

    def _apply(
        self, model: StepModel, drive: Array, entries: Entries, first: int,
        belief: Belief | None, window: int, covariances: bool, live: bool = False,
    ) -> tuple[Estimate, Belief]:  # fmt: skip
        """Filter every sample from the prior, or with a `belief` only the last one."""
        y, present, due = self._expand(*entries, first)
        slots = group_slots(present.astype(np.int16) - 1)
        start = 0 if belief is None else y.shape[1] - 1
        if belief is None:
            belief = first_belief(*self._window_prior(window), len(y), len(slots), window + 2)
        readings = len(self._samples.entries)
        wanted = OutputOptions(self._first.n_states, readings, covariances, live=live)
        data = Data(contiguous(y), slots, contiguous(due - first, np.int64), drive, self._angles)
        return run_kernel(model, data, belief, wanted, start, window, max(start, -first)), belief

    def _filter(self, y: Array, slots: Array, u: Array, covariances: bool) -> Estimate:
        window, steps = self._samples.longest, y.shape[1]
        require_memory(
            len(y) * (window + steps + 1.0) * (len(self._samples.entries) + self._layout.size**2),
            f"{len(y)} runs of {steps} steps with a delay of {window}",
            "Filter fewer at a time.",
        )
        due = self._nominal_due(-window, window + steps)
        u = np.pad(u, ((0, 0), (window, 0), (0, 0)))
        span = SampleRange.of(-window, u, due, cache(lambda k: self._plants(k, 1)[0]))
        model, drive, _ = self._model(span, self._moments)
        values, present = self._samples.sort(y, slots, window, self.uses_ages)
        entries = self._subtract_direct(values, span), present, due
        found, _ = self._apply(model, drive, entries, -window, None, window, covariances)
        return self._samples.by_row(found)

    def start(self) -> LiveWindow:
        """A running copy whose ``step(y, age, u)`` takes one reading at a time."""
        return LiveWindow(self, self._samples.longest)


class LiveWindow(Live):
    """A `WindowedEstimator` in use. It holds the samples from k − window to k."""

    _estimator: WindowedEstimator
    _belief: Belief | None

    def __init__(self, estimator: WindowedEstimator, window: int) -> None:
        super().__init__(estimator)
        entries = len(estimator._samples.entries)
        self._window, self._belief, self._moments = window, None, estimator._moments
        self._y = np.zeros((1, window + 1, entries))
        self._present = np.zeros(self._y.shape, bool)
        self._due = estimator._nominal_due(-window, window + 1)
        self._u = np.zeros((1, window + 1, estimator._first.n_inputs))
        self._plants: dict[int, Plant] = {}
        self._constant: StepModel | None = None

    def _put(self, entry: int, age: int, value: float) -> None:
        place = self._window - age
        self._y[0, place, entry], self._present[0, place, entry] = value, True
        self._due[place, entry] = self._step

    def _take(self, y: Array, slots: Array, u: Array) -> Estimate:
        estimator = self._estimator
        delivered = estimator._network.delivered
        for j, (age, row) in enumerate(estimator._samples.entries):
            if not estimator.uses_ages or slots[0, 0, row] == delivered.index(age):
                self._put(j, age, y[0, 0, row])
        return self._finish(u)

    def _plant_at(self, k: int) -> Plant:
        if k not in self._plants:
            self._plants[k] = self._estimator._plants(k, 1)[0]
        return self._plants[k]

    def _finish(self, u: Array) -> Estimate:
        """Estimate this step from all that has arrived, and slide the window on."""
        estimator, first = self._estimator, self._step - self._window
        self._u[:, -1:] = u
        span = SampleRange.of(first, self._u, self._due, self._plant_at)
        if self._constant is not None and not self._u.any() and not estimator._varying:
            model, drive, moments = self._constant, np.zeros((1, span.length, 0)), self._moments
        else:
            model, drive, moments = estimator._model(span, self._moments)
            if estimator._gains_depend_on_input:
                oldest = span._replace(u=span.u[:, :1], due=span.due[:1])
                moments = estimator._model(oldest, self._moments)[2]
            elif first >= 0 and not estimator._varying:
                self._constant = model
        entries = estimator._subtract_direct(self._y, span), self._present, self._due
        found, belief = estimator._apply(
            model, drive, entries, first, self._belief, self._window, True, live=True
        )
        self._belief, self._moments = shifted(belief), moments
        self._plants.pop(first, None)
        self._step += 1
        self._y, self._present, self._u = (
            np.concatenate([held[:, 1:], np.zeros_like(held[:, :1])], axis=1)
            for held in (self._y, self._present, self._u)
        )
        self._due = np.vstack([self._due[1:], estimator._nominal_due(self._step, 1)])
        return estimator._samples.by_row(found)
