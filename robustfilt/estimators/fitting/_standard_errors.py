"""The standard error of each fitted parameter.

With JᵀJ the Fisher information (`_scoring.py`), and each result of shape (parameters,)::

    error[i] = √((JᵀJ)⁻¹[i, i])

Near a bound, or where that error is wide, it is instead a third of the distance at which the
profile log-likelihood has dropped by 3² / 2. The two agree where the log-likelihood is quadratic.
"""

import math
from typing import NamedTuple

import numpy as np

from robustfilt._util import Array
from ._likelihood import FitPoint
from ._scoring import Scoring

_COLLINEAR = 2e-4  # the fraction of a parameter's effect that the others must leave unexplained
_DEVIATIONS = 3  # a profile is followed this far, which is a drop of 4.5


class StandardErrors(NamedTuple):
    """The maximum, and for each parameter its standard error and two flags."""

    best: FitPoint
    errors: Array
    on_bound: Array
    undetermined: Array


def _snap_to_bounds(scoring: Scoring, best: FitPoint) -> FitPoint:
    """Move a parameter to the end of its range if that end, and only that, fits as well."""
    for i in range(len(best.theta)):
        is_i = np.arange(len(best.theta)) == i
        ends = [scoring.at(np.where(is_i, end, best.theta)) for end in (scoring.low, scoring.high)]
        if len(good := [end for end in ends if end.loglik > best.loglik - 1e-7]) == 1:
            best = good[0]
    return best


def _from_information(J: Array) -> Array:
    """Each error is one over the part of its column that is orthogonal to the other columns."""
    sizes = np.linalg.norm(J, axis=0)
    J, errors = J / np.where(sizes > 0, sizes, 1), []
    for i, size in enumerate(sizes):
        others = np.delete(J, i, axis=1)
        left = np.linalg.norm(J[:, i] - others @ np.linalg.lstsq(others, J[:, i], _COLLINEAR)[0])
        errors.append(1 / (left * size) if left > _COLLINEAR else math.inf)
    return np.array(errors)


def _profile(scoring: Scoring, best: FitPoint, i: int, end: Array) -> tuple[float, float]:
    """How far the profile interval extends toward `end`, and the log-likelihood's drop at `end`."""
    is_i, inside = np.arange(len(end)) == i, best

    def refitted(theta: Array) -> FitPoint:
        return scoring.maximise(scoring.at(np.where(is_i, theta, inside.theta)), scoring.coarse, i)[
            0
        ]

    drop = 0.0 if end[i] == best.theta[i] else best.loglik - refitted(end).loglik
    if drop > _DEVIATIONS**2 / 2:
        for _ in range(14):
            ends = scoring.to_asinh(np.array([inside.theta, end]))
            middle = refitted(scoring.from_asinh(ends.mean(0)))
            if best.loglik - middle.loglik > _DEVIATIONS**2 / 2:
                end = middle.theta
            else:
                inside = middle
            if abs(end[i] - inside.theta[i]) < 0.02 * abs(end[i] - best.theta[i]):
                break
    return abs(end[i] - best.theta[i]), drop


def standard_errors(scoring: Scoring, best: FitPoint) -> StandardErrors:
    """From the information, or from the profile likelihood where that is far from a parabola."""
    best, low, high = _snap_to_bounds(scoring, best), scoring.low, scoring.high
    theta = best.theta
    J, _ = scoring.linearised(best, np.ones(len(low), bool), central=True)
    errors = _from_information(J)
    on_bound, undetermined = (theta == low) | (theta == high), np.isinf(errors)
    near_zero = (low * high >= 0) & (2 * errors > np.abs(theta))
    wide = 2 * errors > np.maximum(high - theta, theta - low) / 2
    for i in np.flatnonzero(on_bound | near_zero | wide).tolist():
        if math.isinf(errors[i]) and not on_bound[i]:
            continue
        distances, drops = zip(
            *(_profile(scoring, best, i, end) for end in (low, high)), strict=True
        )
        undetermined[i] = max(drops) < 2 or (math.isinf(errors[i]) and undetermined.sum() > 1)
        if not undetermined[i]:
            errors[i] = max(distances) / _DEVIATIONS
    return StandardErrors(best, errors, on_bound & ~undetermined, undetermined)


def from_refits(scoring: Scoring, best: FitPoint, errors: Array) -> StandardErrors:
    """With the jackknife's `errors`. Its refits stay put along a parameter that has no effect."""
    J, _ = scoring.linearised(best, np.ones(len(errors), bool))
    on_bound = (best.theta == scoring.low) | (best.theta == scoring.high)
    undetermined = np.isinf(_from_information(J)) & ~on_bound
    return StandardErrors(best, np.where(undetermined, math.inf, errors), on_bound, undetermined)
