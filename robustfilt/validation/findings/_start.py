"""Whether a wrong start still weighs on the steps that are judged.

The filter's estimate is held against a better one: the reference's, which takes the start from the
readings, or else the truth. With neither, the filter's predictions are held against the readings.
A transient is a run of steps, from step 0, over which the squared gap is far above both its later
level and what the two estimates claim. Where nothing else can explain a gap, the claims suffice.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from robustfilt._util import Array, count
from robustfilt.estimators._extended import Kalman
from robustfilt.estimators.core._base import Estimator
from robustfilt.model.filter import _series as signals
from robustfilt.model.filter._estimate import Estimate
from robustfilt.model.filter._filter import FixedGainFilter
from robustfilt.model.filter._recursion import run_gains
from robustfilt.validation.core._recordings import Recording
from robustfilt.validation.core._reference import Reference
from robustfilt.validation.core._subject import Subject

_FALSE_ALARMS = 2e-5  # at one step, and a transient may end at any of a hundred or so
_MATTERS = 1.1**2 - 1  # of the mean square error
_FEWEST = 8  # steps with a gap


class _Gap(NamedTuple):
    """At each step: the squared gap or NaN, the better estimate's variance, and the claim."""

    square: Array
    variance: Array
    claim: Array


def _residuals(gains: FixedGainFilter, recording: Recording) -> Array:
    """Each reading less the filter's prediction, over its usual size."""
    view, point, y = gains._view, gains.operating_point, recording.y[None]
    assert view is not None
    modes, which = gains._schedule(y, recording.ages_for(getattr(gains, "rows", None)), 0)
    given = recording.u if gains.n_inputs else None
    u, state = signals.known_input(given, gains.n_inputs, *y.shape[:2]), gains._initial(None, 0)
    if recording.x0 is not None:
        state = gains._as_state("x0", recording.x0, state)
    if point is not None:
        state, y, u = state - point.x, y - point.y, u if given is None else u - point.u
    run = run_gains(modes, which, state[None], y, u, view)
    predictors = view.predictors[which[0]]
    expected = np.einsum("kij,kj->ki", predictors, np.hstack([run.states[0], u[0]]))
    is_read = predictors.any(axis=2) & (view.spread > 0)
    return np.where(is_read, ((y + run.turns)[0] - expected) / view.spread, np.nan)


def _gap(
    subject: Subject, recording: Recording, run: Estimate, better: Estimate | None
) -> _Gap | None:
    steps, runner = len(run.z), subject.runner
    variance, claim = np.zeros(steps), np.full(steps, (subject.rms_bound or 0.0) ** 2)
    if (claimed := subject.claimed_variances(recording, run)) is not None:
        claim = claimed.sum(axis=1)
    if better is not None and better.z_variance is not None:
        gaps, variance = run.z - better.z, better.z_variance.sum(axis=1)
    elif recording.z is not None:
        gaps = run.z - recording.z
    elif isinstance(runner, FixedGainFilter) and runner._view is not None and not runner.measured:
        gaps, claim = _residuals(runner, recording), np.ones(steps)
    else:
        return None
    square = np.where(np.isnan(gaps).all(axis=1), np.nan, np.nansum(gaps**2, axis=1))
    return _Gap(square, variance, claim)


def _transient(gap: _Gap, skip: int, far: float, only_cause: bool) -> tuple[int, float, float]:
    """Its steps, its sum of squares from `skip` on, and that of a filter that has settled."""
    steps = np.flatnonzero(~np.isnan(gap.square))
    if len(steps) < _FEWEST:
        return 0, 0.0, 0.0
    square, variance, claim = (one[steps] for one in gap)
    late = len(steps) - len(steps) // 4
    level, judged = square[late:].mean(), steps >= skip
    usual, peak = np.maximum(level + variance[late:].mean(), claim), square[late:].max()
    if only_cause and claim[late:].all():  # then the transient may outlast the recording
        level, usual, peak, late = 0.0, claim, 0.0, len(steps)
    allowed, settled = np.maximum(level, claim) + variance, float(usual[judged].sum())

    def excess(factor: float) -> Array:
        """Until the better estimate has readings, its vast variance is no evidence either way."""
        return np.cumsum(np.maximum(square - factor * allowed, -factor * usual)[:late])

    proof = excess(far)
    if proof.max() <= 0 or square[: proof.argmax() + 1].max() < 2 * peak:
        return 0, 0.0, settled
    end = int(excess(2).argmax()) + 1
    return int(steps[end - 1]) + 1, float((square - variance).clip(0)[:end] @ judged[:end]), settled


def _remedy(subject: Subject, steps: int, shortest: int) -> str:
    runner, enough = subject.runner, math.ceil(1.5 * steps)
    wait = f"leave those steps out with skip={enough}"
    if enough >= shortest:
        wait = f"record for longer, and skip {enough} steps or more"
    if isinstance(runner, Estimator):
        return f"Pass the plant's state as x0=, give the estimator a larger P0, or {wait}."
    if runner._view is not None and runner._view.own_states:
        return f"Pass the plant's state as x0=, or {wait}."
    return f"Start the machine at its operating point, or {wait}."


def start_findings(
    subject: Subject,
    recordings: Sequence[Recording],
    runs: Sequence[Estimate],
    reference: Reference | None,
    skip: int,
    is_sound: bool,
) -> list[str]:
    """`is_sound` says that the model, the link and the input have passed their tests."""
    is_better = reference is not None and reference.estimators[0].uses_ages
    better = reference.runs if reference and is_better else [None] * len(runs)
    far = float(ndtri(_FALSE_ALARMS / 2 / len(runs))) ** 2
    gaps = [_gap(subject, *each) for each in zip(recordings, runs, better, strict=True)]
    only_cause = is_better and (is_sound or isinstance(subject.runner, Kalman))
    found = np.array([_transient(gap, skip, far, only_cause) if gap else (0, 0, 0) for gap in gaps])
    lengths, transients, settled = found.T
    if not transients.sum() > _MATTERS * settled.sum():
        return []
    steps = int(lengths.max())
    where = f" of recording {lengths.argmax()}" if len(runs) > 1 else ""
    remedy = _remedy(subject, steps, min(len(one.y) for one in recordings))
    return [
        f"The start has not settled: the filter begins far from the plant's state, and is off for "
        f"the first {count(steps, 'step')}{where}. {remedy}"
    ]
