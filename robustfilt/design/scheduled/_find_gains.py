"""Find scheduled gains, by the direct method's descent on a grid of plants.

It starts from the Kalman gains at each value of the measured parameters, which all have the plant's
own coordinates. Nothing here has to be trusted: the certificate treats the gains as given.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from robustfilt._util import Array
from robustfilt.design.direct.search._disturbance import response_to, squared_norms
from robustfilt.design.direct.synthesis._faults import require_order
from robustfilt.design.direct.synthesis._objectives import AffineErrorSystems, GainPattern, H2Cost
from robustfilt.design.direct.synthesis._quasi_newton import balancing_transform, curvature
from robustfilt.design.direct.synthesis._schedule import Stage
from robustfilt.design.direct.synthesis._start import gain_pattern, observer_starts, resized
from robustfilt.design.direct.system._error_systems import whitened_basis
from robustfilt.design.direct.system._uncertain_set import all_pairs
from robustfilt.design.scheduled.system._box import MovingBox, total_degrees
from robustfilt.design.scheduled.system._gains import fine_nodes, shortest_series
from robustfilt.design.scheduled.system._plants import MovingPlants
from robustfilt.errors import InfeasibleError
from robustfilt.model.polynomial import _chebyshev as chebyshev
from ._bfgs import Bfgs
from ._costs import Grid, ScheduledH2Cost, ScheduledHinfCost

_FIRST = Stage(gap=0, softness=0.2, steps=150, accuracy=5e-3, patience=15)
_LATER = {
    "h2": (
        Stage(gap=0, softness=0.04, steps=150, accuracy=2e-3, patience=15),
        Stage(gap=0, softness=0.008, steps=200, accuracy=7e-4, patience=15),
    ),
    "hinf": (
        Stage(gap=0.3, softness=0.06, steps=60, accuracy=1e-2, patience=10),
        Stage(gap=0.06, softness=0.02, steps=80, accuracy=4e-3, patience=10),
    ),
}
_FOR_STILL = (
    Stage(gap=0, softness=0.04, steps=300, accuracy=3e-4, patience=15),
    Stage(gap=0, softness=0.004, steps=400, accuracy=1e-4, patience=20),
)
"""For H2 with no rate, where the bound is so tight that the last percent of the gains shows."""
_MOST_CONSTANT_POINTS = 17
_WORSE = 1.01  # a point off the grid joins it, if its cost is so much above all on it
_ROUNDS = 3
_SPIKE = 1.5  # between two points of the grid, over the higher of their squared norms
_MOST_NODES = {1: 35, 2: 125}  # for one measured parameter, and for two


def usual_degree(box: MovingBox) -> int:
    """The total degree of the gains. Only a parameter that stands still repays a high one."""
    by_count = (0, 4, 3) if any(box.largest_steps[: box.n_measured]) else (0, 6, 4)
    return by_count[box.n_measured]


def descent_sides(box: MovingBox) -> list[int]:
    """The number of points of the descent's grid along each moving axis."""
    measured = 2 * usual_degree(box) + (1 if box.n_measured == 1 else 0)
    others = 5 if box.n_moving == 1 else 3
    return [measured] * box.n_measured + [others] * (box.n_moving - box.n_measured)


class ScheduledDescent:
    """The gains of one order, as the coefficients of a polynomial of one total degree."""

    def __init__(self, plants: MovingPlants, degree: int | None = None) -> None:
        self._plants, self._task, self._box = plants, plants.task, plants.box
        box, k = plants.box, plants.box.n_measured
        self._bfgs = Bfgs()
        self._degrees = total_degrees(k, usual_degree(box) if degree is None else degree)
        useful = [max(steps.useful_degree - 1, 2) for steps in box.steps[:k]]
        self._degrees = self._degrees[(self._degrees <= useful).all(axis=1)]
        corners = box.constant_points(2, _MOST_CONSTANT_POINTS)
        constants = np.unique(np.vstack([corners, box.centre[box.n_moving :]]), axis=0)
        self._use(Grid(box, descent_sides(box), constants))
        self._q = len(self._internal[0].Lambda)
        if not plants.is_observer:
            require_order(self._task.filter_order, self._internal[0])
        self._order = self._q if plants.is_observer else self._task.filter_order

    def _use(self, grid: Grid) -> None:
        measured = grid.sides[: self._box.n_measured]
        self._grid = grid
        self._nodes = chebyshev.grid([chebyshev.nodes(side, ends=True) for side in measured])
        self._internal = [self._plants.internal_model(node)[0] for node in self._nodes]

    def _patterns(self, order: int) -> list[GainPattern]:
        """One for each of the `_nodes`."""
        return [gain_pattern(self._task, order, one if self._q else None) for one in self._internal]

    def _error_systems(self, gains: Array, grid: Grid) -> AffineErrorSystems:
        order = gains.shape[1] - self._task.model.plant.n_targets
        s, patterns = grid.points, self._patterns(order)
        each = [one for one in patterns for _ in range(len(s) // len(patterns))]
        factors = chebyshev.terms_at(self._degrees, s[:, : self._box.n_measured])
        return AffineErrorSystems.scheduled(self._plants.at(s), each, factors, gains)

    def _fitted(self, at_nodes: Array) -> Array:
        """The free gains that come nearest to these, which are (node, set, row, column)."""
        factors = chebyshev.terms_at(self._degrees, self._nodes)
        terms = np.einsum("tn,nsrc->srtc", np.linalg.pinv(factors), at_nodes)
        return np.asarray(terms.reshape(*terms.shape[:2], -1))

    def _kalman_gains(self) -> Array | None:
        """At each node, an observer of all that the deflated plant has; or None."""
        rest = self._box.centre[None, self._box.n_measured :]
        systems = self._plants.at(all_pairs(self._nodes, rest))
        each = [
            next(observer_starts(self._task, systems[j : j + 1], internal), None)
            for j, internal in enumerate(self._internal)
        ]
        shapes = {None if one is None else one.shape for one in each}
        return None if None in shapes or len(shapes) > 1 else np.array(each)

    def _truncated(self, at_nodes: Array) -> Array | None:
        """Those observers at the filter's order, by one change of basis for all of them."""
        order = at_nodes.shape[2] - self._task.model.plant.n_targets
        patterns = self._patterns(order)
        free = np.array([p.free_part(one) for p, one in zip(patterns, at_nodes, strict=True)])
        if order <= self._order:
            return self._fitted(free) if order == self._order else None
        gains = self._fitted(free)
        if (found := H2Cost(self._error_systems(gains, self._grid))(gains)) is None:
            return None
        P_ff, X, fractions = curvature(found, np.full(len(found.values), 1 / len(found.values)))
        own, gone = slice(self._q, order), slice(self._order, order)
        U, _ = balancing_transform(np.tensordot(fractions, P_ff, 1)[own, own], X.sum(0)[own, own])
        free[..., own] = free[..., own] @ U
        free[..., own, :] = np.linalg.solve(U, free[..., own, :])
        return self._fitted(np.delete(np.delete(free, gone, axis=2), gone, axis=3))

    def _starts(self) -> Iterator[Array | None]:
        """Scheduled Kalman gains; and then constant gains, from the middle of the box."""
        if (at_nodes := self._kalman_gains()) is not None:
            yield self._truncated(at_nodes)
        middle = len(self._nodes) // 2
        internal, pattern = self._internal[middle], self._patterns(self._order)[middle]
        rest = self._box.centre[self._box.n_measured :]
        systems = self._plants.at(np.append(self._nodes[middle], rest)[None])
        starts = itertools.islice(observer_starts(self._task, systems, internal), 2)
        for start in itertools.chain(starts, [] if self._q else [None]):
            gains = resized(self._task, systems, start, pattern, internal if self._q else None)
            if gains is not None:
                yield self._fitted(np.array([gains] * len(self._nodes)))

    def _start(self) -> Array:
        for gains in self._starts():
            if gains is not None and H2Cost(self._error_systems(gains, self._grid))(gains):
                return gains
        remedy = "Lose fewer readings, add a sensor, or narrow the ranges."
        if not self._task.structure.timestamps:
            remedy = "Pass timestamps=True."
        raise InfeasibleError(
            "no gains were found that follow the modes that do not decay, at every value of the "
            f"parameters. {remedy}"
        )

    def _add_worse_points(self, gains: Array, measure: str) -> bool:
        """Search the constant axes. It gives whether the grid grew."""
        own = self._grid.constants
        if not own.shape[1]:
            return False
        wider = self._grid._replace(constants=np.vstack([own, self._box.constant_points(7, 30)]))
        closed = self._plants.closed(self.series(gains), wider.points)
        batch = closed.in_basis(whitened_basis(closed))
        white = response_to(batch)
        costs = white.error if measure == "h2" else squared_norms(batch, white, 3e-3, 0.02)
        costs = np.where(white.stable, costs, np.inf).reshape(len(self._nodes), -1, wider.shape[-1])
        costs = costs.max(axis=1) if measure == "h2" else costs.max(axis=(0, 1))[None]
        excess = costs / costs[:, : len(own)].max(axis=1, keepdims=True)
        worse = np.unique(excess.argmax(axis=1)[excess.max(axis=1) > _WORSE])
        worse = worse[np.argsort(-excess.max(axis=0)[worse])][:3]
        self._grid = self._grid._replace(constants=np.vstack([own, wider.constants[worse]]))
        return bool(len(worse))

    def _is_sound_on(self, finer: Grid, gains: Array) -> bool:
        """Whether the H2 norms between the grid's points are about those at its points."""
        closed = self._plants.closed(self.series(gains), finer.points)
        batch = closed.in_basis(whitened_basis(closed))
        if not batch.are_stable().all():
            return False
        norms = response_to(batch).error.reshape(finer.shape)
        for axis in range(self._box.n_measured):
            along = np.moveaxis(norms, axis, 0)
            if (along[1::2] > _SPIKE * np.maximum(along[:-1:2], along[2::2])).any():
                return False
        return True

    def _improved(
        self, improve: Callable[[Array, Stage], Array], gains: Array, stage: Stage
    ) -> Array:
        """Gains that exploit the gaps of the grid are thrown away, and the grid is made finer."""
        while True:
            found, k, sides = improve(gains, stage), self._box.n_measured, self._grid.sides
            finer = self._grid._replace(sides=[*(2 * side - 1 for side in sides[:k]), *sides[k:]])
            if len(self._degrees) == 1 or self._is_sound_on(finer, found):
                return found
            if math.prod(finer.sides[:k]) > _MOST_NODES[k]:
                return gains if self._is_sound_on(finer, gains) else found
            self._use(finer)
            self._bfgs = Bfgs()

    def _least_h2(self, gains: Array, stage: Stage) -> Array:
        cost = ScheduledH2Cost(self._error_systems(gains, self._grid), self._grid, stage.softness)
        return self._bfgs.descend(cost, gains, stage)[0]

    def _least_hinf(self, gains: Array, stage: Stage) -> Array:
        for _ in range(4):  # the cost is calibrated anew as the norm falls
            plants = self._error_systems(gains, self._grid)
            if (batch := plants.at(gains)) is None:
                break
            near = float(squared_norms(batch, response_to(batch), 0.01, 0.02).max())
            cost = ScheduledHinfCost(plants, self._grid, stage, near)
            gains, is_over = self._bfgs.descend(cost, gains, stage)
            if is_over:
                break
        return gains

    def minimise(self) -> Array:
        """The coefficients of the best gains that were found. H∞ starts from those for H2."""
        gains, measure = self._improved(self._least_h2, self._start(), _FIRST), self._task.measure
        improve = self._least_h2 if measure == "h2" else self._least_hinf
        second, last = _LATER[measure] if self._box.stepping or measure == "hinf" else _FOR_STILL
        gains = self._improved(improve, gains, second)
        self._add_worse_points(gains, measure)
        for again in reversed(range(_ROUNDS)):
            gains = self._improved(improve, gains, last)
            if not (again and self._add_worse_points(gains, measure)):
                break
        return self.series(gains)

    def series(self, gains: Array) -> Array:
        """With the columns that the regulator equations fix, and those that cancel an input."""
        k, modes = self._box.n_measured, self._task.model.network.n_modes
        terms = gains.reshape(*gains.shape[:2], len(self._degrees), -1)
        if not self._q:
            series = np.zeros((*(self._degrees.max(axis=0) + 1), modes, *terms[0, :, 0].shape))
            pattern = gain_pattern(self._task, self._order)
            for j, degree in enumerate(self._degrees):
                series[tuple(degree)] = pattern.per_mode(terms[:, :, j], modes)
            return series
        nodes, values = chebyshev.grid(fine_nodes(k)), []
        for node, factors in zip(nodes, chebyshev.terms_at(self._degrees, nodes), strict=True):
            internal, inputs = self._plants.internal_model(node)
            pattern = gain_pattern(self._task, self._order, internal)
            one = pattern.per_mode(np.tensordot(terms, factors, (2, 0)), modes)
            if extra := self._plants.n_cancelled:
                rows, on_readings = one.shape[1], one[..., self._order : -extra]
                one[..., -extra:] = inputs[:, :rows] - on_readings @ inputs[:, rows:-extra]
            values.append(one)
        return shortest_series(np.array(values), k)
