"""Deflate the non-decaying modes of the plants, so that the rest of the method sees stable ones.

Let A V = V Λ span the q eigenvalues that do not decay, and write ξ = V a + W b. A filter's error
is bounded if one T solves the regulator equations in every mode m::

    G_m T + K_m C_m V = T Λ          L_m T + J_m C_m V = H V

The filter's state then follows T a, and the error depends only on (b, xf − T a), the state of the
deflated system. The drift, which is what b and w add to a in one step, enters the filter's rows
through −T. V is (size of ξ, q), Λ is (q, q), and T is (order, q).

Source: Francis, The linear multivariable regulator problem, 1977. The form for a jump system is
our own; see docs/direct.md.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeVar

import numpy as np

from robustfilt._util import Array
from robustfilt.analysis import _nondecaying as nondecaying
from robustfilt.analysis._error_system import ErrorSystem
from robustfilt.analysis._nondecaying import TRACKING_TOLERANCE, NondecayingModes
from robustfilt.errors import SolverError
from robustfilt.model.polynomial import _chebyshev as chebyshev
from robustfilt.model.polynomial._piecewise import Accuracy, NotSmooth, fitted
from ._error_systems import JumpSystems, constant_term, series_at
from ._plants import FittedPlants, LiftedPlants, Patch

_P = TypeVar("_P", bound=LiftedPlants)
_FindT = Callable[[NondecayingModes, JumpSystems], Array]


class UntrackedMode(Exception):
    """At `point`, the non-decaying mode of `state` cannot be followed as it is at the centre.

    The cause is that its eigenvalue "moves", that its "signals" in y and z change, that
    multiplicative "noise" grows with it, or that a given "filter" fails the regulator equations.
    """

    def __init__(self, cause: Literal["moves", "signals", "noise", "filter"], state: int) -> None:
        self.cause, self.state = cause, state
        self.point: Array | None = None


def _modes_like(centre: NondecayingModes, system: JumpSystems) -> NondecayingModes:
    """One system's non-decaying modes. They must be the centre's, with no multiplicative noise."""
    n, A = system.size, system.rows[0, : system.size, : system.size]
    modes = nondecaying.nondecaying_modes(A, centre)
    assert modes is not None
    if not modes.mismatch <= 1:
        change = np.abs(modes.Lambda - centre.Lambda) * centre.units / centre.units[:, None]
        raise UntrackedMode("moves", int(centre.pivots[change.sum(axis=1).argmax()]))
    noisy = system.rows[len(system.modes) :, :, :n]
    allowed = TRACKING_TOLERANCE * np.abs(noisy) @ modes.sizes
    if (grows := (np.abs(noisy @ modes.V) > allowed).any(axis=(0, 1))).any():
        raise UntrackedMode("noise", int(modes.pivots[grows.argmax()]))
    return modes


def deflated_rows(rows: Array, n: int, modes: NondecayingModes, T: Array) -> Array:
    """The rows in (b, w). It is linear in them, so it serves coefficients too."""
    rows = np.delete(rows, modes.pivots, axis=-1)
    drift, rest = rows[..., modes.pivots, :], np.setdiff1d(np.arange(n), modes.pivots)
    parts = [rows[..., rest, :] - modes.V[rest] @ drift, -T @ drift, rows[..., n:, :]]
    return np.concatenate(parts, axis=-2)


@dataclass(frozen=True)
class InternalModel:
    """The non-decaying modes that show in y or z. A designed filter's first states copy them."""

    Lambda: Array
    target: Array
    """H V."""
    sensors: Array
    """C_m V, for each mode of the network."""


class ModalOutputs:
    """How the non-decaying modes show in z and y over time: their observability matrix.

    It must be the same at every point, up to a change of basis, or no one filter can follow them.
    """

    def __init__(self, centre: NondecayingModes, system: JumpSystems) -> None:
        self._centre, q = centre, len(centre.pivots)
        shift = (centre.Lambda - np.eye(q)) * centre.units / centre.units[:, None]
        self._pace = max(float(np.abs(shift).max()), 1e-7)
        shown, sizes = self._shown(centre, system)
        self._columns = centre.units
        for _ in range(2):
            self._rows = 1 / ((sizes * self._columns).max(axis=-1, keepdims=True) + 1e-300)
            tops = (sizes * self._rows).max(axis=(0, 1, 2))
            self._columns = np.divide(1, tops, out=centre.units.copy(), where=tops > 0)
        self._scaled = shown * self._rows * self._columns
        self._seen = _row_space(self._scaled)
        # Where all of them show, the filter's first states are the plant's own.
        whole = len(self._seen) == q
        self._from_seen = np.eye(q) if whole else self._columns[:, None] * self._seen.T
        to_seen = np.eye(q) if whole else self._seen / self._columns
        first, self._targets = shown[0] @ self._from_seen, system.n_targets
        Lambda = to_seen @ centre.Lambda @ self._from_seen
        self.internal = InternalModel(Lambda, first[0, : self._targets], first[:, self._targets :])
        self._basis = (shown * self._rows @ self._from_seen).reshape(shown[..., 0].size, -1)
        scale = 1 / (np.abs(self._basis).max(axis=0, initial=0) + 1e-300)
        self._inverse = scale[:, None] * np.linalg.pinv(self._basis * scale)

    def _shown(self, modes: NondecayingModes, system: JumpSystems) -> tuple[Array, Array]:
        """[H; C_m] V (Λ − I)ᵏ, by (k, m, row, column of V), and the sizes of its entries."""
        rows = system.rows[: len(system.modes), system.size :, : system.size]
        shift = (modes.Lambda - np.eye(len(modes.pivots))) / self._pace
        slack = np.abs(shift) + 1e-3 * modes.sizes[modes.pivots] / self._pace
        shown, sizes = [rows @ modes.V], [np.abs(rows) @ modes.sizes]
        for _ in modes.pivots:
            shown.append(shown[-1] @ shift)
            sizes.append(sizes[-1] @ slack)
        return np.array(shown), np.array(sizes)

    def solve_T(self, modes: NondecayingModes, system: JumpSystems) -> Array:
        """T: the filter's first states, as the centre defines them, follow T a on this system."""
        shown, sizes = (M * self._rows for M in self._shown(modes, system))
        shown, sizes = (M.reshape(-1, len(modes.pivots)) for M in (shown, sizes))
        T = self._inverse @ shown
        terms = sizes + np.abs(self._basis) @ np.abs(T) + 1e-3 * sizes.max(axis=0)
        allowed = TRACKING_TOLERANCE * terms + 1e-300
        misses = (np.abs(self._basis @ T - shown) / allowed).max(axis=0)
        if misses.max() > 1:
            raise UntrackedMode("signals", int(modes.pivots[misses.argmax()]))
        return np.asarray(T)

    def hidden(self, rows: Array) -> int | None:
        """A non-decaying state that shows in z, but not in these `rows` of y, by (mode, row)."""
        sensors = self._scaled[:, :, self._targets :] * rows[..., None]
        visible = _row_space(sensors)
        targets = self._scaled[:, 0, : self._targets].reshape(-1, sensors.shape[-1])
        unseen = np.abs(targets - targets @ visible.T @ visible).max(axis=0)
        if unseen.max() > 100 * TRACKING_TOLERANCE:
            return int(self._centre.pivots[unseen.argmax()])
        return None


def _row_space(rows: Array) -> Array:
    _, values, turn = np.linalg.svd(rows.reshape(-1, rows.shape[-1]), full_matrices=False)
    return np.asarray(turn[values > 10 * TRACKING_TOLERANCE])


class DeflatedPlants(FittedPlants):
    """Plants without their non-decaying modes. `find_T` gives T for one system."""

    def __init__(self, whole: LiftedPlants, centre: NondecayingModes, find_T: _FindT) -> None:
        self.task, self.model, self.space = whole.task, whole.model, whole.space
        self._whole, self._centre, self._find_T = whole, centre, find_T

    def frame(self, system: JumpSystems, point: Array) -> tuple[NondecayingModes, Array]:
        """The non-decaying modes of one system, and T."""
        try:
            modes = _modes_like(self._centre, system) if self._centre.values else self._centre
            return modes, self._find_T(modes, system)
        except UntrackedMode as error:
            error.point = point
            raise

    def with_rows(self, systems: JumpSystems, rows: Array) -> JumpSystems:
        """The systems with these deflated rows."""
        size = systems.size - len(self._centre.pivots)
        n_drift = rows.shape[-2] - size - (systems.rows.shape[-2] - systems.size)
        return replace(systems, rows=rows, size=size, n_drift=n_drift)

    def at(self, points: Array) -> JumpSystems:
        systems = self._whole.at(points)
        each = [
            deflated_rows(rows, systems.size, *self.frame(systems[k], points[k]))
            for k, rows in enumerate(systems.rows)
        ]
        return self.with_rows(systems, np.array(each))

    @cached_property
    def patches(self) -> list[Patch]:
        assert isinstance(self._whole, FittedPlants)
        return [part for patch in self._whole.patches for part in self._of(patch)]

    def _of(self, patch: Patch) -> list[Patch]:
        """One patch, deflated. It is cut into pieces if one polynomial does not fit."""
        systems, n, p = patch.systems, patch.systems.size, patch.dimension

        def deflated_at(local: Array) -> tuple[Array, NondecayingModes, Array]:
            system = series_at(systems, local[None])[0]
            return system.rows, *self.frame(system, patch.point(local))

        rows, modes, T = deflated_at(np.zeros(p))
        changes = systems.rows[constant_term(systems) == 0][..., :n]
        if (np.abs(changes @ modes.V) <= 1e-12 * np.abs(rows[..., :n]) @ modes.sizes).all():
            return [
                Patch(
                    self.with_rows(systems, deflated_rows(systems.rows, n, modes, T)), patch.corners
                )
            ]
        # V changes with the parameters, so the deflated system is fitted anew.
        terms = np.abs(deflated_rows(np.abs(rows), n, replace(modes, V=-modes.sizes), np.abs(T)))
        noises = terms[..., n - len(modes.pivots) :]
        noises[:] = noises.max(axis=-1, keepdims=True)
        accuracy = Accuracy(1e-10, terms.ravel(), np.full(terms.size, 1e-13 * terms.max()))

        def entries(local: Array) -> Array:
            rows, modes, T = deflated_at(local)
            return deflated_rows(rows, n, modes, T).ravel()

        try:
            found = fitted(entries, np.tile([-1.0, 1.0], (p, 1)), accuracy).dense()
        except NotSmooth as rough:
            raise SolverError(
                "the modes that never decay change abruptly near "
                f"{self.space.describe(patch.point(rough.point))}. Narrow the ranges."
            ) from None
        parts = []
        for box, piece in zip(found.boxes, found.pieces, strict=True):
            part = replace(systems, weights=chebyshev.restricted(systems.weights, box))
            corners = np.array([patch.point(corner) for corner in chebyshev.grid(list(box))])
            rows = piece.reshape(*piece.shape[:-1], *terms.shape)
            parts.append(Patch(self.with_rows(part, rows), corners.reshape(patch.corners.shape)))
        return parts


def _is_observer(system: JumpSystems, gains: Array) -> bool:
    """Whether [G; L] = [A; H] − [K; J] C in every mode, with no multiplicative noise."""
    n, modes = system.size, len(system.modes)
    if gains.shape[-1] != n + system.n_outputs or len(system.rows) > modes:
        return False
    wanted, read = np.split(system.rows[..., :n], [n + system.n_targets], axis=1)
    sizes = np.abs(wanted) + np.abs(gains[..., n:]) @ np.abs(read)
    return bool((np.abs(gains[..., :n] + gains[..., n:] @ read - wanted) <= 1e-13 * sizes).all())


def deflate_for_filter(plants: _P, gains: Array) -> _P | DeflatedPlants:
    """The plants deflated for a given filter. They raise `UntrackedMode` where it drifts away."""
    if not plants.space.dimension and _is_observer(plants.centre, gains):
        return deflate_for_observer(plants)[0]
    if (modes := plants.nondecaying) is None:
        return plants

    def find_T(here: NondecayingModes, system: JumpSystems) -> Array:
        one = system.closed(gains)
        closed = ErrorSystem(
            one.step, one.error, one.weights, one.successor, one.stationary, one.n_modes
        )
        target = system.rows[0, system.size :][: system.n_targets, : system.size]
        if (T := nondecaying.tracked_states(here, closed, target)) is None:
            raise UntrackedMode("filter", int(here.pivots[0]))
        return T

    return DeflatedPlants(plants, modes, find_T)


def deflate_for_design(
    plants: LiftedPlants, modes: NondecayingModes
) -> tuple[DeflatedPlants, ModalOutputs]:
    """The plants deflated for a filter whose first states will be an internal model."""
    signals = ModalOutputs(modes, plants.centre)
    return DeflatedPlants(plants, modes, signals.solve_T), signals


def deflate_for_observer(plants: LiftedPlants) -> tuple[DeflatedPlants, InternalModel]:
    """One known plant, all of which is the internal model. Only the error is left."""
    system = plants.centre
    n, targets = system.size, system.n_targets
    A, shown = system.rows[0, :n, :n], system.rows[:, n:, :n]
    every = NondecayingModes(
        np.eye(n), A, np.arange(n), np.eye(n), (), np.arange(n), 0.0, np.ones(n)
    )
    internal = InternalModel(A, shown[0, :targets], shown[:, targets:])
    return DeflatedPlants(plants, every, lambda *_: np.eye(n)), internal
