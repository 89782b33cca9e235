"""A function of the family's polynomial, fitted anew in the coordinates of the box.

Each of the family's pieces is fitted on its own, so a narrow feature that it resolved is not lost.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from robustfilt._util import Array
from robustfilt.design.core._model import UncertainModel
from robustfilt.model.polynomial import _chebyshev as chebyshev
from robustfilt.model.polynomial._piecewise import Accuracy, NotSmooth, fitted
from robustfilt.model.uncertainty._family import free_names, surrogate_of
from ._box import MovingBox

_TESTS = 48  # nodes along each axis of a piece, in the parameter and again in its coordinate
_TEST_MARGIN = 100


class FamilyPieces:
    """The boxes on which the plants and the channels are each one polynomial."""

    def __init__(self, model: UncertainModel, box: MovingBox) -> None:
        inner: list[set[float]] = [set() for _ in box.names]
        for family in filter(None, (model.family, model.channels)):
            for name, ends in zip(
                free_names(family), surrogate_of(family).polynomial.breaks, strict=True
            ):
                axis = box.names.index(name)
                inner[axis] |= set(box.scales[axis].coordinate(ends[1:-1]).tolist())
        self.breaks = [np.array([-1, *sorted(one), 1], float) for one in inner]
        self.boxes = [
            np.array(one) for one in itertools.product(*map(itertools.pairwise, self.breaks))
        ]
        self._scales = box.scales

    def test_points(self, ends: Array) -> Array:
        """Points of one box, which along each axis are finer than any polynomial on it."""
        rng, nodes, columns = np.random.default_rng(1), chebyshev.nodes(_TESTS, ends=True), []
        for scale, pair in zip(self._scales, ends, strict=True):
            even = scale.coordinate(chebyshev.stretched(nodes, *scale.value(pair)))
            columns.append(rng.permutation(np.append(even, chebyshev.stretched(nodes, *pair))))
        return np.asarray(np.clip(np.column_stack(columns), *ends.T))


class Refit:
    """`fn` gives a row of entries for each of some points. It raises `NotSmooth` on failure."""

    def __init__(
        self, fn: Callable[[Array], Array], pieces: FamilyPieces, accuracy: Accuracy
    ) -> None:
        self._breaks, self._parts = pieces.breaks, []
        for ends in pieces.boxes:
            part = fitted(lambda s: np.asarray(fn(s[None])[0]), ends, accuracy).dense()
            s = pieces.test_points(ends)
            values = fn(s)
            misses = np.abs(part(s) - values) / (accuracy.of(values) + accuracy.round_off)
            if not misses.max() <= _TEST_MARGIN:
                point, entry = np.unravel_index(misses.argmax(), misses.shape)
                raise NotSmooth(int(entry), None, s[point], jumps=False)
            self._parts.append(part)

    def __call__(self, s: Array) -> Array:
        index = np.zeros(len(s), int)
        for ends, column in zip(self._breaks, s.T, strict=True):
            index = index * (len(ends) - 1) + np.searchsorted(ends[1:-1], column)
        values = np.empty((len(s), self._parts[0].pieces[0].shape[-1]))
        for k in np.unique(index):
            values[index == k] = self._parts[k](s[index == k])
        return values

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        """Boxes that cover the whole, each with its coefficients."""
        for part in self._parts:
            yield from zip(part.boxes, part.pieces, strict=True)
