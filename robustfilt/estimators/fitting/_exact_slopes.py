"""The derivatives of a likelihood's e and s, where the plant is traced.

The filter is differentiated exactly, with respect to its numbers: the constants of its functions,
its noises and its prior. A family's function may be any Python, so how those numbers move with θ is
found by a tiny step. That is free of the filter's round-off and of its choices of substeps.
"""

from typing import Any

import numpy as np

from robustfilt._util import Array
from robustfilt.estimators.engine._jets import is_differentiable
from ._likelihood import FitPoint, Likelihood

_STEP = 1e-7
_AGREES = 1e-3  # standard deviations; the jets' covariance form must reproduce the filter itself


def _neighbours(likelihood: Likelihood, theta: Array, wanted: list[int]) -> tuple[list[Any], Array]:
    """The filter a tiny step along each parameter, toward its middle; and the steps."""
    low, high = likelihood.box.T
    sizes = np.abs(theta) + np.where(low * high > 0, 0, 1e-3 * (high - low))
    moved = theta + np.copysign(
        np.minimum(_STEP * sizes, (high - low) / 2), (low + high) / 2 - theta
    )
    points = [np.where(np.arange(len(theta)) == i, moved, theta) for i in wanted]
    return [likelihood.filter_at(point) for point in points], (moved - theta)[wanted]


def exact_slopes(likelihood: Likelihood, point: FitPoint, wanted: list[int]) -> dict[int, Array]:
    """For those of these parameters that allow it, ∂e and ∂s as (2, entries).

    One does not if it moves a table, or changes the program, as at a value of exactly 0 or 1.
    """
    kalman: Any = likelihood.filter_at(point.theta)
    near, steps = _neighbours(likelihood, point.theta, wanted)
    kept = [k for k, other in enumerate(near) if is_differentiable(kalman._plant, other._plant)]
    if not kept:
        return {}
    found = np.zeros((2, 1 + len(kept), len(likelihood.weights)))
    shared = kalman._numbers().jets([near[k]._numbers() for k in kept], steps[kept])
    for experiment, counted, own in likelihood.needed():
        started, jets, truth = likelihood.started(kalman, experiment), shared, experiment.z
        if started is not kalman and likelihood.has_own_P0:
            jets = shared._replace(mean=np.vstack([started._mean, 0 * shared.mean[1:]]))
        elif started is not kalman:
            others = [likelihood.started(near[k], experiment)._numbers() for k in kept]
            jets = started._numbers().jets(others, steps[kept])
        pieces = [
            one._fit_jets(*data, jets, truth is not None)
            for one, *data in started._pieces(experiment.data)
        ]
        if any(piece is None for piece in pieces):
            return {}
        terms = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=2)
        if truth is not None:
            errors, variances = terms[..., -likelihood.targets :]
            errors *= -1
            errors[0] += truth
            variances[:] = variances.mean(axis=-1, keepdims=True)
        found[..., own] = terms.reshape(2, 1 + len(kept), -1)[..., counted]
    used = likelihood.weights > 0
    found[..., ~used] = 0
    gaps = np.abs(found[0, 0] - point.innovations) / np.sqrt(point.variances)
    if not (gaps + np.abs(found[1, 0] / point.variances - 1))[used].max() < _AGREES:
        return {}
    slopes = {wanted[k]: found[:, 1 + place] for place, k in enumerate(kept)}
    return {i: slope for i, slope in slopes.items() if np.isfinite(slope).all()}
