"""Find the highest maximum in a box that may span many decades.

Local searches start from the best points of a Sobol sample, and then from other peaks along each
parameter through the best maximum so far. With a truth, or for a nonlinear plant on long data, the
search is thinner. Only very long data are cut to their first part for it: a part may never reach
the region that settles a parameter, as a gentle lap never reaches the limit of the tyres.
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
_LONG, _SEARCHED_STEPS = 9000, 60_000
_MOST_SUBSTEPS = 40  # in a step; a member that needs more is passed over, unless all do
Maxima = list[FitPoint]
_SAMPLE = 24  # points of the Sobol sample for each parameter, at least
_SCAN = 24  # points along each parameter, and a third as many again that are evenly spaced


def _points_at(scoring: Scoring, fractions: Array, evenly: Array) -> Array:
    """Points at these fractions of each range: of its length if `evenly`, else of its decades."""
    low, high = scoring.to_asinh(scoring.low), scoring.to_asinh(scoring.high)
    straight = scoring.low + fractions * (scoring.high - scoring.low)
    return np.where(evenly, straight, scoring.from_asinh(low + fractions * (high - low)))


def _heights(scoring: Scoring, points: Array) -> Array:
    return np.array(mapped(lambda theta: scoring.at(theta).loglik, list(points), scoring.threads))


def _climb(scoring: Scoring, theta: Array) -> FitPoint:
    return scoring.maximise(scoring.at(theta), scoring.coarse)[0]


def _highest(maxima: Maxima) -> FitPoint:
    return max(maxima, key=lambda top: top.loglik)


def _starts(scoring: Scoring, each: int) -> list[Array]:
    """The best of a Sobol sample, kept apart from each other."""
    n = len(scoring.low)
    sample = qmc.Sobol(2 * n, seed=0).random_base2(math.ceil(math.log2(each * n)))
    fractions, points = sample[:, :n], _points_at(scoring, sample[:, :n], sample[:, n:] < 0.25)
    logliks = _heights(scoring, points)
    kept: list[int] = []
    for i in np.argsort(-logliks, kind="stable")[: np.isfinite(logliks).sum()]:
        if all(np.abs(fractions[i] - fractions[other]).max() > 0.15 for other in kept):
            kept.append(i)
    return list(points[kept[:_MOST_STARTS]])


def _other_peaks(scoring: Scoring, best: FitPoint, scan: int) -> list[Array]:
    """The highest peaks on the lines through `best` that run along one parameter."""
    fractions = np.r_[np.linspace(0, 1, scan), np.linspace(0.05, 0.95, scan // 3)][:, None]
    grid, peaks = _points_at(scoring, fractions, np.arange(len(fractions))[:, None] >= scan), []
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


def _thorough_search(scoring: Scoring) -> Maxima:
    """The end of each coarse climb."""
    maxima: Maxima = []
    for theta in _starts(scoring, _SAMPLE):
        maxima.append(_climb(scoring, theta))
        heights = [top.loglik for top in maxima]
        if len(maxima) >= _FEWEST_STARTS and min(heights) > max(heights) - 10 * scoring.coarse:
            break
    for _ in range(5 if maxima else 0):
        before = _highest(maxima)
        maxima += [_climb(scoring, theta) for theta in _other_peaks(scoring, before, _SCAN)]
        if _highest(maxima).loglik < before.loglik + 10 * scoring.coarse:
            break
    return maxima


def _quick_search(scoring: Scoring) -> Maxima:
    """The same with half the points, and with climbs side by side, two at a time.

    On long data, two climbs that end level are taken to have found the top.
    """

    def climbs(starts: list[Array]) -> Maxima:
        return mapped(lambda theta: _climb(Scoring(scoring.at), theta), starts, scoring.threads)

    starts = _starts(scoring, _SAMPLE // 2)
    if not (maxima := climbs(starts[:2])):
        return maxima
    if abs(maxima[0].loglik - maxima[-1].loglik) > 10 * scoring.coarse:
        maxima += climbs(starts[2:_FEWEST_STARTS])
    elif len(maxima) == 2 and scoring.at.steps > _LONG:
        return maxima
    return maxima + climbs(_other_peaks(scoring, _highest(maxima), _SCAN // 2)[:2])


def _search_of_a_part(scoring: Scoring) -> Maxima:
    part = Scoring(scoring.at.shortened(_SEARCHED_STEPS / scoring.at.steps), scoring.threads)
    ends = [scoring.at(top.theta) for top in _quick_search(part)]
    if not ends or _highest(ends).loglik == -math.inf:
        return _quick_search(scoring)
    return [scoring.maximise(_highest(ends), scoring.coarse)[0]]


def global_maximum(scoring: Scoring) -> tuple[FitPoint, bool, Maxima]:
    """The best point, whether the climb to it ended, and each local maximum that was found."""
    likelihood = scoring.at
    is_costly = likelihood.is_traced or likelihood.has_truth
    for limit in (_MOST_SUBSTEPS, math.inf) if likelihood.is_traced else (math.inf,):
        likelihood.most_substeps = limit
        if is_costly and likelihood.steps > 1.5 * _SEARCHED_STEPS:
            maxima = _search_of_a_part(scoring)
        elif likelihood.has_truth or (is_costly and likelihood.steps > _LONG):
            maxima = _quick_search(scoring)
        else:
            maxima = _thorough_search(scoring)
        if maxima:
            return *scoring.maximise(_highest(maxima), scoring.fine), maxima
    problem = (
        "no plant in the family explains the recording: the filter overflows, or has no noise "
        "to account for its errors. Check the ranges of the noises."
    )
    raise ModelError(" ".join([problem, *likelihood.divergence]))
