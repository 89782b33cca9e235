"""The cost of scheduled gains on a grid of plants, with a price on how fast the parameters move.

Gains that are best at each fixed value can be poor while it changes, since the meaning of the
filter's state then changes too. With P the error's Gramian, X = L Lᵀ the second moment of η, and d
the longest step along an axis, a certificate has to pay to first order::

    cost = H2² + Σ over the axes of ‖Lᵀ (d ∂P/∂s) L‖        (the sum of the |eigenvalues|)

∂P/∂s comes from the Chebyshev interpolant on the grid. The gradient needs one more Stein equation
for P, and one for X. The derivation is our own; see docs/scheduling.md.

A state of the filter that hardly shows in the error could do anything at no cost, though the
certificate has to cover it. So each entry of η gets a small cost and a small noise of its own.

The free gains are (set, row, term × column): they act on each term's T_j(s) times (xf, y).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebvander
from scipy.special import logsumexp, softmax

from robustfilt._util import Array
from robustfilt.design.direct.search._disturbance import Response, response_to
from robustfilt.design.direct.synthesis._objectives import (
    AffineErrorSystems,
    Evaluation,
    HinfCost,
    Objective,
)
from robustfilt.design.direct.synthesis._schedule import Stage
from robustfilt.design.direct.system._error_systems import ErrorSystems
from robustfilt.design.direct.system._linalg import T, frobenius
from robustfilt.design.direct.system._uncertain_set import all_pairs
from robustfilt.design.scheduled.system._box import MovingBox
from robustfilt.model.polynomial import _chebyshev as chebyshev

_ROUNDING = 2e-3  # of H2²: the width over which an eigenvalue's absolute value is rounded off
_H2_SHARE = 0.03
_MARGIN = 0.01  # about the fraction of the cost that the small terms on every state add
_SHORT = 0.03  # in s
_TINY = 1e-150


class Grid(NamedTuple):
    """Lobatto's points on each moving axis, times a list of points on the constant ones."""

    box: MovingBox
    sides: Sequence[int]
    constants: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.sides, len(self.constants))

    @property
    def points(self) -> Array:
        moving = chebyshev.grid([chebyshev.nodes(side, ends=True) for side in self.sides])
        return all_pairs(moving, self.constants)

    def by_measured(self, values: Array) -> Array:
        """A row for each value of the measured parameters."""
        return values.reshape(int(np.prod(self.sides[: self.box.n_measured])), -1)

    def differences(self, longest: float) -> dict[int, Array]:
        """For each axis, the matrix from values to their change in a step of at most `longest`."""
        found = {}
        for axis in self.box.stepping:
            side, steps = self.sides[axis], self.box.steps[axis]
            s = chebyshev.nodes(side, ends=True)
            slopes = chebder(chebyshev.interpolated(np.eye(side), 1, ends=True))
            length = np.maximum(steps.after(s, 1) - s, s - steps.after(s, -1))
            found[axis] = np.minimum(length, longest)[:, None] * chebvander(s, side - 2) @ slopes
        return found

    def along(self, axis: int, matrix: Array, values: Array) -> Array:
        """The matrix applied along one axis, to values with the points on their first."""
        before = int(np.prod(self.shape[:axis]))
        return np.asarray((matrix @ values.reshape(before, len(matrix), -1)).reshape(values.shape))


def memory_of(response: Response) -> float:
    """For about how many steps the error remembers its state."""
    energy = frobenius(response.P[:, 0], response.S).sum(axis=-1)
    return float(np.median(energy / (response.error + _TINY))) + 1


class _MotionPrice:
    """The second term of the cost at each point, and its gradient."""

    def __init__(
        self, grid: Grid, differences: dict[int, Array], batch: ErrorSystems, white: Response
    ) -> None:
        self._grid, self._differences, self._batch, self._white = grid, differences, batch, white
        values, vectors = np.linalg.eigh(white.S)
        root = vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
        width = _ROUNDING * (white.error[:, None, None] + _TINY)
        self.values, self._by_h2 = np.zeros((2, len(batch)))
        self._by_change, self._by_moment = {}, np.zeros_like(white.S)
        for axis, matrix in differences.items():
            change = grid.along(axis, matrix, white.P[:, 0])
            eigenvalues, turn = np.linalg.eigh(T(root) @ change @ root)
            sizes, directions = np.hypot(eigenvalues, width), root @ turn
            self.values += (sizes - width).sum(axis=(1, 2))
            self._by_h2 += _ROUNDING * (width / sizes - 1).sum(axis=(1, 2))
            self._by_change[axis] = directions * (eigenvalues / sizes)[..., None, :] @ T(directions)
            pulled = change @ directions
            self._by_moment += pulled / sizes[..., None, :] @ T(pulled)

    def slope(self, plants: AffineErrorSystems, weights: Array, h2_share: float = 0.0) -> Array:
        """The gradient of the weighted sum of `values` and of so much of H2²."""
        batch, white, each = self._batch, self._white, weights[:, None, None, None]
        seed = np.zeros_like(white.S)
        for axis, matrix in self._differences.items():
            seed += self._grid.along(axis, matrix.T, each * self._by_change[axis])
        direct = each * (self._by_h2 + h2_share)[:, None, None, None]
        adjoint = batch.stein().solve_forward(seed, 1e-4)
        moments = replace(white, S=adjoint + direct * white.S, V=direct * white.V)
        through_gramian = plants.slope_of_energy(batch, moments)
        through_moment = plants.slope_of_moment(batch, white, self._by_moment, weights)
        return np.asarray((through_gramian + through_moment).sum(axis=0))


def _as_one(value: float, gradient: Array, each: Evaluation, shares: Array) -> Evaluation:
    """One cost, whose curvature is about that of the plants' costs in these shares."""
    shares = (shares + 1e-2 / len(shares))[None]
    P_ff, X = np.tensordot(shares, each.P_ff, 1), np.tensordot(shares, each.X, 1)
    return Evaluation(np.array([value]), gradient[None], P_ff, X, np.zeros(1, bool))


class ScheduledH2Cost(Objective):
    """The mean over the measured parameters of the logarithm of the worst cost over the others.

    The logarithm keeps every value of a measured parameter near its own optimum. The maximum is
    rounded off over `softness`.
    """

    def __init__(self, plants: AffineErrorSystems, grid: Grid, softness: float) -> None:
        super().__init__(plants)
        self._grid, self._softness = grid, softness
        self._white: Response | None = None

    def _prepare(self, batch: ErrorSystems, plain: Response) -> None:
        """Fix the lengths of the steps, and the small cost and noise that every state gets."""
        memory, n = memory_of(plain), batch.size
        # Past the error's memory, the first order overstates what a long step costs.
        self._differences = self._grid.differences(max(2 / memory, _SHORT))
        self._every_state = np.zeros((*batch.rows.shape[:2], n, batch.rows.shape[-1]))
        margin = _MARGIN if self._differences else _MARGIN / 10
        sizes = np.sqrt(margin * plain.error / n)[:, None, None, None]
        self._every_state[:, : batch.n_modes, :, :n] = sizes * np.eye(n)
        self._dither = margin / memory * batch.stationary[..., None, None] * np.eye(n)

    def price(self, batch: ErrorSystems) -> tuple[Response, _MotionPrice] | None:
        if self._white is None:
            if not (plain := response_to(batch)).stable.all():
                return None
            self._prepare(batch, plain)
        widened = replace(batch, rows=np.concatenate([batch.rows, self._every_state], axis=2))
        white = response_to(widened, guess=self._white, dither=self._dither)
        if not white.stable.all():
            return None
        self._white = white
        return white, _MotionPrice(self._grid, self._differences, batch, white)

    def of(self, batch: ErrorSystems) -> Evaluation | None:
        if (found := self.price(batch)) is None:
            return None
        (white, price), ones = found, np.ones(len(batch))
        costs = white.error + price.values + _TINY
        logarithms = self._grid.by_measured(np.log(costs)) / self._softness
        shares = softmax(logarithms, axis=1).ravel() / len(logarithms)
        each = self.plants.evaluation(batch, white, 0 * ones, costs, ones)
        gradient = np.tensordot(shares, each.gradients, 1)
        if self._differences:
            gradient += price.slope(self.plants, shares / costs)
        value = self._softness * logsumexp(logarithms, axis=1).mean()
        return _as_one(value, gradient, each, shares)


class ScheduledHinfCost(HinfCost):
    """The worst smooth H∞ cost, plus the mean price of motion as a fraction of the H2 cost.

    That price stands in for the one that an H∞ certificate pays: both ask that the filter's state
    keep its meaning. A little of the H2 cost keeps the gains sound where the H∞ norm has room.
    """

    def __init__(self, plants: AffineErrorSystems, grid: Grid, stage: Stage, near: float) -> None:
        super().__init__(plants, stage.gap, near, rise=1.1)
        self._h2, self._weights = ScheduledH2Cost(plants, grid, 1.0), np.zeros(0)
        self._softness = stage.softness

    def of(self, batch: ErrorSystems) -> Evaluation | None:
        if (each := super().of(batch)) is None or (found := self._h2.price(batch)) is None:
            return None
        white, price = found
        if not len(self._weights):  # fixed, or a larger H2 norm would seem to be a gain
            self._weights = 1 / (white.error + price.values + _TINY) / len(batch)
        shares = softmax(each.values / self._softness)
        value = self._softness * logsumexp(each.values / self._softness)
        value += self._weights @ (price.values + _H2_SHARE * white.error)
        slope = price.slope(self.plants, self._weights, _H2_SHARE)
        return _as_one(value, np.tensordot(shares, each.gradients, 1) + slope, each, shares)
