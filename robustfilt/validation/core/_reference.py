"""The Kalman filter whose innovations test a filter's model.

A robust filter's own innovations are not white, and their size depends on where in the family the
plant is. Those of the true plant's Kalman filter are white, and of the size that it predicts. So
the recording is held against the member of the family that makes it most likely: if even that one's
innovations fail a test, no member explains it. The Kalman filter follows any parameter whose values
were recorded, and the search is over the others.

A linear filter starts from a prior that is far wider than the recording, so that a wrong start is
not taken for a wrong model.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from robustfilt._util import Array
from robustfilt._util._times import gaps_between
from robustfilt.design.core._model import UncertainModel
from robustfilt.errors import ModelError
from robustfilt.estimators._blind import BlindKalmanFilter
from robustfilt.estimators._extended import ExtendedKalmanFilter
from robustfilt.estimators._kalman import KalmanFilter
from robustfilt.estimators.core._base import Estimator, started_at
from robustfilt.estimators.core._gate import Gated
from robustfilt.estimators.fitting._innovations import FarStart, Innovations
from robustfilt.model._ages import LOST
from robustfilt.model.filter._estimate import Estimate
from robustfilt.model.mjls._lifting import longest_lag
from robustfilt.model.network._network import Network
from robustfilt.model.plant._equations import operating_point_of
from robustfilt.model.plant._plant import Plant, has_multiplicative_noise, sensor_at
from robustfilt.model.schedule._linear import LinearSchedule
from ._dither import dither_sizes, dithered_plant, dithered_recordings
from ._members import Members, likeliest
from ._recordings import Recording
from ._subject import Subject, run_estimator

_WIDER = 100.0  # than the state that alone would give the largest reading
_WIDEST = 1e8  # times the narrowest, past which a state is seen only through round-off
_WIDENINGS = (2, 1.5, 1, 0.5)  # powers of how far the first readings are, as factors on P0
_LOOSER = 1e3  # than ten digits, for the polynomials in the recorded parameters
_RESOLVED = 1e-9  # of an innovation's variance, below which the other sensors leave only round-off


def _in_sequence(run: Estimate) -> tuple[Array, Array]:
    """Each entry's innovation and variance, given the entries before it; NaN where it has none."""
    assert run.innovation is not None
    assert run.innovation_covariance is not None
    read = np.isfinite(run.innovation)
    e = np.where(read, run.innovation, 0)
    S = np.where(read[:, :, None] & read[:, None, :], run.innovation_covariance, 0)
    least = _RESOLVED * np.einsum("kii->ki", S)
    for j in range(e.shape[1]):
        read[:, j] &= S[:, j, j] > least[:, j]
        gain = S[:, j + 1 :, j] / np.where(read[:, j], S[:, j, j], np.inf)[:, None]
        e[:, j + 1 :] -= gain * e[:, j, None]
        S[:, j + 1 :, j + 1 :] -= gain[:, :, None] * S[:, None, j, j + 1 :]
    return np.where(read, e, np.nan), np.where(read, np.einsum("kii->ki", S), np.nan)


@dataclass(frozen=True, eq=False)
class Reference:
    """An estimator for each recording, with its prior, and what they give from step `skip` on."""

    estimators: Sequence[Estimator]
    recordings: Sequence[Recording]
    runs: Sequence[Estimate]
    skip: int
    member: str = ""
    """Which plant of an uncertain set they are for."""
    on_bound: tuple[str, ...] = ()
    """The parameters that are at an end of their range there."""

    @cached_property
    def terms(self) -> Array:
        """The innovations and their variances, (2, steps, sensors)."""
        each = [np.array(_in_sequence(run)) for run in self.runs]
        return np.concatenate([one[:, self.skip :] for one in each], axis=1)

    @cached_property
    def innovations(self) -> Innovations:
        plant, inputs, times = self.estimators[0]._first, [], []
        for one in self.recordings:
            u = np.zeros((len(one.y), 0))
            if one.u is not None and plant.n_inputs:
                u = one.u - operating_point_of(plant).u
            elif plant.n_inputs:
                u = np.zeros((len(one.y), plant.n_inputs))
            gaps = np.full(len(u) - 1, plant.dt or 1.0)
            if one.times is not None:
                gaps = gaps_between("times", one.times)
            inputs.append(u[self.skip :])
            times.append(np.append(0, np.cumsum(gaps))[self.skip :])
        numbers = np.repeat(np.arange(len(times)), list(map(len, times)))
        errors, variances = self.terms
        return Innovations(
            errors, np.nan_to_num(variances), np.concatenate(inputs), np.concatenate(times), numbers
        )

    def offset_responses(self) -> Array:
        """The innovations' change for a small offset in each sensor: (sensors, steps, sensors)."""
        errors, variances = self.terms
        sizes = 1e-3 * np.sqrt(np.min(variances, axis=0, initial=np.inf, where=variances > 0))
        found = []
        for offset in np.diag(np.where(np.isfinite(sizes), sizes, 0)):
            moved = [replace(one, y=one.y + offset) for one in self.recordings]
            runs = list(map(run_estimator, self.estimators, moved))
            found.append(np.nan_to_num(replace(self, runs=runs).terms[0] - errors))
        return np.array(found)


def _wide_covariance(plant: Plant, network: Network, recordings: Sequence[Recording]) -> Array:
    """A P0, for the whole history, within which the recordings may have started anywhere."""
    y = np.concatenate([one.y for one in recordings]) - operating_point_of(plant).y
    sizes = np.abs(np.nan_to_num(y)).max(axis=0) + np.linalg.norm(plant.Dw, axis=1)
    sizes = np.where(sizes > 0, sizes, np.inf)[:, None]
    rows = np.vstack([sensor_at(plant, age) / sizes for age in network.delivered or [0]])
    seen, A = np.zeros(plant.n_states), sum(plant.A.values())
    for _ in range(plant.n_states):
        seen, rows = np.maximum(seen, np.abs(rows).max(axis=0)), rows @ A
    deviations = _WIDER / np.where(seen * _WIDEST > seen.max(), seen, np.inf)
    return np.diag(np.tile(deviations**2, longest_lag(plant, network) + 1))


def ages_are_known(network: Network, recordings: Sequence[Recording]) -> bool:
    """Without recorded ages, only NaN can mark a loss, and nothing a delay."""
    if all(one.ages is not None for one in recordings):
        return True
    return all(
        len(set(link.ages) - {LOST}) <= 1
        and (
            LOST not in link.ages
            or link.channel.noise_at == "sensor"
            or any(np.isnan(one.y[:, link.rows]).any() for one in recordings)
        )
        for link in network.links
    )


def _own_start(subject: Subject, recording: Recording, plant: Plant) -> Any:
    """Where the filter under test takes the plant to start, or None for its operating point."""
    runner = subject.runner
    if isinstance(runner, Estimator):
        mean = started_at(runner, recording.x0)._start.mean
        return mean + np.tile(operating_point_of(plant).x, len(mean) // plant.n_states)
    if recording.x0 is None or runner._view is None or not runner._view.own_states:
        return None
    return np.ravel(recording.x0)[: plant.n_states]


def _builder(
    subject: Subject, plant: Plant, recordings: Sequence[Recording], skip: int
) -> Callable[[Any], Reference]:
    """A function that gives the reference for any plant like this one.

    If parameters were recorded, it takes a function from those to the plant.
    """
    network, followed = subject.network, subject.followed(recordings)
    assert network is not None
    starts = [_own_start(subject, one, plant) for one in recordings]
    kind: Any = KalmanFilter
    if not subject.runner.uses_ages and not ages_are_known(network, recordings):
        kind = BlindKalmanFilter
        if followed:
            raise ModelError(f"a filter that follows {' and '.join(followed)} needs the ages.")
    P0, runner = None, subject.runner
    if kind is KalmanFilter and not has_multiplicative_noise(plant):
        P0 = _wide_covariance(plant, network, recordings)
    elif isinstance(runner, Estimator) and not runner._stationary:
        P0 = runner._start.root @ runner._start.root.T  # it sets the size of a noise too

    if (dither := dither_sizes(plant, recordings)) is not None:
        recordings = dithered_recordings(recordings, dither)

    schedule: LinearSchedule | None = None

    def dithered(member: Any) -> Any:
        return member if dither is None else dithered_plant(member, dither)

    def scheduled(member_at: Callable[..., Plant]) -> LinearSchedule:
        """The first fit chooses the points at which every later member is sampled."""
        nonlocal schedule

        def members(**values: float) -> Any:
            return dithered(member_at(**values))

        if schedule is None:
            schedule = LinearSchedule.of(members, followed, _LOOSER)
            return schedule
        return schedule.resampled(members)

    def reference(member: Any) -> Reference:
        member = scheduled(member) if followed else dithered(member)
        first = kind(member, network.given, x0=starts[0], P0=P0)
        others = [
            first if np.array_equal(x0, starts[0]) else first.with_prior(x0, P0)
            for x0 in starts[1:]
        ]
        runs = list(map(run_estimator, [first, *others], recordings))
        return Reference([first, *others], recordings, runs, skip)

    return reference


def _far_start(estimator: Estimator, recording: Recording, run: Estimate) -> FarStart | None:
    """A gate hides the readings that show it, so it is taken away for this."""
    if isinstance(estimator, Gated) and run.rejected is not None and run.rejected.any():
        estimator = copy.copy(estimator)
        estimator._set_gate(None, None)
        try:
            run = run_estimator(estimator, recording)
        except ModelError:  # an outlier took an extended filter out of its domain
            return None
    innovations = Reference([estimator], [recording], [run], 0).innovations
    return innovations.far_start(estimator._first.n_states)


def _plausibility(run: Estimate) -> tuple[int, float]:
    """A prior that takes in an outlier has more readings rejected after it."""
    return 0 if run.rejected is None else -int(run.rejected.sum()), float(run.loglik)


def _widened_if_far(
    estimator: Estimator, recording: Recording, run: Estimate
) -> tuple[Estimator, Estimate]:
    """The estimator and its run, with a prior that holds the first readings if its own does not."""
    n = estimator._first.n_states
    if (far := _far_start(estimator, recording, run)) is None:
        return estimator, run
    steps = min(n + 1, len(recording.y))
    u = None if recording.u is None else recording.u[:steps]
    lost = np.full((steps, len(estimator.rows)), LOST)
    paths = {name: path[:steps] for name, path in recording.parameters.items()}
    unread = Recording(np.nan * recording.y[:steps], lost, None, u, None, None, None, paths)
    P = run_estimator(estimator, unread).P
    assert P is not None
    x0 = estimator._start.mean[:n] + operating_point_of(estimator._first).x
    tried = [(estimator, run)]
    for power in _WIDENINGS:
        wider = estimator.with_prior(x0, far.score**power * (P[0] + P[-1]))
        with suppress(ModelError):  # an extended filter may leave its domain from so wide a prior
            tried.append((wider, run_estimator(wider, recording)))
    return max(tried, key=lambda one: _plausibility(one[1]))


def _of_estimator(
    subject: Subject, recordings: Sequence[Recording], runs: Sequence[Estimate], skip: int
) -> Reference:
    """An extended filter or a gate can go astray from a wide prior, so they keep their own."""
    estimator = subject.runner
    assert isinstance(estimator, Estimator)
    if not isinstance(estimator, ExtendedKalmanFilter) and not estimator._has_gate:
        plant: Any = estimator.plant
        build = _builder(subject, estimator._first, recordings, skip)
        return build(plant.at if estimator.measured else plant)
    own = [started_at(estimator, one.x0) for one in recordings]
    widened, own_runs = zip(*map(_widened_if_far, own, recordings, runs), strict=True)
    return Reference(widened, recordings, own_runs, skip)


def _of_design(
    subject: Subject, model: UncertainModel, recordings: Sequence[Recording], skip: int
) -> Iterator[Reference]:
    followed = subject.followed(recordings)
    members = Members.of(model.whole() if subject.moving else model, followed)
    regular = [replace(one, times=None) for one in recordings]  # as fixed gains take them
    build = _builder(subject, members.at(members.centre), regular, skip)

    def reference(theta: Array) -> Reference:
        return build(partial(members.at, theta) if followed else members.at(theta))

    best = -math.inf
    for theta, loglik in likeliest(members, lambda theta: reference(theta).terms):
        if loglik > best + 1:
            best, found = loglik, reference(theta)
            yield replace(found, member=members.describe(theta), on_bound=members.on_bound(theta))


def references(
    subject: Subject, recordings: Sequence[Recording], runs: Sequence[Estimate], skip: int
) -> Iterator[Reference]:
    """The reference, and then any likelier ones that a longer search finds.

    It raises a `ModelError` that says why, if there is none.
    """
    if isinstance(subject.runner, Estimator):
        yield _of_estimator(subject, recordings, runs, skip)
    elif subject.task is not None:
        yield from _of_design(subject, subject.task.model, recordings, skip)
