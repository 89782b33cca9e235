"""A task's plants on the `MovingBox`, without the modes that the filter follows exactly.

As in the direct method, ξ = V a + W b, and the filter's state follows T a, so that the error does
not depend on a. While parameters move, that holds only if V and T stay the same. Λ and the way
that a shows in y and z may follow the measured parameters. An *observer* has V = T = I: it needs
every parameter of the plant measured, and then also cancels a known input.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from robustfilt._util import Array
from robustfilt.analysis._nondecaying import TRACKING_TOLERANCE, NondecayingModes
from robustfilt.design.core._diagnosis import unstable_at
from robustfilt.design.core._observers import observer_cancels_input
from robustfilt.design.core._task import Task
from robustfilt.design.direct.synthesis._faults import explain_untracked
from robustfilt.design.direct.system import _deflation as deflation
from robustfilt.design.direct.system._deflation import DeflatedPlants, InternalModel, UntrackedMode
from robustfilt.design.direct.system._error_systems import ErrorSystems, JumpSystems, state_scales
from robustfilt.design.direct.system._plants import FittedPlants
from robustfilt.errors import InfeasibleError, SolverError
from robustfilt.model.polynomial import _chebyshev as chebyshev
from robustfilt.model.polynomial._piecewise import Accuracy, NotSmooth
from robustfilt.model.uncertainty._family import free_names
from ._box import MovingBox
from ._gains import gains_at, series_of
from ._refit import FamilyPieces, Refit

_DIGITS = 1e-9
_STABILITY_TESTS = 120


def _all_measured(task: Task) -> bool:
    model = task.model
    return model.family is not None and len(free_names(model.family)) == len(model.measured)


def designs_observer(task: Task) -> bool:
    """Whether the task is to design for a plant that the measured parameters settle."""
    if task.gains is not None or not (_all_measured(task) and observer_cancels_input(task)):
        return False
    return task.structure.order in (None, task.model.observer_order)


class MovingPlants:
    """`at` gives the deflated jump systems at any points of the box."""

    def __init__(self, task: Task) -> None:
        self.is_observer = designs_observer(task)
        self.n_cancelled = task.model.plant.n_inputs if self.is_observer else 0
        """So many of the last entries of w are known inputs that must not reach the error."""
        if self.n_cancelled:
            task = task.with_model(input_sizes=np.ones(self.n_cancelled), spectra=None)
        self.task, self.box, self.whole = task, MovingBox(task), FittedPlants(task)
        self._pieces = FamilyPieces(task.model, self.box)
        self._frames: dict[bytes, tuple[NondecayingModes, Array]] = {}
        self._deflation = self._chosen_deflation()

    def _chosen_deflation(self) -> DeflatedPlants | None:
        task, whole = self.task, self.whole
        if self.is_observer:
            return deflation.deflate_for_observer(whole)[0]
        if task.gains is None:
            modes = whole.nondecaying
            return None if modes is None else deflation.deflate_for_design(whole, modes)[0]
        series = series_of(task, self.box, task.gains)
        if _all_measured(task) and task.gains.order == whole.centre.size:
            self._deflation = deflation.deflate_for_observer(whole)[0]
            if self.untracked_at(series) is None:
                return self._deflation
            self._frames.clear()
        found = deflation.deflate_for_filter(whole, gains_at(series, self.box.centre[None])[0])
        return found if isinstance(found, DeflatedPlants) else None

    def _frame(self, s: Array) -> tuple[NondecayingModes, Array]:
        """The non-decaying modes and T, with the moving parameters at their centres."""
        assert self._deflation is not None
        constants = s[self.box.n_moving :]
        if (key := constants.tobytes()) not in self._frames:
            point = self.box.points(np.append(self.box.centre[: self.box.n_moving], constants))
            try:
                self._frames[key] = self._deflation.frame(self.whole.at(point[None])[0], point)
            except UntrackedMode as error:
                raise explain_untracked(self.whole, error) from None
        return self._frames[key]

    def _sampled(self, s: Array) -> JumpSystems:
        systems = self.whole.at(self.box.points(s))
        if self._deflation is None:
            return systems
        rows = systems.rows[..., : systems.rows.shape[-1] - self.n_cancelled]
        each = [
            deflation.deflated_rows(one, systems.size, *self._frame(point))
            for one, point in zip(rows, s, strict=True)
        ]
        return self._deflation.with_rows(systems, np.array(each))

    @cached_property
    def _like(self) -> JumpSystems:
        return self._sampled(self.box.centre[None])[0]

    @cached_property
    def polynomial(self) -> Refit:
        """The rows and then the weights, in the coordinates of the box."""
        p = self.box.dimension
        spread = np.vstack(
            [np.ones(p), -np.ones(p), np.random.default_rng(0).uniform(-1, 1, (6, p))]
        )
        sizes = np.abs(self._sampled(spread).rows).max(axis=0)
        noises = sizes[..., self._like.size :]
        noises[:] = noises.max(axis=-1, keepdims=True, initial=0)
        least = np.append(sizes + 1e-5 * sizes.max(axis=-1, keepdims=True), 1 + self._like.weights)

        def entries(s: Array) -> Array:
            found = self._sampled(s)
            return np.hstack([M.reshape(len(s), -1) for M in (found.rows, found.weights)])

        accuracy = Accuracy(_DIGITS, least, np.full(least.size, 1e-13 * sizes.max()))
        try:
            return Refit(entries, self._pieces, accuracy)
        except NotSmooth as rough:
            where = self.box.describe(rough.point)
            raise SolverError(
                f"the plant changes abruptly near {where}. Narrow the ranges."
            ) from None

    def unpacked(self, entries: Array) -> JumpSystems:
        """The systems that some values or coefficients of `polynomial` stand for."""
        like, axes = self._like, entries.shape[:-1]
        rows, weights = np.split(entries, [like.rows.size], axis=-1)
        rows, weights = (
            rows.reshape(axes + like.rows.shape),
            weights.reshape(axes + like.weights.shape),
        )
        return replace(like, rows=rows, weights=weights)

    def at(self, s: Array) -> JumpSystems:
        return self.unpacked(self.polynomial(s))

    def closed(self, series: Array, s: Array) -> ErrorSystems:
        """The error systems at these points, for the coefficients of some gains."""
        return self.at(s).closed(gains_at(series, s))

    def internal_model(self, measured: Array) -> tuple[InternalModel, Array]:
        """What the filter's first states copy, at some values of the measured parameters.

        With it come the columns of the inputs that are cancelled, in (a⁺, z, y) for each mode.
        """
        s = np.append(measured, self.box.centre[len(measured) :])
        system = self.whole.at(self.box.points(s)[None])[0]
        rows, n, targets = system.rows[: len(system.modes)], system.size, system.n_targets
        inputs = rows[..., rows.shape[-1] - self.n_cancelled :]
        if self._deflation is None:
            empty = rows[:, n:, :0]
            return InternalModel(np.zeros((0, 0)), empty[0, :targets], empty[:, targets:]), inputs
        modes, T = self._frame(s)
        shown = rows[..., :n] @ modes.V @ np.linalg.pinv(T)
        Lambda = T @ shown[0, modes.pivots]
        return InternalModel(Lambda, shown[0, n : n + targets], shown[:, n + targets :]), inputs

    def untracked_at(self, series: Array) -> Array | None:
        """A point at which the non-decaying modes, or a cancelled input, reach the error."""
        if self._deflation is None:
            return None
        s = np.vstack([self._pieces.test_points(ends) for ends in self._pieces.boxes])
        systems, gains = self.whole.at(self.box.points(s)), gains_at(series, s)
        closed, n = systems.closed(gains), systems.size
        magnitudes = np.abs(gains)
        magnitudes[..., closed.size - n :, :] *= -1  # closing subtracts ẑ
        sizes = replace(systems, rows=np.abs(systems.rows)).closed(magnitudes).rows
        misses, scales = [], []
        for point, rows, size in zip(s, closed.rows, sizes, strict=True):
            modes, T = self._frame(point)
            q, width = len(modes.pivots), rows.shape[-1]
            followed = np.zeros((width, q + self.n_cancelled))
            followed[:n, :q], followed[n : n + len(T), :q] = modes.V, T
            followed[width - self.n_cancelled :, q:] = np.eye(self.n_cancelled)
            image, reach = rows @ followed, np.abs(followed)
            image[:, : closed.size] -= followed[: closed.size, :q] @ image[:, modes.pivots]
            reach[:n, :q] = np.maximum(reach[:n, :q], modes.sizes)
            misses.append(np.abs(image))
            scales.append(size @ reach)
        scale = np.max(scales, axis=(0, 1))
        allowed = TRACKING_TOLERANCE * (scale + 1e-3 * scale.max(axis=0)) + 1e-300
        excess = (np.array(misses) / allowed).max(axis=(1, 2, 3), initial=0)
        return s[excess.argmax()] if excess.max() > 1 else None

    def require_tracked(self, series: Array) -> None:
        if (s := self.untracked_at(series)) is not None and self.is_observer:
            raise SolverError(
                f"the plant changes too abruptly near {self.box.describe(s)} for an observer's "
                "gains to copy it. Narrow the ranges; or if the plant is stable, ask for another "
                f"filter than an observer, with order={self.task.model.observer_order + 1}."
            )
        if s is not None:
            raise InfeasibleError(
                "a mode that never decays reaches the error at "
                f"{self.box.describe(s)}, so the error grows without bound. "
                "While parameters move, a filter can follow such a mode only if the states that it "
                "moves stay the same, and only measured parameters change how it shows in y and z. "
                "Give that state a time constant, or choose states in which that is so."
            )

    def require_stable(self) -> None:
        """Raise if what the filter does not follow exactly is unstable at some point."""
        s, like = self.box.sample(_STABILITY_TESTS), self._like
        if not like.size:
            return
        order = max(like.n_drift, 1)
        idle = self.at(s).closed(np.zeros((1, order + like.n_targets, order + like.n_outputs)))
        if (stable := idle.in_basis(np.diag(state_scales(idle))).are_stable()).all():
            return
        point = self.box.points(s[stable.argmin()])
        where = self.box.space.describe(point)
        raise unstable_at(self.task, self.box.space.plant(point), where) or InfeasibleError(
            f"the plant is not mean-square stable at {where}. Narrow the ranges."
        )

    def closed_pieces(self, series: Array) -> list[tuple[Array, ErrorSystems, Array]]:
        """Each box of `polynomial`, with the coefficients of the error system on it.

        Third is a bound on the size of the terms that make up each entry, for their round-off.
        """
        found, k = [], series.ndim - 3
        for box, piece in self.polynomial:
            sizes = np.add(
                piece.shape[:-1], np.pad(np.subtract(series.shape[:k], 1), (0, len(box) - k))
            )
            axes = [chebyshev.nodes(size) for size in sizes]
            own = chebyshev.restricted(series, box[:k])
            gains = chebyshev.on_grid(own, axes[:k])
            gains = gains.reshape(*gains.shape[:k], *(1,) * (len(box) - k), *gains.shape[k:])
            closed = self.unpacked(chebyshev.on_grid(piece, axes)).closed(gains)
            rows = chebyshev.interpolated(closed.rows, len(box))
            magnitudes = np.abs(own).reshape(-1, *own.shape[k:]).sum(axis=0)
            magnitudes[:, closed.size - self._like.size :] *= -1
            terms = self.unpacked(np.abs(piece).reshape(-1, piece.shape[-1]).sum(axis=0))
            closed = replace(closed, rows=rows, weights=self.unpacked(piece).weights)
            found.append((box, closed, terms.closed(magnitudes).rows))
        return found
