"""Cut the uncertain set into cells, and find a certificate for each, by branch and bound.

A round takes one cell through four steps:

1. Solve at a few probes. They give an added cost ε that the level can bear, and coordinates in
   which that cost is the identity.
2. Solve along one line for each parameter. The decay of the Chebyshev coefficients there gives the
   degree that P needs.
3. Solve on a grid of those degrees, and interpolate.
4. Let `_certificate.py` judge the result. If it fails, raise the degrees, or halve the cell.

Nothing here has to be trusted. The procedure is our own; see docs/direct.md.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from robustfilt._util import Array
from robustfilt.design.core._proof import CheckFailed
from robustfilt.design.direct.system._effort import CHECKS_IN_A_SOLVE, FEW_PARAMETERS
from robustfilt.design.direct.system._error_systems import (
    ErrorSystems,
    series_at,
    series_on_grid,
    whitened_basis,
)
from robustfilt.design.direct.system._linalg import T, frobenius, symmetric_part, whitening
from robustfilt.design.direct.system._plants import Patch
from robustfilt.model.polynomial import _chebyshev as chebyshev
from ._certificate import Cell, NotBelow, Unresolved, cell_margin, error_system_on
from ._storage import h2_storage, hinf_storage, noise_costs, poisson_solution

_RESIDUAL = 0.005  # the norm of E that is allowed at a node
_LINE = {1: 25, 2: 17, 3: 13}  # the points on a trial line, by the number of parameters
_SHORT_LINE, _SMALL_SYSTEM = 9, 20  # a larger system that is affine tries a short line first
_NARROWEST = 2.0**-24
_RIDGES = 2  # how often a stalled cell tries a better conditioned basis
_W_WEIGHT = 0.2  # of w in the added cost, beside 1 for η


class _AboveGuard(Exception):
    """A probe seems to be worse than any plant that was known."""

    def __init__(self, probe: np.integer) -> None:
        self.probe = probe


class Stuck(Exception):
    """Round-off leaves no margin for a proof at this level."""


@dataclass
class _Todo:
    """A cell that is not proved yet."""

    patch: int
    box: Array
    suspects: list[Array] = field(default_factory=list)
    """Points of the cell that have needed more margin than the probes left."""
    epsilon: float = 0.0
    """ε over the level, as it served the cell that this was cut from."""
    stalls: int = 0
    """How often round-off was in the way."""


class _Scaling(NamedTuple):
    """A cell's coordinates, as in `Cell`, in which the added cost is the identity."""

    basis: Array
    noise: float
    probes: Array
    """P at the probes, in these coordinates."""
    epsilon: float


def _at_nodes(closed: ErrorSystems, sizes: list[int]) -> ErrorSystems:
    """The error systems on a Chebyshev grid of these sizes, flattened."""
    grid = series_on_grid(closed, [chebyshev.nodes(size) for size in sizes])
    rows, weights = (M.reshape(-1, *M.shape[len(sizes) :]) for M in (grid.rows, grid.weights))
    return replace(closed, rows=rows, weights=weights)


def _probes(dimension: int) -> Array:
    """The points of a cell that are solved first."""
    if dimension <= 2:
        return chebyshev.grid([np.linspace(-1, 1, 3 if dimension == 2 else 5)] * dimension)
    return np.vstack([np.zeros(dimension), chebyshev.grid([np.array([-1.0, 1.0])] * dimension)])


class Cover:
    """The cells that are proved so far, and those that are left.

    A cell that is proved at one level holds at any higher one, so the level may rise on the way.
    """

    def __init__(
        self, patches: list[Patch], gains: Array, measure: str, most_numbers: float
    ) -> None:
        self._patches, self._gains, self._measure = patches, gains, measure
        self._most_numbers = most_numbers
        self._todo = [
            _Todo(k, np.tile([-1.0, 1.0], (p.dimension, 1))) for k, p in enumerate(patches)
        ]
        self.cells: list[Cell] = []
        self.margin = np.inf
        """The least of any cell."""
        self.solves, self.rounds = 0, 0
        """The work so far: the Stein or Riccati equations solved, and the calls of `advance`."""

    @property
    def finished(self) -> bool:
        return not self._todo

    @property
    def progress(self) -> float:
        """The fraction of the set that is proved."""
        return sum(math.prod(np.diff(c.box)[:, 0] / 2) for c in self.cells) / len(self._patches)

    def advance(self, level: float, guard: float) -> Array | None:
        """Work on one cell, and prove or halve it if possible.

        If it meets a plant whose squared norm seems to be above `guard`, it gives that point.
        """
        todo = self._todo[-1]
        patch = self._patches[todo.patch]
        closed = error_system_on(patch.systems, self._gains, todo.box)
        points = np.vstack([_probes(patch.dimension), *todo.suspects])
        probes = series_at(closed, points)
        self.solves, self.rounds = self.solves + 3 * len(points), self.rounds + 1
        find_scaling = self._h2_scaling if self._measure == "h2" else self._hinf_scaling
        try:
            scaling = find_scaling(probes, level, guard, todo)
        except _AboveGuard as above:
            return patch.point(chebyshev.stretched(points[above.probe], *todo.box.T))
        todo.epsilon = scaling.epsilon
        closed = closed.in_basis(scaling.basis, scaling.noise)
        blank = Cell(todo.patch, todo.box, level, scaling.basis, scaling.noise, np.zeros(0))
        # The lines keep off the cell's faces, some of which are a single point of a polytope.
        through = 0.8 * points[np.einsum("bijj->b", scaling.probes).argmax()]
        try:
            self._settle(todo, closed, blank, self._degrees(closed, blank, through))
        except NotBelow as error:  # try again with one more probe, unless that has not helped
            todo.suspects.append(error.point)
            if len(todo.suspects) > 3:
                self._halve(np.diff(todo.box)[:, 0])
        return None

    def _settle(self, todo: _Todo, closed: ErrorSystems, blank: Cell, needs: Array) -> None:
        """Prove the cell at about these degrees, or halve it."""
        for _ in range(4):
            sizes = [int(need) + 1 for need in needs]
            if not self._affordable(closed, sizes):
                break
            cell = self._solved(closed, blank, sizes)
            if len(sizes) > FEW_PARAMETERS + 1:  # then the check's larger grid costs the most
                self.solves += math.prod(size + 3 for size in sizes) // CHECKS_IN_A_SOLVE
            try:
                margin = cell_margin(self._patches[todo.patch].systems, self._gains, cell)
            except Unresolved as error:
                if error.round_off > 0.3 or not error.excess.sum() > 0.2:
                    return self._stall(todo, needs)
                shortfall = np.log(np.maximum(5 * len(needs) * error.excess, 1))
                needs = needs + np.ceil(shortfall * (0.6 + needs / 12))
            except NotBelow:
                raise
            except CheckFailed:
                return self._stall(todo, needs)
            else:
                self.cells.append(cell)
                self.margin = min(self.margin, margin)
                self._todo.pop()
                return None
        return self._halve(needs + 1e-3 * np.diff(todo.box)[:, 0])

    def _stall(self, todo: _Todo, needs: Array) -> None:
        """Round-off is in the way. Try a better conditioned basis, and then smaller cells."""
        todo.stalls += 1
        if todo.stalls > _RIDGES:
            self._halve(needs + 1e-3 * np.diff(todo.box)[:, 0])

    def _affordable(self, closed: ErrorSystems, sizes: list[int]) -> bool:
        """Whether a grid of these sizes is of a low enough degree, and fits the memory."""
        nodes, largest = math.prod(size + 3 for size in sizes), max(sizes, default=1)
        fits = nodes * closed.weights.shape[-2] * closed.rows.shape[-1] ** 2 <= self._most_numbers
        if len(sizes) > FEW_PARAMETERS:  # halving costs more than it saves, so count more closely
            side = closed.size if self._measure == "h2" else closed.rows.shape[-1]
            solved = math.prod(sizes) * closed.weights.shape[-2] * closed.rows.shape[-1] ** 2
            checked = nodes * closed.weights.shape[-2] * side**2
            fits = max(solved / 2, checked / 12) <= self._most_numbers
        return largest < _LINE.get(len(sizes), 11) and (fits or largest <= 3)

    def _halve(self, needs: Array) -> None:
        """Cut the cell across the axis that `needs` it most. `Stuck` if that cannot help."""
        todo = self._todo[-1]
        hopeless = not len(needs) or todo.stalls > _RIDGES + 1 + len(needs)
        if hopeless or np.diff(todo.box)[axis := needs.argmax()] < _NARROWEST:
            todo.stalls, todo.suspects = 0, []
            raise Stuck
        self._todo.pop()
        for side in (0, 1):
            box = todo.box.copy()
            box[axis, side] = box[axis].mean()
            self._todo.append(_Todo(todo.patch, box, [], todo.epsilon, todo.stalls))

    def _whitened(self, S: Array, P: Array, basis: Array) -> Array:
        """The basis in which η has unit second moment over the probes, but for a ridge.

        The ridge is as large as it can be without adding much to the energy that P counts.
        """
        S = basis @ S.sum(axis=1).mean(axis=0) @ basis.T
        P = np.linalg.solve(basis.T, np.linalg.solve(basis.T, P.mean(axis=(0, 1))).T)
        ridge = float(np.clip(frobenius(S, P) / (np.diag(S) @ np.diag(P) + 1e-300), 1e-12, 1e-4))
        ridge = min(ridge * 100.0 ** min(self._todo[-1].stalls, _RIDGES), 1e-2)
        return whitening(S, ridge, np.linalg.norm(basis, axis=1))

    def _h2_scaling(
        self, probes: ErrorSystems, level: float, guard: float, todo: _Todo
    ) -> _Scaling:
        """The H2 cost is affine in ε, so the margin at the probes gives ε directly."""
        first, n = whitened_basis(probes[:: 1 + len(probes) // 4]), probes.size
        batch = probes.in_basis(first)
        P, solved = h2_storage(batch, 1e-9 * level / n, 1e-4 * (level - guard) / n)
        costs = np.where(solved, (batch.stationary * noise_costs(batch, P)).sum(axis=1), np.inf)
        if costs.max() > guard:
            raise _AboveGuard(costs.argmax())
        S = batch.stein().solve_forward(batch.injected(), 1e-6)
        basis = self._whitened(S, P, first)
        turn = np.linalg.solve(basis, first)
        extras = frobenius(S.sum(axis=1), turn.T @ turn) + 1e-3
        # Between the probes the cost may rise further, though not past the guard.
        margins = level - np.minimum(costs + 0.2 * np.ptp(costs), guard)
        epsilon = 0.7 ** (1 + len(todo.suspects)) * float((margins / extras).min())
        return _Scaling(basis / np.sqrt(epsilon), 1.0, P, epsilon / level)

    def _hinf_scaling(
        self, probes: ErrorSystems, level: float, guard: float, todo: _Todo
    ) -> _Scaling:
        """ε is raised until the Riccati equation of some probe has no solution."""
        first, n = whitened_basis(probes[:: 1 + len(probes) // 4]), probes.size
        batch = probes.in_basis(first)
        found = hinf_storage(batch, guard, 0.0, 1e-3 * (level - guard) / n / 100)
        if not found.solved.all():
            raise _AboveGuard(np.argmin(found.solved))
        V = guard * np.linalg.inv(found.Omega)
        S = batch.stein(found.F).solve_forward(batch.injected(V), 1e-6)
        power = frobenius(found.F @ S, found.F) + batch.stationary * np.einsum("bijj->bi", V)
        S = S / np.abs(power.sum(axis=1))[:, None, None, None]
        basis = self._whitened(S, found.P, first) * np.sqrt(n)
        noise = np.sqrt(probes.n_disturbances / _W_WEIGHT)
        batch, turn = probes.in_basis(basis, noise), np.linalg.solve(first, basis)
        P = T(turn) @ found.P @ turn
        # The most that the probes can bear is found from below: each solution starts the next.
        epsilon, borne = todo.epsilon * level * 2 or (level - guard) / 2, 0.0
        for _ in range(20):
            self.solves += len(probes)
            found = hinf_storage(batch, level * noise**2, epsilon, 0.05 * epsilon, P)
            if found.solved.all():
                borne, P, epsilon = epsilon, found.P, 3 * epsilon
            elif borne:
                break
            else:
                epsilon /= 3
        if not borne:
            raise Stuck
        epsilon = 0.6 * borne
        root = np.sqrt(epsilon)
        return _Scaling(basis / root, noise / root, P / epsilon, epsilon / level)

    def _values(self, batch: ErrorSystems, blank: Cell) -> tuple[Array, Array, Array]:
        """P; N or h; and for each point a number that is positive if the level is not met there."""
        self.solves += len(batch)
        if self._measure == "hinf":
            found = hinf_storage(batch, blank.level * blank.noise**2, 1.0, _RESIDUAL)
            return found.P, found.N, 1.0 * ~found.solved
        P, solved = h2_storage(batch, 1.0, _RESIDUAL)
        costs = noise_costs(batch, P)
        excess = np.where(solved, (batch.stationary * costs).sum(axis=1) - blank.level, np.inf)
        return P, poisson_solution(batch, costs), excess

    def _degrees(self, closed: ErrorSystems, blank: Cell, through: Array) -> Array:
        """The degree that each parameter needs on a line through the hardest probe."""
        if not len(through):
            return np.zeros(0, int)
        if max(closed.rows.shape[: len(through)]) <= 2 and closed.size > _SMALL_SYSTEM:
            needs = self._on_lines(closed, blank, through, _SHORT_LINE)
            if needs.max() < 1.5 * _SHORT_LINE:
                return needs
        return self._on_lines(closed, blank, through, _LINE.get(len(through), 11))

    def _on_lines(self, closed: ErrorSystems, blank: Cell, through: Array, size: int) -> Array:
        """The same, from `size` points on each line."""
        dimension, n = len(through), closed.size
        points = np.tile(through, (dimension, size, 1))
        for axis in range(dimension):
            points[axis, :, axis] = chebyshev.nodes(size)
        batch = series_at(closed, points.reshape(-1, dimension))
        P, other, excess = self._values(batch, blank)
        if excess.max() > 0:
            raise NotBelow(points.reshape(-1, dimension)[excess.argmax()])
        needs = []
        for axis in range(dimension):
            line = slice(axis * size, (axis + 1) * size)
            middle = batch[line][np.full(size, size // 2)]
            terms = chebyshev.interpolated(P[line], 1)
            E = middle.storage_form(terms)
            E[..., :n, :n] -= terms
            if self._measure == "hinf":
                cross = T(other[line][size // 2]) @ chebyshev.interpolated(other[line], 1)
                E += cross + T(cross)
            else:
                E = E[..., :n, :n]
            effects = np.sqrt(frobenius(E, E)).max(axis=1)
            tails = np.cumsum(effects[::-1])[::-1]
            allowed = 0.5 / dimension
            if tails[-2] < allowed:
                needs.append(max(int((tails > allowed).sum()) - 1, 0) + 0.0)
            else:  # past the line's own degree, as the decay so far suggests
                pace = max(np.log(tails[size // 2] / tails[-2]) / (size - 2 - size // 2), 1e-3)
                needs.append(size - 2 + np.log(tails[-2] / allowed) / pace)
        return np.array(needs)

    def _solved(self, closed: ErrorSystems, blank: Cell, sizes: list[int]) -> Cell:
        """The cell with its polynomials, interpolated on a grid of these sizes."""
        P, other, excess = self._values(_at_nodes(closed, sizes), blank)
        if excess.max() > 0:
            raise NotBelow(chebyshev.grid(list(map(chebyshev.nodes, sizes)))[excess.argmax()])
        P, other = (
            chebyshev.interpolated(M.reshape(*sizes, *M.shape[1:]), len(sizes)) for M in (P, other)
        )
        P = symmetric_part(P)
        if self._measure == "hinf":
            return replace(blank, P=P, N=other)
        return replace(blank, P=P, h=other)
