"""A filter under test: how to run it, what it claims, and what is known of its model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustfilt._util import Array
from robustfilt.design._result import Certification, Design, proofs_of
from robustfilt.design.core._task import Task
from robustfilt.errors import ModelError
from robustfilt.estimators.core._base import Estimator, started_at
from robustfilt.model._range import Range, measured_among
from robustfilt.model.filter._estimate import Estimate
from robustfilt.model.filter._filter import FixedGainFilter
from robustfilt.model.filter._guarantee import Guarantee
from robustfilt.model.network._network import Network
from ._recordings import Recording


def run_estimator(estimator: Estimator, recording: Recording) -> Estimate:
    """From the estimator's own prior."""
    ages = recording.ages_for(estimator.rows) if estimator.uses_ages else None
    u = recording.u if estimator._first.n_inputs else None
    told = recording.told(estimator.measured)
    return estimator.run(recording.y, ages, u, times=recording.times, parameters=told)


@dataclass(frozen=True, eq=False)
class Subject:
    runner: FixedGainFilter | Estimator
    task: Task | None
    """What a design or a certification was made for."""
    result: Any = None
    """That design or certification."""

    @classmethod
    def of(cls, given: Any, where: str) -> Subject:
        if isinstance(given, Design | Certification):
            return cls(given.filter, proofs_of(given)[0].task, given)
        if isinstance(given, FixedGainFilter | Estimator):
            return cls(given, None)
        raise ModelError(
            f"{where} is a {type(given).__name__}, but validate takes a design, a filter or an "
            "estimator, such as rf.KalmanFilter(plant, channel), or a dict of those by name."
        )

    @property
    def signals(self) -> Any:
        """Something that has the sizes of y, u and z, the period, and the operating point."""
        return self.runner._first if isinstance(self.runner, Estimator) else self.runner

    @property
    def guarantee(self) -> Guarantee | None:
        return self.runner.guarantee if isinstance(self.runner, FixedGainFilter) else None

    @property
    def rms_bound(self) -> float | None:
        proved = self.guarantee
        return proved.bound if proved is not None and proved.measure == "h2" else None

    @property
    def moving(self) -> Mapping[str, Range]:
        """The parameters that it measures; and of a design's family, any others that move."""
        family = None if self.task is None else self.task.model.whole().family
        return {**self.runner.measured, **({} if family is None else family.moving)}

    def followed(self, recordings: Sequence[Recording]) -> dict[str, Range]:
        """Those of `moving` whose values were recorded."""
        return {name: one for name, one in self.moving.items() if name in recordings[0].parameters}

    def drifting(self, recordings: Sequence[Recording]) -> list[str]:
        """Those that may have changed during the recordings, and no one knows how."""
        known = self.followed(recordings)
        return [name for name, one in self.moving.items() if one.rate and name not in known]

    def claimed_variances(self, recording: Recording, run: Estimate) -> Array | None:
        """By step and entry of z, if the claim changes. A bound is shared evenly by the entries."""
        measured = measured_among(self.moving)
        if self.result is None or self.rms_bound is None or not measured:
            return run.z_variance
        if not measured.keys() <= recording.parameters.keys():
            return None
        squares = (
            self.result.gamma_at(**{name: recording.parameters[name] for name in measured}) ** 2
        )
        return np.broadcast_to(squares[:, None] / run.z.shape[1], run.z.shape)

    @property
    def network(self) -> Network | None:
        if isinstance(self.runner, Estimator):
            return self.runner._network
        return None if self.task is None else self.task.model.without_inputs().actual.network

    def run(self, recording: Recording) -> Estimate:
        runner = self.runner
        if isinstance(runner, Estimator):
            return run_estimator(started_at(runner, recording.x0), recording)
        ages = recording.ages_for(getattr(runner, "rows", None))
        u = recording.u if runner.n_inputs else None
        return runner.run(
            recording.y, ages, u, x0=recording.x0, parameters=recording.told(runner.measured)
        )
