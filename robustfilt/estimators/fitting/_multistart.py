"""Find the highest maximum in a box that may span many decades.

Local searches start from the best points of a Sobol sample, and then from other peaks along each
parameter through the best maximum so far.
"""

import math

import numpy as np
from scipy.stats import qmc

from robustfilt._util import Array
from robustfilt.errors import ModelError
from ._likelihood import FitPoint
from ._scoring import Scoring

COARSE, _FINE = 1e-2, 1e-9  # tolerances of the log-likelihood
_FEWEST_STARTS, _MOST_STARTS = 4, 10
_SCAN = 24  # points along each parameter, and a third as many again that are evenly spaced


def _points_at(scoring: Scoring, fractions: Array, evenly: Array) -> Array:
    """Points at these fractions of each range: of its length if `evenly`, else of its decades."""
    low, high = scoring.to_asinh(scoring.low), scoring.to_asinh(scoring.high)
    straight = scoring.low + fractions * (scoring.high - scoring.low)
    return np.where(evenly, straight, scoring.from_asinh(low + fractions * (high - low)))


def _starts(scoring: Scoring) -> list[Array]:
    """The best of a Sobol sample, kept apart from each other."""
    n = len(scoring.low)
    sample = qmc.Sobol(2 * n, seed=0).random_base2(math.ceil(math.log2(24 * n)))
    fractions, points = sample[:, :n], _points_at(scoring, sample[:, :n], sample[:, n:] < 0.25)
    logliks = np.array([scoring.at(theta).loglik for theta in points])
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
        heights = np.array([-math.inf, *(scoring.at(theta).loglik for theta in line), -math.inf])
        for k, theta in enumerate(line, 1):
            sides = heights[k - 1], heights[k + 1]
            is_peak = heights[k] > max(sides) + COARSE or heights[k] > best.loglik + COARSE
            if is_peak and theta[i] != best.theta[i]:
                peaks.append((heights[k], theta))
    return [theta for _, theta in sorted(peaks, key=lambda peak: -peak[0])[:_FEWEST_STARTS]]


def global_maximum(scoring: Scoring) -> tuple[FitPoint, bool, list[tuple[float, Array]]]:
    """The best point, whether the climb to it ended, and each local maximum that was found."""
    best, maxima = None, list[tuple[float, Array]]()

    def maximise(theta: Array) -> FitPoint:
        top = scoring.maximise(scoring.at(theta), COARSE)[0]
        maxima.append((top.loglik, top.theta))
        return top if best is None or top.loglik > best.loglik else best

    for theta in _starts(scoring):
        best = maximise(theta)
        all_agree = min(height for height, _ in maxima) > best.loglik - 0.1
        if len(maxima) >= _FEWEST_STARTS and all_agree:
            break
    if best is None:
        raise ModelError(
            "no plant in the family explains the recording: the filter overflows, or has no noise "
            "to account for its errors. Check the ranges of the noises. "
            + (scoring.at.divergence or "")
        )
    for _ in range(5):
        before = best.loglik
        for theta in _other_peaks(scoring, best):
            best = maximise(theta)
        if best.loglik < before + 0.1:
            break
    return *scoring.maximise(best, _FINE), maxima
