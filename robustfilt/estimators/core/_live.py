"""An estimator in use, one reading at a time."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from robustfilt._util import Array, MatrixLike, warn
from robustfilt._util._times import gaps_between
from robustfilt.errors import ModelError
from robustfilt.estimators.kernels._arrays import Belief
from robustfilt.model.filter import _series as signals
from robustfilt.model.filter._estimate import Estimate, of_last_step
from robustfilt.model.plant._resampling import Resampler
from robustfilt.model.schedule._schedule import Path
from ._base import Estimator
from ._raw import as_raw
from ._timing import GOES_BACK, Timing, doubt_about

_NOT_REDONE = (
    "_clock",
    "_gaps",
    "rejected",
    "_watch",
)  # attributes that redoing a step leaves alone
_JUDGED_AFTER = tuple(5 * 2**i for i in range(8))  # so many gaps; one alone may be a pause


class _Clock(NamedTuple):
    """A step ends by predicting the next, whose time it cannot know. So it is kept, and redone."""

    source: Resampler
    time: Any
    """The last that was given."""
    untimed: int
    """The steps since then."""
    before: dict[str, Any]
    signals: tuple[Array, ...]


def _snapshot(value: Any) -> Any:
    """A copy of an attribute, if a step may change it in place."""
    if isinstance(value, Belief):
        return Belief(*(ring.copy() for ring in value))
    return copy.copy(value) if isinstance(value, np.ndarray | dict) else value


class Live(ABC):
    """An estimator in use. A subclass provides `_take`.

    To redo a step, its attributes are restored from `_snapshot`, so keep state in arrays.
    """

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self._step = estimator, 0
        longest = max(estimator._network.delivered, default=0)
        self._recent = np.full((1, longest, estimator._first.n_outputs), -1, np.int16)
        self._clock: _Clock | None = None
        self._gaps: list[float] | None = []
        """The first gaps between the given times, until they have been judged."""

    @property
    def k(self) -> int:
        """The number of the step that comes next."""
        return self._step

    def step(
        self,
        y: MatrixLike | None,
        age: Any = None,
        u: MatrixLike | None = None,
        *,
        time: Any = None,
        parameters: Any = None,
    ) -> Estimate:
        """Take the reading of one step, or None if nothing came, and give that step's estimate.

        Its ``loglik`` is the total so far. `time` is as one of ``times`` in ``run``; without it
        the step comes dt after the last. `parameters` has a number for each that is measured.
        """
        estimator, plant = self._estimator, self._estimator._first
        given = signals.one_reading(y, plant.n_outputs)
        ages = signals.one_age(age, given, len(estimator.rows)) if estimator.uses_ages else None
        inputs = signals.one_step("u", u, plant.n_inputs)
        reading, slots, inputs = estimator._read(given[None], ages, inputs)
        reading, inputs = estimator._deviations(reading, inputs, u is not None)
        values = estimator._read_paths(parameters, 1, 1, None)[0]
        estimator._drop_repeats(slots, self._recent)
        if time is not None or self._clock is not None:
            self._keep_time(time, (reading, slots.copy(), inputs, values))  # a gate changes slots
        found = self._advance(reading, slots, inputs, values)
        self._report()
        return as_raw(of_last_step(found), plant)

    def _report(self) -> None:  # noqa: B027
        """Count and warn of what the step did, once, though it may be redone."""

    def _begin(self) -> None:  # noqa: B027
        """Take the estimator's prior, which may depend on the first step's measured parameters."""

    def _follow(self, values: Array) -> None:
        """Add this step's values to the path, which reaches back as far as a reading can."""
        estimator, first = self._estimator, self._step - self._recent.shape[1]
        if self._step and estimator._path is not None:
            earlier = estimator._path.over(first, self._step - first)
            self._estimator = estimator._along(Path(first, np.vstack([earlier, values])))
        else:
            self._estimator = estimator._starting_along(Path(0, values))
            self._begin()

    def _advance(self, y: Array, slots: Array, u: Array, values: Array) -> Estimate:
        if values.size:
            self._follow(values)
        found = self._take(y, slots, u)
        self._recent = np.concatenate([self._recent, slots], axis=1)[:, 1:]
        return found

    def _keep_time(self, time: Any, taken: tuple[Array, ...]) -> None:
        """Redo the last prediction for the gap that `time` reveals, and save the state."""
        clock = self._clock
        source = self._estimator._resampler() if clock is None else clock.source
        if time is not None:
            gaps = self._gap_to(time)
            if clock is not None:
                gaps = gaps - clock.untimed * source.dt
                if gaps[0] < -1e-9 * source.dt * clock.untimed:
                    raise ModelError(
                        f"time is {time}, which is {-gaps[0]:.4g} before the last step. Give the "
                        f"readings in the order of their times. {GOES_BACK}"
                    )
                self._judge(max(float(gaps[0]), 0.0), source)
                self._redo(clock, Timing(source, self._step - 1, gaps.clip(0)))
        untimed = 0
        if time is None and clock is not None:
            time, untimed = clock.time, clock.untimed + 1
        before = {k: _snapshot(v) for k, v in vars(self).items() if k not in _NOT_REDONE}
        self._clock = _Clock(source, time, untimed, before, taken)

    def _gap_to(self, time: Any) -> Array:
        """The time since the last that was given, or 0 for the first, as an array of one."""
        try:
            is_one_time = len(gaps_between("time", [time, time])) == 1
        except ModelError:
            is_one_time = False
        if not is_one_time:
            raise ModelError(
                f"time must be one number or date, and finite, but it is {time!r} at step "
                f"{self._step}. Leave it out for a step that comes dt after the last."
            )
        return gaps_between("time", [time if self._clock is None else self._clock.time, time])

    def _judge(self, gap: float, source: Resampler) -> None:
        """Warn once, as `run` would of the times so far."""
        if (gaps := self._gaps) is None:
            return
        gaps.append(gap)
        if len(gaps) == _JUDGED_AFTER[-1]:
            self._gaps = None
        is_due = len(gaps) in _JUDGED_AFTER and np.count_nonzero(gaps) not in (1, 2)
        if is_due and (doubt := doubt_about("time", np.array(gaps), source)):
            self._gaps = None
            warn(doubt)

    def _redo(self, clock: _Clock, timing: Timing) -> None:
        timing.matrices(timing.first, 1)  # a gap that overflows is refused before anything changes
        vars(self).update(clock.before)
        self._estimator = self._estimator._with_timing(timing)
        self._advance(*clock.signals)

    @abstractmethod
    def _take(self, y: Array, slots: Array, u: Array) -> Estimate:
        """Filter one step, and add 1 to `_step`.

        The arguments and result are those of `Estimator._filter`, for one run of one step. A gate
        marks what it rejects in `slots`.
        """
