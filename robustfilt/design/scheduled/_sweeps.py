"""Search for the drive on which a filter does worst: constant parameters, or a periodic sweep.

Along a path s[k], the second moment X of η and the H∞ storage P obey::

    X⁺ = mean(A X Aᵀ + B Bᵀ)          P = Φ_ηη + Φ_ηw (τ I − Φ_ww)⁻¹ Φ_wη

The mean square error over the last period of a run from rest is below its long-run value. If
τ I − Φ_ww stops being positive definite, the squared gain is above τ. So each result is reached by
an admissible drive, and lies below any true bound.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from robustfilt._util import Array
from robustfilt.design.core._proof import WorstPoint
from robustfilt.design.core._task import Task
from robustfilt.design.direct.search._disturbance import response_to, squared_norms
from robustfilt.design.direct.search._worst_plant import exact_norm_at
from robustfilt.design.direct.system._error_systems import ErrorSystems, whitened_basis
from robustfilt.design.direct.system._linalg import T, frobenius, symmetric_part
from robustfilt.design.direct.system._uncertain_set import UncertainSet
from robustfilt.design.scheduled.system._box import MovingBox
from robustfilt.design.scheduled.system._gains import series_of
from robustfilt.design.scheduled.system._plants import MovingPlants
from robustfilt.errors import InfeasibleError
from ._costs import memory_of
from ._method import quietly

_SAMPLE, _NEAR = 300, 40
_LONGEST_RAMP, _LONGEST_RUN = 800, 4000  # steps
_LEVELS = 1 + np.geomspace(0.004, 15, 12)  # of the worst squared norm so far


class WorstDrive(NamedTuple):
    value: float
    frozen: WorstPoint
    """The worst for parameters that stand still."""
    path: Array | None
    """One period of a sweep that is worse, as points of the `UncertainSet`."""


def _mean_square(path: ErrorSystems, steps: int) -> float:
    """Over the last period of a run that has at least so many steps before it."""
    n, period = path.size, len(path)
    into = 1.0 * (path.successor == np.arange(path.weights.shape[1])[:, None])
    A, B, form = path.step[..., :n], path.step[..., n:], path.error_form
    noises = (path.stationary[:, None] @ path.weights)[:, 0, :, None, None] * (B @ T(B))
    X, moments = np.zeros((len(into), n, n)), np.zeros((period, len(into), n, n))
    for k in itertools.chain.from_iterable([range(period)] * (1 + math.ceil(steps / period))):
        moments[k], before = X, (path.weights[k].T @ X.reshape(len(X), -1)).reshape(-1, n, n)
        X = (into @ (A[k] @ before @ T(A[k]) + noises[k]).reshape(len(before), -1)).reshape(X.shape)
    direct = path.stationary * np.einsum("...ii->...", form[..., n:, n:])
    found = float((frobenius(form[..., :n, :n], moments) + direct).sum(axis=1).mean())
    return found if math.isfinite(found) else math.inf


def _highest_passed(path: ErrorSystems, steps: int, levels: Array) -> float:
    """The highest of some rising levels that the squared gain is seen to pass, or 0."""
    n, period, form, passed = path.size, len(path), path.error_form, 0.0
    P = np.zeros((len(levels), path.weights.shape[1], n, n))
    supply = levels[:, None, None, None] * np.eye(path.n_disturbances)
    for k in range(period + steps, 0, -1):
        step, weights = path.step[k % period], path.weights[k % period]
        terms = (T(step) @ path.after(P) @ step).reshape(len(P), len(step), -1)
        Phi = form[k % period] + (weights @ terms).reshape(len(P), *form.shape[1:])
        Omega = supply - Phi[..., n:, n:]
        try:
            np.linalg.cholesky(Omega)
        except np.linalg.LinAlgError:
            kept = 1 + int(
                np.flatnonzero(np.linalg.eigvalsh(Omega).min(axis=(1, 2)) <= 0).max(initial=0)
            )
            passed, levels, supply, Phi, Omega = (
                levels[kept - 1],
                *(M[kept:] for M in (levels, supply, Phi, Omega)),
            )
            if not len(levels):
                break
        P = symmetric_part(
            Phi[..., :n, :n] + Phi[..., :n, n:] @ np.linalg.solve(Omega, Phi[..., n:, :n])
        )
    return float(passed)


class _Search:
    def __init__(self, task: Task) -> None:
        assert task.gains is not None
        self._plants, self._is_h2 = MovingPlants(task), task.measure == "h2"
        self._box, self._series = self._plants.box, series_of(task, self._plants.box, task.gains)
        self._plants.require_tracked(self._series)
        self._basis = whitened_basis(self._plants.closed(self._series, self._box.sample(30)))

    def _closed(self, s: Array) -> ErrorSystems:
        return self._plants.closed(self._series, s).in_basis(self._basis)

    def _squares(self, s: Array) -> Array:
        batch = self._closed(s)
        if not (stable := batch.are_stable()).all():
            return np.where(stable, 0.0, np.inf)
        white = response_to(batch)
        return white.error if self._is_h2 else squared_norms(batch, white, 1e-4, 0.02)

    def worst_constant(self) -> Array:
        rng, s = np.random.default_rng(0), self._box.sample(_SAMPLE)
        for width in (0.25, 0.08, 0.02, 0):
            best = s[self._squares(s).argmax()]
            moved = rng.uniform(-width, width, (_NEAR, len(best))) * (
                rng.random((_NEAR, len(best))) < 0.6
            )
            s = np.vstack([best, np.clip(best + moved, -1, 1)])
        return np.asarray(best)

    def _waves(self, axis: int, near: float, memory: float) -> Iterator[Array]:
        """Periods of s along one axis: at the full rate between two values, with a rest at each."""
        scale, step = self._box.scales[axis], self._box.largest_steps[axis]
        whole = min(math.floor((scale.high - scale.low) / step * (1 + 1e-12)), _LONGEST_RAMP)
        for ramp in {whole, *(min(max(round(k * memory), 1), whole) for k in (0.3, 1, 4))}:
            room = scale.high - scale.low - ramp * step
            around = float(
                np.clip(scale.value(near) - ramp * step / 2 - scale.low, 0, max(room, 0))
            )
            rests = {0, round(memory / 4), round(memory)} if ramp < 2 * memory else {0}
            for start, rest in itertools.product({0.0, around, max(room, 0.0)}, rests):
                if rest and start != around:
                    continue
                up = np.append(np.arange(ramp), np.full(rest, ramp))
                values = scale.low + start + step * np.append(up, ramp - up)
                yield np.clip(scale.coordinate(values), -1, 1)

    def _paths(self, worst: Array, memory: float) -> Iterator[Array]:
        """Each parameter alone, with the others at the worst point; and then all together."""
        box = self._box
        for axis in box.stepping:
            for wave in self._waves(axis, worst[axis], memory):
                path = np.tile(worst, (len(wave), 1))
                path[:, axis] = wave
                yield path
        if len(box.stepping) > 1:
            half = min(max(round(2 * memory), 1), _LONGEST_RAMP)
            for lag in (0, half // 2, half):
                values = np.tile(box.values(worst), (2 * half, 1))
                for order, axis in enumerate(box.stepping):
                    scale, inward = box.scales[axis], -1 if worst[axis] > 0 else 1
                    distance = np.roll(half - np.abs(np.arange(-half, half)), lag * order)
                    values[:, axis] += inward * box.largest_steps[axis] * distance
                    values[:, axis] = values[:, axis].clip(scale.low, scale.high)
                yield np.column_stack(
                    [one.coordinate(v) for one, v in zip(box.scales, values.T, strict=True)]
                ).clip(-1, 1)

    def worst_sweep(self, worst: Array, square: float) -> tuple[float, Array | None]:
        """A squared norm above this one, and its path; or this one, and None."""
        memory, found = memory_of(response_to(self._closed(self._box.sample(30)))), None
        steps = min(round(12 * memory), _LONGEST_RUN)
        for s in self._paths(worst, min(memory, _LONGEST_RAMP)):
            path = self._closed(s)
            if self._is_h2:
                value = _mean_square(path, steps)
            elif value := _highest_passed(path, steps, square * _LEVELS):
                finer = np.geomspace(value, value * 2 - square, len(_LEVELS))
                value = max(value, _highest_passed(path, steps, finer))
            if value > square * (1 + 1e-6):
                square, found = value, s
        return square, None if found is None else self._box.points(found)


def worst_drive(task: Task) -> WorstDrive:
    """For the task's own filter. The value is infinite if the error has no bound."""
    assert task.gains is not None
    space = UncertainSet(task)
    with quietly():
        try:
            search = _Search(task)
        except InfeasibleError:  # a mode that never decays reaches the error
            return WorstDrive(math.inf, WorstPoint(math.inf, space.centre), None)
        s = search.worst_constant()
        point = MovingBox(task).points(s)
        frozen = WorstPoint(exact_norm_at(space, point, task.gains, 1e-7), point)
        if not 0 < frozen.value < math.inf:
            return WorstDrive(frozen.value, frozen, None)
        square, path = search.worst_sweep(s, frozen.value**2)
    return WorstDrive(frozen.value if path is None else math.sqrt(square), frozen, path)
