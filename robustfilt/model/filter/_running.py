"""Running a filter on raw signals: a whole recording, a batch of them, or one step at a time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from robustfilt._util import Array, FrozenMap, Immutable, MatrixLike, check, count, warn
from robustfilt.errors import ModelError
from robustfilt.model._operating_point import OperatingPoint
from robustfilt.model._paths import clamped, passed_rates, read_paths
from robustfilt.model._range import Range
from . import _series as signals
from ._estimate import Estimate
from ._guarantee import Guarantee
from ._plant_view import PlantView
from ._recursion import run_gains


class Runnable(Immutable):
    """What a filter knows of its signals, and how it takes them. A subclass holds the gains."""

    guarantee: Guarantee | None = None
    _lossless: tuple[int, ...] = ()
    """The rows of y that are never lost on the network that a blind filter was made for."""
    operating_point: OperatingPoint | None = None
    """The gains act on deviations from it. Its x has an entry for each state of the filter."""
    period: int = 1
    """After how many steps the gains repeat."""
    measured: Mapping[str, Range] = FrozenMap({})
    """The parameters whose values it needs at every step, as ``parameters=``."""
    _view: PlantView | None = None
    order: int
    n_outputs: int
    n_targets: int
    n_inputs: int
    dt: float | None

    @property
    def _n_links(self) -> int:
        """The number of channels whose ages it reads."""
        return 0

    def run(
        self,
        y: MatrixLike,
        ages: Any = None,
        u: Any = None,
        *,
        x0: MatrixLike | None = None,
        parameters: Any = None,
    ) -> Estimate:
        """Filter a series, or a batch of them.

        Parameters
        ----------
        y : array_like, (T, n_outputs) or (runs, T, n_outputs)
            NaN, None, NA or a mask is a missing entry. A blind filter reads it as zero; a switched
            filter takes the packet that holds it as lost.
        ages : array_like, optional
            The age of each reading, with a last axis for several channels. A blind filter
            ignores it.
        u : array_like, optional
            The known input. By default zero, or that of the operating point.
        x0 : array_like, optional
            The filter's initial state; by default zero, or the operating point. Where its order
            allows, a designed filter's first states are the plant's, and x0 may be just those.
        parameters : {name: values}, optional
            For a `ScheduledFilter`, each of its `measured` parameters: one number, or one for each
            step, or (runs, T).

        Warns
        -----
        ModelWarning
            If a designed filter starts far from the readings, and the run is too short for it to
            settle; or if x0 is so large that even the true start leaves an error past the bound.
            Also if a parameter leaves its range, to which it is clamped, or passes its rate.
        """
        readings = signals.recording("y", y, self.n_outputs, missing=True)
        signals.warn_if_irregular(y, self.dt)
        batch = readings if readings.ndim == 3 else readings[None]
        paths = self._read_paths(parameters, *batch.shape[:2])
        state = np.tile(self._initial(x0, batch.shape[1]), (len(batch), 1))
        z, _ = self._advance(state, batch, ages, u, paths, None)
        return Estimate(z=z if readings.ndim == 3 else z[0])

    def start(self, x0: MatrixLike | None = None) -> LiveFilter:
        """A running copy whose ``step`` takes one reading at a time."""
        return LiveFilter(self, self._initial(x0, 0))

    def _as_state(self, name: str, given: MatrixLike, rest: Array) -> Array:
        """A state of the filter. If `given` is the plant's, the other entries are from `rest`."""
        values, view = check.vector(name, given), self._view
        if np.ndim(given) == 0 and name != "x0":
            values = np.full(view.n_states if view and view.own_states else self.order, values[0])
        if view is not None and view.own_states and len(values) == view.n_states:
            return check.frozen(np.concatenate([values, rest[len(values) :]]))
        clause = f"the filter has {count(self.order, 'state')}"
        if view is not None and view.n_states != self.order:
            whose = "the first of which are" if view.own_states else "which are not"
            clause += f", {whose} the plant's {view.n_states}"
        return check.vector(name, values, (self.order, clause))

    def _initial(self, x0: MatrixLike | None, steps: int) -> Array:
        """The first state of a run of so many steps, or with 0 of a live filter."""
        rest = np.zeros(self.order) if self.operating_point is None else self.operating_point.x
        if x0 is None:
            return np.array(rest)
        state = self._as_state("x0", x0, rest)
        if (view := self._view) and view.own_states is False and (state != rest).any():
            remedy = "Leave it out, and let the filter settle."
            if self.order < view.n_states:
                remedy = (
                    f"To start from the plant's state, design with order={view.n_states} or more."
                )
            warn(f"x0 is read as this filter's own state, which is not the plant's. {remedy}")
        elif view and view.own_states and np.size(x0) == view.n_states and not self.measured:
            proved = self.guarantee
            rms_bound = proved.bound if proved and proved.measure == "h2" else 0.0
            view.warn_of_costly_start((state - rest)[: view.n_states], steps, rms_bound)
        return state

    def _read_paths(
        self,
        parameters: Any,
        runs: int,
        steps: int,
        *,
        live: bool = False,
        last: Array | None = None,
    ) -> Array | None:
        """The measured parameters, clamped, as (1 or runs, steps, names). None if it has none.

        `last` is what this gave a live filter at the step before.
        """
        if not self.measured:
            if parameters is not None and (not isinstance(parameters, Mapping) or parameters):
                raise ModelError(
                    "parameters is given, but this filter's gains follow no parameter. Leave it "
                    "out, or design for a family with rf.Range(low, high, measured=True)."
                )
            return None
        first = None if live else 0
        paths = clamped(read_paths(parameters, self.measured, runs, steps), self.measured, first)
        history = paths if last is None else np.hstack([last, paths])
        for sentence in passed_rates(history, self.measured, self.dt, first):
            warn(sentence)
        return paths

    def _modes_in(self, y: Array, ages: Any, first: int) -> Array:
        """Which mode acts in each run, at each step from `first` on."""
        return np.broadcast_to(0, y.shape[:2])

    def _schedule(self, y: Array, ages: Any, first: int) -> tuple[Sequence[Any], Array]:
        """The gains of each mode, and `_modes_in`."""
        return self._each_mode(), self._modes_in(y, ages, first)

    def _advance(
        self, state: Array, y: Array, ages: Any, u: Any, paths: Array | None, live_step: int | None
    ) -> tuple[Array, Array]:
        """The estimates for a batch, and the states that it ends in. All signals are raw.

        `live_step` is the number of this one step, or None for a whole run.
        """
        point = self.operating_point
        which = self._modes_in(y, ages, live_step or 0)
        if u is None and self.guarantee is not None and self.guarantee.expects_input:
            warn(signals.NO_INPUT)
        inputs = signals.known_input(u, self.n_inputs, *y.shape[:2])
        signals.warn_of_unexpected_loss(y, self._lossless)
        if point is not None:
            state, y = state - point.x, y - point.y
            inputs = inputs if u is None else inputs - point.u
        z, final = self._recurse(which, state, y, inputs, paths, live=live_step is not None)
        return (z, final) if point is None else (z + point.z, final + point.x)

    def _recurse(
        self, which: Array, state: Array, y: Array, u: Array, paths: Array | None, *, live: bool
    ) -> tuple[Array, Array]:
        """`_advance` on deviations, once the mode of each step is known."""
        run = run_gains(self._each_mode(), which, state, y, u, self._view)
        if self._view is not None and not live:
            self._view.warn_of_far_start(y + run.turns, which, run.states, u)
        return run.z, run.final

    def _each_mode(self) -> Sequence[Any]:
        """The `Filter` of each mode."""
        raise NotImplementedError


class LiveFilter:
    """A designed filter in use. `state` is its xf, before the next reading."""

    _last_parameters: Array | None = None

    def __init__(self, gains: Runnable, state: Array) -> None:
        self._gains = gains
        self.state = state
        self._step = 0

    def step(
        self,
        y: MatrixLike | None,
        age: Any = None,
        u: MatrixLike | None = None,
        *,
        parameters: Any = None,
    ) -> Estimate:
        """Take the reading of one step, or None if nothing came, and give that step's estimate.

        A `ScheduledFilter` needs `parameters` at every step, as in ``{"v": 20.0}``.
        """
        gains = self._gains
        reading = signals.one_reading(y, gains.n_outputs)
        ages = signals.one_age(age, reading, gains._n_links) if gains._n_links else None
        inputs = signals.one_step("u", u, gains.n_inputs)
        paths = gains._read_paths(parameters, 1, 1, live=True, last=self._last_parameters)
        z, state = gains._advance(self.state[None], reading[None], ages, inputs, paths, self._step)
        self.state, self._step, self._last_parameters = state[0], self._step + 1, paths
        return Estimate(z=z[0, 0])
