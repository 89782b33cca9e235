"""How well a family's member explains some recordings, as a function of its parameters θ.

With e the Kalman filter's innovation of one entry of y, and s its variance::

    log L(θ) = −½ Σ weight · (log 2πs + e² / s)

With weights of 1 that is the likelihood. A true z adds entries: each of the m entries of z − ẑ is
an e, and its s is the mean of their variances. With a weight of λ / m, a step then adds −½ λ (log
Σs + ‖z − ẑ‖² / Σs) and a constant. The filter itself never sees z.

θ is (free parameters,), and e, s and the weights are (entries,), over all the recordings.

Source: Harvey, *Forecasting, Structural Time Series Models and the Kalman Filter*, 1989.
"""

import copy
import math
import threading
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from robustfilt._util import Array, FrozenMap
from robustfilt._util._threads import free_cores
from robustfilt.estimators._extended import Kalman, kalman_filter_of
from robustfilt.estimators.core._base import NoStationaryCovariance
from robustfilt.estimators.engine._extended import Diverged
from robustfilt.estimators.kernels._arrays import Outputs
from robustfilt.model._range import Scale, measured_among
from robustfilt.model.nonlinear._plant import NonlinearPlant
from robustfilt.model.plant._equations import operating_point_of
from robustfilt.model.plant._spectrum import allow_any_bandwidth
from robustfilt.model.schedule._linear import LinearSchedule
from robustfilt.model.schedule._nonlinear import NonlinearSchedule
from robustfilt.model.schedule._schedule import Schedule
from robustfilt.model.uncertainty._box import describe_point
from robustfilt.model.uncertainty._family import Family, free_names
from ._innovations import Innovations
from ._recordings import Experiment, read_experiments, starts_of

_START, _LONGEST_START = 0.05, 500  # what a fit to a truth leaves out: a fraction, and steps
_WORTH_THREADS = 3000  # steps
_LOOSER = 1e6  # the search starts with a schedule of about four digits, which takes few samples
_calling_user = threading.Lock()  # a family's function need not be safe in threads


class FitPoint(NamedTuple):
    """The likelihood at one θ."""

    theta: Array
    loglik: float
    innovations: Array
    variances: Array
    """Of each entry of y, given all the entries before it."""


class Entries(NamedTuple):
    """Where each entry comes from. Each run of a batch counts as a recording."""

    recording: Array
    step: Array
    is_truth: Array
    is_start: Array


class Likelihood:
    """Call it with θ. `names` are the parameters to fit, and `box` is (parameters, 2)."""

    def __init__(self, family: Family, channel: Any, x0: Any, P0: Any, **signals: Any) -> None:
        self.measured = FrozenMap(measured_among(family.moving))
        self.names = [name for name in free_names(family) if name not in self.measured]
        self.box = np.array([family.ranges[name] for name in self.names]).reshape(-1, 2)
        starts = starts_of(x0, signals["y"], family.nominal)
        self._family, self._channel, self.targets = family, channel, family.nominal.n_targets
        self._prior = {"x0": x0 if starts is None else starts[0], "P0": P0}
        self.is_traced = isinstance(family.nominal, NonlinearPlant)
        self.has_truth, self.has_own_P0 = signals["z"] is not None, P0 is not None
        # Off the centre, where a factor with a symmetric range would hide a measured parameter.
        inside = np.array([Scale.of(*ends).value(0.236) for ends in self.box])
        self._schedule = self._schedule_at(inside, _LOOSER) if self.measured else None
        """Every θ is sampled at its points, so that the likelihood is smooth."""
        centre = self._centre()
        self.divergence: list[str] = []
        """Why the filter first diverged, if it ever did."""
        self.most_substeps = math.inf
        """A member whose steps take more, on average, counts as diverged."""
        self._take(read_experiments(centre, starts, **signals), centre)

    def _take(self, experiments: list[Experiment], centre: Kalman) -> None:
        self.experiments, self._counted, parts, first = experiments, [], [], 0
        for one in experiments:
            runs, steps, _ = one.data.y.shape
            if self.is_traced or self.has_truth:  # the filter may diverge at the centre of the box
                ages = np.array([*centre._network.delivered, steps])[one.data.slots]
                counted = ages <= np.arange(steps)[:, None]
            else:
                counted = self._terms(centre, one._replace(z=None))[1] > 0
            rows = counted.shape[2]
            if one.z is not None:
                known = ~np.isnan(one.z).any(axis=2, keepdims=True)
                counted = np.dstack([counted, np.broadcast_to(known, one.z.shape)])
            run, step, row = np.nonzero(counted)
            parts.append(
                (first + run, step, row >= rows, step < min(_START * steps, _LONGEST_START))
            )
            self._counted.append(np.flatnonzero(counted))
            first += runs
        self.entries = Entries(*map(np.concatenate, zip(*parts, strict=True)))
        self.recordings, self.readings = first, int((~self.entries.is_truth).sum())
        self.steps = sum(one.data.y[..., 0].size for one in experiments)
        self._ends = np.cumsum([len(counted) for counted in self._counted])
        self.weights = self.truth_weights(1) if self.has_truth else np.ones(self.readings)

    def truth_weights(self, weight: float) -> Array:
        """Those for this λ. It weighs the mean over the steps with a truth, however few."""
        entries = self.entries
        read = ~entries.is_truth & ~entries.is_start
        with_reading = np.unique(
            entries.step[read] * self.recordings + entries.recording[read]
        ).size
        scored = max(int((entries.is_truth & ~entries.is_start).sum()), 1)
        return np.where(entries.is_truth, weight * with_reading / scored, 1.0) * ~entries.is_start

    def weighted(self, weights: Array) -> Self:
        other = copy.copy(self)
        other.weights = weights
        return other

    def shortened(self, fraction: float) -> Self:
        """The same, for about this fraction of each recording's steps, or of its truth."""
        cut = []
        for one in self.experiments:
            steps = np.arange(one.data.y.shape[1])
            if one.z is not None and (known := ~np.isnan(one.z).any(axis=2).all(axis=0)).any():
                steps = steps[known]
            cut.append(one.runs(slice(None), int(steps[int(fraction * (len(steps) - 1))]) + 2))
        other = copy.copy(self)
        other._take(cut, self._centre())
        return other

    def parameters(self, theta: Array) -> dict[str, float]:
        return dict(zip(self.names, theta.tolist(), strict=True))

    def _centre(self) -> Kalman:
        """A filter against which to check the recordings."""
        try:
            return self.filter_at(self.box.mean(axis=1))
        except NoStationaryCovariance:
            if not self.has_truth:
                raise
        plant = self._family.nominal
        return kalman_filter_of(self._schedule or plant, self._channel, P0=np.eye(plant.n_states))

    def _schedule_at(self, theta: Array, looser: float) -> Schedule:
        members = partial(self._family.at, **self.parameters(theta))
        kind = NonlinearSchedule if self.is_traced else LinearSchedule
        return kind.of(members, self.measured, looser)

    def refine_schedule(self, point: FitPoint, tolerance: float) -> bool:
        """Make the schedule accurate enough near this point. False if it was so already.

        Enough is where its error moves the innovations by less than a step of θ would, if that step
        cost `tolerance` in the log-likelihood.
        """
        if self._schedule is None:
            return False
        first, accurate = self._schedule, self._schedule_at(point.theta, 1.0)
        self._schedule = accurate
        wanted = self(point.theta)
        for looser in (None, _LOOSER / 30, _LOOSER / 1000):
            self._schedule = first if looser is None else self._schedule_at(point.theta, looser)
            found = self(point.theta)
            with np.errstate(all="ignore"):
                of_mean = (found.innovations - wanted.innovations) ** 2 / wanted.variances
                of_variance = np.log(found.variances / wanted.variances) ** 2 / 2
            if self.weights @ (of_mean + of_variance) / 2 < tolerance:
                return looser is not None
        self._schedule = accurate
        return True

    def filter_at(self, theta: Array) -> Kalman:
        allow_any_bandwidth()  # the search may try any in a range
        members = partial(self._family.at, **self.parameters(theta))
        with _calling_user:
            plant = members() if self._schedule is None else self._schedule.resampled(members)
        try:
            return kalman_filter_of(plant, self._channel, **self._prior)
        except NoStationaryCovariance as error:
            where = describe_point(self.parameters(theta))
            raise NoStationaryCovariance(f"at {where}, {error}") from None

    def started(self, kalman: Any, experiment: Experiment) -> Any:
        """The filter with this experiment's own start."""
        if experiment.x0 is None:
            return kalman
        return kalman.with_prior(experiment.x0, self._prior["P0"])

    def _terms(self, kalman: Any, experiment: Experiment) -> tuple[Array, Array]:
        """e and s, each (runs, steps, the entries of y and then those of any z)."""
        kalman = self.started(kalman, experiment)
        truth, options = (
            experiment.z,
            {"most_substeps": self.most_substeps} if self.is_traced else {},
        )
        outs: list[Outputs] = [
            one._fit_outputs(y, slots, u, truth is not None, **options)
            for one, y, slots, u in kalman._pieces(experiment.data)
        ]
        terms = np.concatenate([out.terms for out in outs]) if len(outs) > 1 else outs[0].terms
        if truth is None:
            return terms[..., 0], terms[..., 1]
        errors = (
            truth - operating_point_of(kalman._first).z - np.concatenate([out.z for out in outs])
        )
        variances = np.concatenate([out.z_variance for out in outs]).mean(axis=2, keepdims=True)
        variances = np.broadcast_to(variances, errors.shape)
        return np.dstack([terms[..., 0], errors]), np.dstack([terms[..., 1], variances])

    def needed(self) -> Iterator[tuple[Experiment, Array, slice]]:
        """Each experiment that has any weight, with the places of its entries in it and in all."""
        for one, counted, end in zip(self.experiments, self._counted, self._ends, strict=True):
            if self.weights[own := slice(end - len(counted), end)].any():
                yield one, counted, own

    def __call__(self, theta: Array) -> FitPoint:
        """A plant under which a reading would be certain does not explain it, and so has −∞.

        So has one whose filter diverges; and with a truth, one that lacks a P0 and is not stable.
        """
        theta = theta.clip(*self.box.T)
        errors, variances = np.zeros((2, len(self.weights)))
        try:
            kalman = self.filter_at(theta)
            for one, counted, own in self.needed():
                errors[own], variances[own] = (M.ravel()[counted] for M in self._terms(kalman, one))
        except (Diverged, NoStationaryCovariance) as error:
            if isinstance(error, NoStationaryCovariance) and not self.has_truth:
                raise
            where = (
                f"at {describe_point(self.parameters(theta))}, "
                if isinstance(error, Diverged)
                else ""
            )
            self.divergence[:] = self.divergence or [f"For one, {where}{error}"]
            return FitPoint(theta, -math.inf, errors, np.ones(len(errors)))
        used = self.weights > 0
        errors, variances = np.where(used, errors, 0), np.where(used, variances, 1)
        with np.errstate(all="ignore"):
            total = np.sum(self.weights * (np.log(2 * np.pi * variances) + errors**2 / variances))
        loglik = -float(total) / 2 if math.isfinite(total) else -math.inf
        return FitPoint(theta, loglik, errors, variances)

    def _of_readings(self, kalman: Kalman, offset: Array | float = 0.0) -> Array:
        """e and s for every entry of y, as (2, steps, sensors), if y had this offset."""
        moved = [
            one._replace(data=one.data._replace(y=one.data.y + offset), z=None)
            for one in self.experiments
        ]
        each = [
            np.reshape(self._terms(kalman, one), (2, -1, kalman._first.n_outputs)) for one in moved
        ]
        return np.concatenate(each, axis=1)

    def innovations(self, theta: Array) -> Innovations:
        """Those at θ, by step and sensor. Each run of a batch is a recording."""
        kalman, inputs, times = self.filter_at(theta), [], []
        plant = kalman._first
        for data in (one.data for one in self.experiments):
            runs, steps, _ = data.y.shape
            u = kalman._deviations(data.y, data.u, data.has_input)[1]
            inputs += list(np.broadcast_to(u, (runs, *u.shape[1:])))
            gaps = (plant.dt or 1) if data.gaps is None else data.gaps
            times += list(np.pad(np.broadcast_to(gaps, (runs, steps - 1)), ((0, 0), (1, 0))))
        errors, variances = self._of_readings(kalman)
        return Innovations(
            np.where(variances > 0, errors, np.nan),
            variances,
            np.concatenate(inputs),
            np.cumsum(np.concatenate(times)),
            np.repeat(np.arange(len(times)), list(map(len, times))),
        )

    def offset_responses(self, theta: Array) -> Array:
        """The innovations' change for a small offset in each sensor: (sensors, steps, sensors)."""
        errors, variances = self._of_readings(kalman := self.filter_at(theta))
        sizes = 1e-3 * np.sqrt(np.min(variances, axis=0, initial=np.inf, where=variances > 0))
        offsets = np.diag(np.where(np.isfinite(sizes), sizes, 0))
        return np.array([self._of_readings(kalman, one)[0] - errors for one in offsets])


def threads_for(likelihood: Likelihood) -> int:
    """Threads pay only where a pass is mostly compiled code. Ask before limiting BLAS."""
    return free_cores() if likelihood.steps >= _WORTH_THREADS else 1
