"""The worst plant that a search finds for a filter, with its exact norm."""

import numpy as np

from robustfilt._util import Array, one_blas_thread
from robustfilt.analysis._measures import exact_measure
from robustfilt.design.core._frozen import frozen_at
from robustfilt.design.core._proof import WorstPoint
from robustfilt.design.direct.system._deflation import UntrackedMode, deflate_for_filter
from robustfilt.design.direct.system._effort import search_points
from robustfilt.design.direct.system._gain_arrays import as_gains
from robustfilt.design.direct.system._plants import LiftedPlants
from robustfilt.design.direct.system._uncertain_set import UncertainSet
from robustfilt.model.filter._filter import FixedGainFilter
from robustfilt.model.network._network import bind
from ._local_search import NormEvaluator, SquaredNorm, local_maxima

_ACCURACY = 1e-4


def exact_norm_at(
    space: UncertainSet,
    point: Array,
    gains: FixedGainFilter,
    tolerance: float = 1e-6,
    guess: float | None = None,
) -> float:
    """The norm on the user's own plant, by `analysis`, which shares no code with this method."""
    task, plant, gains = space.task, space.plant(point), frozen_at(gains, space.named(point))
    (plant,), network = task.model.augmented([plant], bind(space.channel(point), plant))
    return exact_measure(task.measure, plant, network, task.model.joined(gains), tolerance, guess)


def _suspects(plants: LiftedPlants, gains: FixedGainFilter) -> Array:
    """The points that a thorough search finds to be about the worst."""
    task, space, stacked = plants.task, plants.space, as_gains(plants.task, gains)
    try:
        deflated = deflate_for_filter(plants, stacked)
        evaluator = NormEvaluator(deflated, stacked, task.measure, _ACCURACY / 2)
        count = search_points(task, task.measure, thorough=True)
        found = local_maxima(evaluator, count, _ACCURACY, most=5)
    except UntrackedMode as error:
        found = [SquaredNorm(np.inf, space.centre if error.point is None else error.point)]
    points = np.array([p.point for p in found if p.value >= found[0].value * (1 - 10 * _ACCURACY)])
    # A filter that is unbounded nearly everywhere may be an exact observer at some points.
    return np.vstack([points, space.corners]) if found[0].value == np.inf else points


def search_worst(plants: LiftedPlants, gains: FixedGainFilter) -> WorstPoint:
    """The worst point that a search finds for the filter, with the exact norm there."""
    space = plants.space
    with np.errstate(all="ignore"), one_blas_thread():
        points = _suspects(plants, gains) if space.dimension else space.centre[None]
        worst = WorstPoint(-1.0, points[0])
        for point in points:
            if (value := exact_norm_at(space, point, gains, 1e-7)) > worst.value:
                worst = WorstPoint(value, point)
            if worst.value == np.inf:
                break
    return worst
