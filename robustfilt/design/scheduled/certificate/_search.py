"""Find a Lyapunov function that passes `_inequality`. Nothing here has to be trusted.

It is the sum of two polynomials. The first interpolates the Stein or Riccati solution for
parameters that stand still, at as high a degree as that needs. The second is a correction of low
degree for their motion, which LMIs on a grid give. A step at which the proof fails joins that grid.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from robustfilt._util import Array
from robustfilt.design.core._proof import CheckFailed
from robustfilt.design.direct.certificate import _storage as storage
from robustfilt.design.direct.search._disturbance import Response, response_to, squared_norms
from robustfilt.design.direct.system._error_systems import ErrorSystems, whitened_basis
from robustfilt.design.direct.system._linalg import T, frobenius, symmetric_part
from robustfilt.design.direct.system._uncertain_set import all_pairs
from robustfilt.design.scheduled.system._plants import MovingPlants
from robustfilt.model.polynomial import _chebyshev as chebyshev
from ._inequality import Inequalities, Lyapunov, Violated
from ._lmi import SampledLmis, Samples, Unknowns
from ._plan import Plan, sampled_steps

_RIDGE = 0.02  # on η's second moment, so that no direction asks for a huge margin
_ABOVE = 1.08  # the level of the Riccati solution, over the worst squared H∞ norm
_SLOW = 1.5  # in s, the most that a slow parameter moves within the error's memory
_LARGEST_SIZE = 28
_SMALLEST = 1e-14  # of z's own mean square: round-off hides an error that is smaller
_WITHIN = (0.05, 0.12, 0.3, np.inf)  # after each solve, how far above its optimum is good enough
_CREEP = 0.03  # past such a step in s, the correction must be able to undo the first polynomial
_APART = 1.008  # the least ratio of the costs of two iterates that are both tried
_START = 100.0  # of the interior-point method, which is raised if the proof fails
_LIFTS = (1, 1.002, 1.005, 1.01, 1.02, 1.05, 1.1, 1.3, 2)  # factors on g


class Unstable(Exception):
    """The error is not mean-square stable at the point `s`, though the parameters stand still."""

    def __init__(self, s: Array) -> None:
        self.s = s


class NoLyapunovFunction(Exception):
    """The LMIs have no solution of the degrees that were tried."""


class OutOfSolves(Exception):
    """The budget ran out before any function had passed."""


class LyapunovSearch:
    """The error is scaled here so that g is about 1."""

    def __init__(
        self, plants: MovingPlants, series: Array, plan: Plan, solves: Iterator[int]
    ) -> None:
        """Each solve of the LMIs takes one of `solves`, which is what the budget allows."""
        self._solves = solves
        self._plants, self._series, self._box, self._plan = plants, series, plants.box, plan
        self._is_h2, self._margin = plants.task.measure == "h2", 0.7 * plants.task.tolerance
        box = plants.box
        self._constants = box.constant_points(3, 9)
        side = 7 if box.n_moving == 1 else 3
        s = all_pairs(
            chebyshev.grid([chebyshev.nodes(side, ends=True)] * box.n_moving),
            box.constant_points(5, 25),
        )
        closed = plants.closed(series, s)
        self._basis, self._unit = whitened_basis(closed), 1.0
        batch, white = self._frozen(s)
        target = float(np.sum(self._without_estimate(s) ** 2))
        self._floor = _SMALLEST * (target or 1.0)
        squares = white.error if self._is_h2 else squared_norms(batch, white, 1e-3, 0.02)
        self._unit = max(float(squares.max()), self._floor)
        self._floor /= self._unit
        memory = np.median(frobenius(white.P[:, 0], white.S).sum(-1) / (white.error + 1e-300)) + 1
        self._motions = [steps.longest * memory for steps in box.steps]
        """How far each s can move within the error's memory."""

    def _without_estimate(self, s: Array) -> Array:
        """z on average, as rows in the scaled (η, w)."""
        systems = self._plants.at(s)
        closed = systems.closed(0 * self._series[(0,) * self._box.n_measured])
        return np.asarray(closed.in_basis(self._basis).error[:, 0] / math.sqrt(len(s)))

    def _closed(self, s: Array) -> ErrorSystems:
        batch = self._plants.closed(self._series, s).in_basis(self._basis)
        batch.error[:] /= math.sqrt(self._unit)
        return batch

    def _frozen(self, s: Array) -> tuple[ErrorSystems, Response]:
        batch = self._closed(s)
        if not (stable := batch.are_stable()).all():
            raise Unstable(s[stable.argmin()])
        return batch, response_to(batch)

    def _metric(self, moving: Array) -> tuple[Array, Array]:
        """At some values of the moving parameters: a basis for the margin, and the size of H2².

        In that basis a margin of ε adds about ε to the bound, as a fraction of it.
        """
        unique, place = np.unique(moving, axis=0, return_inverse=True)
        batch, white = self._frozen(all_pairs(unique, self._constants))
        n, grid = batch.size, (len(unique), len(self._constants))
        X = white.S.sum(axis=1).reshape(*grid, n, n).mean(axis=1) + _RIDGE * np.eye(n)
        sizes = white.error.reshape(grid).mean(axis=1) + self._floor
        sizes = sizes + 0.01 * sizes.max()
        U = np.linalg.cholesky(symmetric_part(X)) * np.sqrt(n / sizes)[:, None, None]
        if not self._is_h2:
            extra = batch.n_disturbances
            U = np.pad(U, ((0, 0), (0, extra), (0, extra)))
            U[:, n:, n:] = np.eye(extra)
        return U[place.ravel()], sizes[place.ravel()]

    def _storage(self, s: Array) -> tuple[Array, Array, Array]:
        """P and h for parameters that stand still at s, with twice the margin; and the metric."""
        batch, U = self._frozen(s)[0], self._metric(s[:, : self._box.n_moving])[0]
        n, (count, terms, _, width) = batch.size, batch.rows.shape
        more = np.zeros((count, terms, n, width))
        more[:, : batch.n_modes, :, :n] = np.linalg.inv(U[:, None, :n, :n]) * math.sqrt(
            2 * self._margin
        )
        batch = replace(batch, rows=np.concatenate([batch.rows, more], axis=2))
        residual = 1e-3 * float(np.linalg.svd(more[:, 0], compute_uv=False).min()) ** 2
        if self._is_h2:
            P = storage.h2_storage(batch, 0.0, residual)[0]
            return P, storage.poisson_solution(batch, storage.noise_costs(batch, P)), U
        for _ in range(12):
            found = storage.hinf_storage(batch, self._level, 0.0, residual)
            if found.solved.all():
                break
            self._level *= 1.1
        return found.P, np.zeros(found.P.shape[:2]), U[:, :n, :n]

    def _size_along(self, axis: int) -> int:
        """How many nodes P needs, for its error to be well inside the margin on two lines."""
        p, size = self._box.dimension, 7
        while True:
            s = np.repeat(np.array([-np.ones(p), np.ones(p)])[None] * 0.9, size, axis=0)
            s[..., axis] = chebyshev.nodes(size)[:, None]
            P, _, U = self._storage(s.reshape(-1, p))
            terms = chebyshev.interpolated(P.reshape(size, 2, *P.shape[1:]), 1)
            middle = slice(size // 2 * 2, size // 2 * 2 + 2)
            batch, U = self._closed(s.reshape(-1, p)[middle]), U[middle, None]
            n = batch.size
            residuals = T(U) @ (terms - batch.storage_form(terms)[..., :n, :n]) @ U
            errors = np.linalg.norm(residuals, 2, axis=(-2, -1)).max(axis=(1, 2))
            needed = 1 + int(np.flatnonzero(errors > 0.1 * self._margin).max(initial=1))
            if needed <= size - 2 or size >= _LARGEST_SIZE:
                return min(needed + 1, size)
            size *= 2

    def _base(self, is_zero: bool) -> Lyapunov:
        """The first of the two polynomials, or zero."""
        box, one = self._box, self._closed(self._box.centre[None])
        p, states, self._level = box.dimension, one.weights.shape[1], _ABOVE
        P, h = np.zeros((*(1,) * p, states, one.size, one.size)), np.zeros((*(1,) * p, states))
        if not is_zero:
            sizes = [self._size_along(axis) for axis in range(p)]
            for axis, steps in enumerate(box.steps):
                if steps.longest > _CREEP:
                    sizes[axis] = min(sizes[axis], self._plan.degree_along(box, axis) + 1)
            while math.prod(sizes) > self._plan.most_nodes:
                sizes[int(np.argmax(sizes))] -= 1
            P, h, _ = self._storage(chebyshev.grid([chebyshev.nodes(size) for size in sizes]))
            P, h = (chebyshev.interpolated(M.reshape(*sizes, *M.shape[1:]), p) for M in (P, h))
        return Lyapunov(
            self._basis, symmetric_part(P), h if self._is_h2 else None, np.zeros((1,) * p)
        )

    def _solutions(
        self, base: Lyapunov, unknowns: Unknowns, samples: Samples, start: float
    ) -> list[tuple[float, Lyapunov]]:
        """With their costs: the best, and then some that are ever further inside the cone."""
        s = samples.points(samples.here)
        batch, white = self._frozen(s)
        metric, sizes = self._metric(samples.here)
        costs = np.full(len(sizes), 1 / len(sizes))
        if self._is_h2:  # each value of the measured parameters counts relative to its own worst
            _, place = np.unique(
                samples.here[:, : self._box.n_measured], axis=0, return_inverse=True
            )
            worst = np.full(place.max() + 1, self._floor + 1e-3)
            np.maximum.at(worst, place.ravel(), white.error.reshape(-1, len(sizes)).max(axis=0))
            costs /= worst[place.ravel()]
        lmis = SampledLmis(batch, samples, unknowns, base, metric, sizes, self._margin)
        kept: list[tuple[float, Lyapunov]] = []
        for cost, found in lmis.solve(costs, max(self._margin, 1e-3), start):
            if not kept or cost > kept[-1][0] * _APART:
                h = None if found.h is None else found.h * self._unit
                kept.append(
                    (cost, Lyapunov(found.basis, found.P * self._unit, h, found.g * self._unit))
                )
        return kept

    def find(self, inequalities: Inequalities, say: Callable[[str], None]) -> Lyapunov:
        """A function that has passed its proof.

        The solution for parameters that stand still is no help if one is fast, or if no polynomial
        follows it. The correction then does it all.
        """
        if max(self._motions) < _SLOW:
            margin = self._margin
            with suppress(CheckFailed, NoLyapunovFunction):
                return self._corrected(self._base(is_zero=False), _WITHIN[:3], inequalities, say)
            self._margin = margin
        return self._corrected(self._base(is_zero=True), _WITHIN, inequalities, say)

    def _corrected(
        self,
        base: Lyapunov,
        allowances: Sequence[float],
        inequalities: Inequalities,
        say: Callable[[str], None],
    ) -> Lyapunov:
        """The optimum on a grid mostly fails between its points, where an earlier iterate holds."""
        box = self._box
        unknowns = self._plan.unknowns(box, self._is_h2)
        samples = sampled_steps(box, base.P.shape[: box.dimension], self._plan)
        least, best, failure, start = np.inf, None, None, _START
        for within in allowances:
            if next(self._solves, None) is None:
                if best is None:
                    raise OutOfSolves
                break
            say("solving the LMIs")
            if not (solutions := self._solutions(base, unknowns, samples, start)):
                break
            say("proving")
            steps = []
            for cost, found in (one for one in solutions if one[0] < least):
                try:
                    inequalities.require_matrix(found)
                    least, best = cost, _with_scalar_proved(inequalities, found)
                    break
                except CheckFailed as error:
                    failure = error
                    steps += [error.step] if isinstance(error, Violated) else []
            if least <= solutions[0][0] * (1 + within) and best is not None:
                break
            samples, self._margin = _joined(samples, steps[:6]), 1.5 * self._margin
            start *= 10
        if best is None:
            raise failure if failure and solutions else NoLyapunovFunction
        return best


def _joined(samples: Samples, failed: list[Array]) -> Samples:
    """With these steps, each of which is s and then s′."""
    m = samples.here.shape[1]
    steps = np.reshape(failed, (len(failed), 2 * m + samples.constants.shape[1]))
    new = Samples(steps[:, :m], steps[:, -m:], steps[:, m:-m])
    here, after, constants = map(np.vstack, zip(samples, new, strict=True))
    return Samples(here, after, np.unique(constants, axis=0) if constants.size else constants[:1])


def _with_scalar_proved(inequalities: Inequalities, found: Lyapunov) -> Lyapunov:
    """The function with a g that is raised, if need be, to cover what lies between the samples."""
    if found.h is None:
        return found
    for factor in _LIFTS:
        try:
            inequalities.require_scalar(lifted := replace(found, g=factor * found.g))
        except CheckFailed:
            if factor == _LIFTS[-1]:
                raise
        else:
            break
    return lifted
