"""Hold a direct bound against the exact norm, and repeat its proof from the stored numbers."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from robustfilt._util import Array, one_blas_thread
from robustfilt.design.core._model import UncertainModel
from robustfilt.design.core._proof import CheckFailed, Proof, WorstPoint
from robustfilt.design.core._settling import slowest_rate
from robustfilt.design.direct.search._worst_plant import exact_norm_at
from robustfilt.design.direct.system._deflation import UntrackedMode, deflate_for_filter
from robustfilt.design.direct.system._effort import norm_accuracy
from robustfilt.design.direct.system._gain_arrays import as_gains
from robustfilt.design.direct.system._plants import FittedPlants, Patch
from robustfilt.design.direct.system._uncertain_set import UncertainSet
from robustfilt.model.filter._filter import FixedGainFilter
from ._certificate import cell_margin, require_cover
from ._decay import DECAY_PREFIX, decay_problem
from ._record import cells_from_arrays

_RANDOM_CHECKS = 4


def check_exact_norms(
    space: UncertainSet, gains: FixedGainFilter, bound: float, worst: WorstPoint
) -> tuple[Array, WorstPoint]:
    """The exact norms at the corners, and the worst of all. None may pass the bound."""

    def norm(point: Array) -> float:
        if np.array_equal(point, worst.point):
            return worst.value
        return exact_norm_at(space, point, gains, 10 * norm_accuracy(space.task), bound)

    corners = np.array([norm(point) for point in space.corners])
    at_corners = map(WorstPoint, corners.tolist(), space.corners)
    highest = max(worst, *at_corners, key=lambda one: one.value)
    whole = space.whole
    found = [WorstPoint(highest.value, space.in_whole(highest.point))]
    if whole is not space and space.task.model.has_few_corners:
        accuracy = 10 * norm_accuracy(space.task)
        corners = np.array([exact_norm_at(whole, p, gains, accuracy, bound) for p in whole.corners])
        found += map(WorstPoint, corners.tolist(), whole.corners)
    # Only a yes or a no is needed of these, which one Riccati equation gives.
    inside = whole.random(_RANDOM_CHECKS if whole.dimension else 0, seed=1)
    found += [WorstPoint(exact_norm_at(whole, p, gains, 0.5, bound), p) for p in inside]
    for value, point in found:
        if not value <= bound:
            value, where = exact_norm_at(whole, point, gains), whole.at_clause(point)
            raise CheckFailed(f"the exact norm {value:.8g}{where} is above the bound {bound:.8g}")
    wanted = space.task.decay
    if wanted is not None and (rate := slowest_rate(space.task, gains) or 0.0) > wanted:
        raise CheckFailed(f"the filter's exact rate {rate:.8g} is above {wanted:.8g}")
    return corners, highest


def _require_cells(
    arrays: Mapping[str, Array], patches: Sequence[Patch], gains: Array, measure: str, level: float
) -> None:
    """The stored cells must cover the patches, and each must prove the level or a lower one."""
    systems = [patch.systems for patch in patches]
    cells = cells_from_arrays(arrays, systems, gains.shape[-1] - systems[0].n_outputs, measure)
    require_cover(cells, len(systems))
    for k, cell in enumerate(cells):
        if not 0 < cell.level <= level:
            raise CheckFailed(f"cell {k} is for another bound than {np.sqrt(level):.8g}")
        try:
            cell_margin(systems[cell.patch], gains, cell)
        except (CheckFailed, np.linalg.LinAlgError) as error:
            raise CheckFailed(f"in cell {k}, {error}") from None


def require_noisiest_ends(model: UncertainModel) -> None:
    """The family of the proof must have each noise size at an end of the range that is claimed."""
    for name, ends in (model.noise_ranges or {}).items():
        shared = model.channels is not None and name in model.channels.ranges
        if shared or model.searched_ranges.get(name) not in [(end, end) for end in ends]:
            raise CheckFailed(f"its proof is not for an end of the range of {name}")


def _stated_corners(model: UncertainModel, norms: Array) -> Array:
    """Those that can be computed again, which without the whole family are those of the proof."""
    if model.whole_family is not None or not (model.noise_ranges and model.has_few_corners):
        return norms
    free = {name: ends for name, ends in model.ranges.items() if ends[0] < ends[1]}
    kept = [[end in model.searched_ranges[name] for end in ends] for name, ends in free.items()]
    on_face = np.array([all(corner) for corner in itertools.product(*kept)])
    return norms[on_face] if norms.shape == on_face.shape else np.zeros(0)


def recheck_certificate(proof: Proof) -> None:
    """Raise `CheckFailed` unless the stored cells prove the bound, and its norms are right."""
    task, claimed = proof.task, proof.verdict
    require_noisiest_ends(task.model)
    plants, gains = FittedPlants(task), as_gains(task, claimed.gains)
    bound = claimed.bound or 0.0
    if not bound > 0 or claimed.worst is None or claimed.vertex_values is None:
        raise CheckFailed("it states no bound")
    if (point := claimed.worst.point).shape != plants.space.centre.shape:
        raise CheckFailed("its worst point is not one of the uncertain set")
    with np.errstate(all="ignore"), one_blas_thread():
        try:
            patches = deflate_for_filter(plants, gains).patches
        except UntrackedMode:
            raise CheckFailed("the filter does not follow a mode that never decays") from None
        _require_cells(proof.values, patches, gains, task.measure, bound**2)
        if task.decay is not None:
            names = (name for name in proof.values if name.startswith(DECAY_PREFIX))
            arrays = {name.removeprefix(DECAY_PREFIX): proof.values[name] for name in names}
            _require_cells(arrays, *decay_problem(plants, gains, task.decay), "h2", 1.0)
        worst = WorstPoint(exact_norm_at(plants.space, point, claimed.gains, 1e-6, bound), point)
        corners, _ = check_exact_norms(plants.space, claimed.gains, bound, worst)
    found = np.append(corners, worst.value)
    stated = np.append(_stated_corners(task.model, claimed.vertex_values), claimed.worst.value)
    if found.shape != stated.shape or not np.abs(found - stated).max() <= 1e-3 * bound:
        raise CheckFailed("the exact norms that it states are not its filter's")
