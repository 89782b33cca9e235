"""Find the highest maximum in a box that may span many decades.

Local searches start from the best points of a Sobol sample, and then from other peaks along each
parameter through the best maximum so far. For a nonlinear plant, or with a truth, that search is on
the first part of long recordings, and the end that suits the whole best is climbed further.
"""

import math

import numpy as np
from scipy.stats import qmc

from robustfilt._util import Array
from robustfilt.errors import ModelError
from robustfilt.estimators.kernels._pieces import mapped
from ._likelihood import FitPoint
from ._scoring import Scoring

_FEWEST_STARTS, _MOST_STARTS = 4, 10
_SEARCHED_STEPS = 6000
_MOST_SUBSTEPS = 40  # in a step; a member that needs more is passed over, unless all do
Maxima = list[tuple[float, Array]]
_SCAN = 24  # points along each parameter, and a third as many again that are evenly spaced


def _points_at(scoring: Scoring, fractions: Array, evenly: Array) -> Array:
    """Points at these fractions of each range: of its length if `evenly`, else of its decades."""
    low, high = scoring.to_asinh(scoring.low), scoring.to_asinh(scoring.high)
    straight = scoring.low + fractions * (scoring.high - scoring.low)
    return np.where(evenly, straight, scoring.from_asinh(low + fractions * (high - low)))


def _heights(scoring: Scoring, points: Array) -> Array:
    return np.array(mapped(lambda theta: scoring.at(theta).loglik, list(points), scoring.threads))


def _starts(scoring: Scoring) -> list[Array]:
    """The best of a Sobol sample, kept apart from each other."""
    n = len(scoring.low)
    sample = qmc.Sobol(2 * n, seed=0).random_base2(math.ceil(math.log2(24 * n)))
    fractions, points = sample[:, :n], _points_at(scoring, sample[:, :n], sample[:, n:] < 0.25)
    logliks = _heights(scoring, points)
    kept: list[int] = []
    for i in np.argsort(-logliks, kind="stable")[: np.isfinite(logliks).sum()]:
        if all(np.abs(fractions[i] - fractions[other]).max() > 0.15 for other in kept):
            kept.append(i)
    return list(points[kept[:_MOST_STARTS]])


def _other_peaks(scoring: Scoring, best: FitPoint) -> list[Array]:
    """The highest peaks on the lines through `best` that run along one parameter."""
    fractions = np.r_[np.linspace(0, 1, _SCAN), np.linspace(0.05, 0.95, _SCAN // 3)][:, None]
    grid, peaks = _points_at(scoring, fractions, np.arange(len(fractions))[:, None] >= _SCAN), []
    for i, values in enumerate(grid.T):
        line = np.tile(best.theta, (len(values) + 1, 1))
        line[:, i] = np.sort(np.append(values, best.theta[i]))
        heights = np.array([-math.inf, *_heights(scoring, line), -math.inf])
        for k, theta in enumerate(line, 1):
            sides = heights[k - 1], heights[k + 1]
            is_peak = (
                heights[k] > max(sides) + scoring.coarse
                or heights[k] > best.loglik + scoring.coarse
            )
            if is_peak and theta[i] != best.theta[i]:
                peaks.append((heights[k], theta))
    return [theta for _, theta in sorted(peaks, key=lambda peak: -peak[0])[:_FEWEST_STARTS]]


def _local_maxima(scoring: Scoring, is_thorough: bool) -> tuple[FitPoint | None, Maxima]:
    """The best point that coarse climbs reach, and the end of each climb."""
    best, maxima = None, list[tuple[float, Array]]()

    def maximise(theta: Array) -> FitPoint:
        top = scoring.maximise(scoring.at(theta), scoring.coarse)[0]
        maxima.append((top.loglik, top.theta))
        return top if best is None or top.loglik > best.loglik else best

    for theta in _starts(scoring):
        best = maximise(theta)
        all_agree = min(height for height, _ in maxima) > best.loglik - 10 * scoring.coarse
        if len(maxima) >= _FEWEST_STARTS and (all_agree or not is_thorough):
            break
    if best is None:
        return None, maxima
    for _ in range(5 if is_thorough else 1):
        before = best.loglik
        for theta in _other_peaks(scoring, best):
            best = maximise(theta)
        if best.loglik < before + 10 * scoring.coarse:
            break
    return best, maxima


def _from_a_part(scoring: Scoring) -> tuple[FitPoint | None, Maxima]:
    part = Scoring(scoring.at.shortened(_SEARCHED_STEPS / scoring.at.steps), scoring.threads)
    ends = sorted(_local_maxima(part, is_thorough=False)[1], key=lambda end: -end[0])
    points = sorted((scoring.at(theta) for _, theta in ends), key=lambda point: -point.loglik)
    if not points or points[0].loglik == -math.inf:
        return _local_maxima(scoring, is_thorough=False)
    best = scoring.maximise(points[0], scoring.coarse)[0]
    return best, [(best.loglik, best.theta)]


def global_maximum(scoring: Scoring) -> tuple[FitPoint, bool, Maxima]:
    """The best point, whether the climb to it ended, and each local maximum that was found."""
    likelihood = scoring.at
    is_costly = likelihood.is_traced or likelihood.has_truth
    for limit in (_MOST_SUBSTEPS, math.inf) if likelihood.is_traced else (math.inf,):
        likelihood.most_substeps = limit
        if is_costly and likelihood.steps > 1.5 * _SEARCHED_STEPS:
            best, maxima = _from_a_part(scoring)
        else:
            best, maxima = _local_maxima(scoring, is_thorough=not likelihood.has_truth)
        if best is not None:
            return *scoring.maximise(best, scoring.fine), maxima
    problem = (
        "no plant in the family explains the recording: the filter overflows, or has no noise "
        "to account for its errors. Check the ranges of the noises."
    )
    raise ModelError(" ".join([problem, *likelihood.divergence]))
