"""A filter under test: how to run it, what it claims, and what is known of its model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from robustfilt.design._result import Certification, Design, proofs_of
from robustfilt.design.core._task import Task
from robustfilt.errors import ModelError
from robustfilt.estimators.core._base import Estimator, started_at
from robustfilt.model.filter._estimate import Estimate
from robustfilt.model.filter._filter import FixedGainFilter
from robustfilt.model.filter._guarantee import Guarantee
from robustfilt.model.network._network import Network
from ._recordings import Recording


def run_estimator(estimator: Estimator, recording: Recording) -> Estimate:
    """From the estimator's own prior."""
    ages = recording.ages_for(estimator.rows) if estimator.uses_ages else None
    u = recording.u if estimator._first.n_inputs else None
    return estimator.run(recording.y, ages, u, times=recording.times)


@dataclass(frozen=True, eq=False)
class Subject:
    runner: FixedGainFilter | Estimator
    task: Task | None
    """What a design or a certification was made for."""

    @classmethod
    def of(cls, given: Any, where: str) -> Subject:
        if isinstance(given, Design | Certification):
            return cls(given.filter, proofs_of(given)[0].task)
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
        return runner.run(recording.y, ages, u, x0=recording.x0)
