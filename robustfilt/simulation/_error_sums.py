"""Statistics of a filter's errors, in memory that does not grow with the number of runs."""

import time
import warnings
from dataclasses import replace

import numpy as np

from robustfilt.errors import ModelWarning
from robustfilt.model.filter._filter import FixedGainFilter
from ._compared_filter import ComparedFilter
from ._comparison import Score
from ._drive import Drive
from ._simulate import Trajectory


class ErrorSums:
    """Running sums for one filter. Its claim is the error variance that it reports, or 0."""

    def __init__(self, compared: ComparedFilter, steps: int, burn_in: int) -> None:
        self.compared, self.burn_in = compared, burn_in
        self.runs, self.seconds, self.w_energy = 0, 0.0, 0.0
        self.by_step = np.zeros(steps)
        self.sums, self.products = np.zeros(2), np.zeros((2, 2))  # of each run's (error², claim)

    def add(self, run: Trajectory, drive: Drive | None) -> None:
        if not self.runs:  # loading and compiling are not the filter's time per step
            u = None if run.u is None else run.u[:1, :2]
            short = replace(run, y=run.y[:1, :2], z=run.z[:1, :2], ages=run.ages[:1, :2], u=u)
            with warnings.catch_warnings(action="ignore", category=ModelWarning):  # of a short run
                self.compared.errors(short, drive and drive.of_runs(0, 1).up_to(2))
        with np.errstate(over="ignore", invalid="ignore"):
            start = time.perf_counter()
            error, claim = self.compared.errors(run, drive)
            self.seconds += time.perf_counter() - start
            squares = np.nan_to_num((error**2).sum(axis=2), nan=np.inf, posinf=np.inf)
            claimed = np.zeros(squares.shape) if claim is None else claim.sum(axis=2)
            each = np.array([squares, claimed])[..., self.burn_in :].mean(axis=2)
            self.sums, self.products = self.sums + each.sum(axis=1), self.products + each @ each.T
            self.by_step += squares.sum(axis=0)
        self.runs += len(error)
        self.w_energy += float(np.sum(run.w**2))

    def _standard_error(self, weights: list[float]) -> float:
        """Of the mean of ``weights @ (error², claim)`` over the runs."""
        if self.runs < 2 or not np.isfinite(self.products).all():
            return np.inf
        scatter = self.products - np.outer(self.sums, self.sums) / self.runs
        squares = max(float(scatter @ weights @ weights), 0.0)
        return float(np.sqrt(squares / (self.runs * (self.runs - 1))))

    def score(self, frequency: float | None) -> Score:
        runner, (error, claim) = self.compared.runner, (self.sums / self.runs).tolist()
        rmse = error**0.5
        ratio = ratio_error = energy_ratio = None
        if claim > 0:
            ratio = error / claim
            ratio_error = self._standard_error([1 / claim, -ratio / claim])
        if self.w_energy:
            energy_ratio = float(np.sqrt(self.by_step.sum() / self.w_energy))
        return Score(
            rmse=rmse,
            standard_error=self._standard_error([0.5 / rmse, 0]) if rmse else 0.0,
            energy_ratio=energy_ratio,
            guarantee=getattr(runner, "guarantee", None),
            covariance_ratio=ratio,
            covariance_error=ratio_error,
            seconds_per_step=self.seconds / (self.runs * len(self.by_step)),
            uses_current_reading=getattr(runner, "uses_current_reading", None),
            uses_ages=getattr(runner, "uses_ages", None),
            rmse_by_step=np.sqrt(self.by_step / self.runs),
            frequency=frequency,
            period=runner.period if isinstance(runner, FixedGainFilter) else 1,
        )
