"""A task's plants as jump systems: at any points, and as polynomials for the certificate."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustfilt._util import Array, as_list
from robustfilt.analysis._nondecaying import NondecayingModes, nondecaying_modes
from robustfilt.design.core._task import Task
from robustfilt.errors import ModelError
from robustfilt.model.mjls._lifting import HistoryLayout, history_layout, lift
from robustfilt.model.plant._plant import Plant
from robustfilt.model.polynomial import _chebyshev as chebyshev
from robustfilt.model.polynomial._piecewise import Piecewise
from robustfilt.model.uncertainty._channel_family import distributions_in, flattened
from robustfilt.model.uncertainty._family import free_names, surrogate_of
from ._error_systems import JumpSystems
from ._hull import boxes_of
from ._uncertain_set import UncertainSet, all_pairs


@dataclass(frozen=True)
class Patch:
    """A part of the uncertain set as the box [−1, 1]ᵖ, on which the system is a polynomial."""

    systems: JumpSystems
    """The coefficients."""
    corners: Array
    """The point of the `UncertainSet` at each corner. Those between are multilinear blends."""

    @property
    def dimension(self) -> int:
        return self.corners.ndim - 1

    def point(self, local: Array) -> Array:
        """The point of the uncertain set at these coordinates of the box."""
        blend = chebyshev.interpolated(self.corners, self.dimension, ends=True)
        return np.asarray(chebyshev.at_points(blend, local[None])[0])


def _lifted(task: Task, plants: list[Plant], layout: HistoryLayout | None = None) -> JumpSystems:
    plants, network = task.model.augmented(plants, keep_noise=True)
    layout = layout or history_layout(plants, network)
    return JumpSystems.of([lift(plant, network, layout) for plant in plants])


class LiftedPlants:
    """The members of a polytope, or those that a family's own function gives, on their channels."""

    def __init__(self, task: Task) -> None:
        self.task, self.model, self.space = task, task.model, UncertainSet(task)

    @cached_property
    def _vertices(self) -> JumpSystems:
        return _lifted(self.task, list(self.model.polytope.vertices))

    def at(self, points: Array) -> JumpSystems:
        """The jump systems at these points of the uncertain set."""
        if self.model.family is None:
            systems = self._vertices
            rows = np.tensordot(points[:, : self.space.n_vertices], systems.rows, 1)
        else:
            systems, rows = self._members(points)
        if self.model.channels is None:
            return replace(systems, rows=rows, weights=np.repeat(systems.weights[:1], len(rows), 0))
        weights = self._weights(self._probabilities(points), systems)
        return replace(systems, rows=rows, weights=weights)

    @property
    def centre(self) -> JumpSystems:
        return self.at(self.space.centre[None])[0]

    @cached_property
    def nondecaying(self) -> NondecayingModes | None:
        """The non-decaying modes of the centre plant, if it has any."""
        centre = self.centre
        return nondecaying_modes(centre.rows[0, : centre.size, : centre.size])

    def _members(self, points: Array) -> tuple[JumpSystems, Array]:
        """One system for the shapes, and the rows of the family's plant at each point."""
        systems = _lifted(self.task, [self.space.plant(point) for point in points])
        return systems, systems.rows

    def _probabilities(self, points: Array) -> Array:
        """The probabilities of the channels at each point, flattened."""
        return np.array([flattened(self.space.channel(point)) for point in points])

    def _weights(self, probabilities: Array, like: JumpSystems) -> Array:
        """The probability of each term in each state, from the links' distributions."""
        assert self.model.channels is not None
        template, found = as_list(self.model.channels.nominal), []
        by_link = distributions_in(template, probabilities)
        for link, channel, given in zip(self.model.network.links, template, by_link, strict=True):
            kept = link.states
            distribution = (given if channel.transition is None else given[:, kept])[..., kept]
            if np.abs(distribution.sum(axis=-1) - 1).max() > 1e-9:
                raise ModelError(
                    f"the family of channels has only the ages {list(dict.fromkeys(link.ages))} at "
                    "the centre and the corners of its box, but another between them. Give that "
                    "age a probability there too."
                )
            found.append(distribution)
        joint = self.model.network.joint_transition(found)
        return np.tile(joint, len(like.successor) // len(like.modes))


class FittedPlants(LiftedPlants):
    """The same, with a family's polynomial in place of its function."""

    def _theta(self, points: Array, names: Sequence[str]) -> Array:
        return points[:, [self.space.n_vertices + self.space.names.index(name) for name in names]]

    def _members(self, points: Array) -> tuple[JumpSystems, Array]:
        assert self.model.family is not None
        like, polynomial = self._lifted_family
        rows = polynomial(self._theta(points, free_names(self.model.family)))
        return like, rows.reshape(len(points), *like.rows.shape[1:])

    def _probabilities(self, points: Array) -> Array:
        assert self.model.channels is not None
        polynomial = surrogate_of(self.model.channels).polynomial
        return np.asarray(polynomial(self._theta(points, free_names(self.model.channels))))

    @cached_property
    def _lifted_family(self) -> tuple[JumpSystems, Piecewise]:
        """Lifting is affine, so each coefficient is lifted as if it were a plant."""
        assert self.model.family is not None
        surrogate, pieces = surrogate_of(self.model.family), []
        flat = [piece.reshape(-1, piece.shape[-1]) for piece in surrogate.polynomial.pieces]
        # One layout serves the whole box: it is planned for every entry that is ever not zero.
        every = np.vstack(flat)
        generic = np.random.default_rng(0).uniform(1, 2, (len(every), 1)) * every
        typical = [surrogate.with_entries(M.sum(axis=0)) for M in (np.abs(every), generic)]
        model, moves = self.model, self.model.moves_sensors_in_flight
        if moves:  # a reading that holds Du u is stored whole, even if that u has the size 0
            model = model.with_unit_inputs()
        layout = history_layout(*model.augmented(typical, keep_noise=True), whole_states=moves)
        for piece, entries in zip(surrogate.polynomial.pieces, flat, strict=True):
            used = np.union1d(np.flatnonzero(entries.any(axis=1)), [0])
            plants = [surrogate.with_entries(M) for M in (0 * entries[0], *entries[used])]
            lifted = _lifted(self.task, plants, layout)
            rows = np.zeros((len(entries), *lifted.rows.shape[1:]))
            # Only the constant term keeps the rows that a plant of zeros has.
            rows[used] = lifted.rows[1:] - (used > 0)[:, None, None, None] * lifted.rows[0]
            pieces.append(rows.reshape(*piece.shape[:-1], -1))
        return lifted[:1], replace(surrogate.polynomial, pieces=tuple(pieces))

    @cached_property
    def patches(self) -> list[Patch]:
        """They cover the uncertain set, and hold nothing else. A polytope's axes come first."""
        model, names = self.model, self.space.names
        breaks: dict[str, set[float]] = {name: set() for name in names}
        for family in filter(None, (model.family, model.channels)):
            polynomial = surrogate_of(family).polynomial
            for name, ends in zip(free_names(family), polynomial.breaks, strict=True):
                breaks[name] |= set(ends.tolist())
        like = self._vertices if model.family is None else self._lifted_family[0]
        hull = boxes_of(like.rows.reshape(len(like.rows), -1))
        intervals = [list(itertools.pairwise(sorted(ends))) for ends in breaks.values()]
        return [
            self._patch(like, vertices, dict(zip(names, box, strict=True)))
            for vertices in hull
            for box in itertools.product(*intervals)
        ]

    def _patch(
        self, like: JumpSystems, vertices: Array, box: dict[str, tuple[float, float]]
    ) -> Patch:
        """The product of a box of vertices and a box of parameters."""
        model, blends, flat = self.model, (1,) * vertices.ndim, (1,) * len(box)
        if model.family is None:
            rows = chebyshev.interpolated(like.rows[vertices], vertices.ndim, ends=True)
            rows = rows.reshape(vertices.shape + flat + like.rows.shape[1:])
        else:
            rows = _part(self._lifted_family[1], free_names(model.family), box)
            rows = rows.reshape(rows.shape[:-1] + like.rows.shape[1:])
        weights = like.weights[0].reshape(flat + like.weights.shape[1:])
        if model.channels is not None:  # a product of the links' polynomials
            links = _part(surrogate_of(model.channels).polynomial, free_names(model.channels), box)
            sizes = [(size - 1) * len(model.network.links) + 1 for size in links.shape[:-1]]
            values = chebyshev.on_grid(links, [chebyshev.nodes(size) for size in sizes])
            values = self._weights(values.reshape(-1, links.shape[-1]), like)
            weights = chebyshev.interpolated(values.reshape(*sizes, *values.shape[1:]), len(sizes))
        theta = chebyshev.grid(list(map(np.array, box.values())))
        corners = all_pairs(np.eye(len(like.rows))[vertices.ravel()], theta)
        systems = replace(like, rows=rows, weights=weights.reshape(blends + weights.shape))
        return Patch(systems, corners.reshape((2,) * (vertices.ndim + len(box)) + (-1,)))


def _part(polynomial: Piecewise, own: Sequence[str], box: dict[str, tuple[float, float]]) -> Array:
    """The coefficients on a box inside one piece, with an axis for each of the box's names."""
    wanted = np.array([box[name] for name in own]).reshape(-1, 2)
    for outer, piece in zip(polynomial.boxes, polynomial.dense().pieces, strict=True):
        if ((outer[:, 0] <= wanted[:, 0]) & (wanted[:, 1] <= outer[:, 1])).all():
            piece = chebyshev.restricted(piece, 2 * (wanted - outer[:, :1]) / np.diff(outer) - 1)
            order = [own.index(name) for name in box if name in own]
            shape = [piece.shape[own.index(name)] if name in own else 1 for name in box]
            return piece.transpose(*order, len(own)).reshape(*shape, -1)
    raise AssertionError("the pieces cover the box")
