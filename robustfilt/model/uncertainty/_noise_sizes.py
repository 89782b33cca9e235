"""Find the parameters of a family that only size its noise, and the end at which that is largest.

Let N = [Bw; Dw; Ew], and let θ′ be θ with one parameter moved to an end of its range. If::

    N(θ) N(θ)ᵀ ⪯ N(θ′) N(θ′)ᵀ        and every other matrix is the same,

then N(θ) = N(θ′) K for some K with ‖K‖ ≤ 1. The plant at θ is then the one at θ′ with K w in place
of w, so no H2 or H∞ norm is larger there, for any filter and network. Where this holds over the
whole box for each of several parameters, they can be moved one after another. A family's function
can only be sampled, so the condition is tested, as closely as its polynomial is.

Source: Douglas, On majorization, factorization, and range inclusion of operators, 1966.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from robustfilt._util import Array
from robustfilt.model.plant._matrices import NOISE_KEYS
from robustfilt.model.plant._plant import Plant
from robustfilt.model.polynomial import _chebyshev as chebyshev
from robustfilt.model.polynomial._piecewise import trial_points
from ._state_sizes import state_sizes
from ._surrogate import TOLERANCE, noise_rows, plain_matrices

_ROUND_OFF = 1e-13
_LINE = 17
_NEAR_THE_ENDS = np.array([1e-4, 1e-3])  # fractions of a range; a peak there beats the end


class _Tester:
    """Compares members of a family, each of which it builds once."""

    def __init__(self, fn: Callable[[Array], Plant], box: Array) -> None:
        self._fn, self._box, self._points = fn, box, trial_points(box, seed=0)
        self._seen: dict[bytes, Plant] = {}

    def _at(self, point: Array) -> Plant:
        if point.tobytes() not in self._seen:
            self._seen[point.tobytes()] = self._fn(point)
        return self._seen[point.tobytes()]

    @cached_property
    def _step_noise(self) -> Array:
        return state_sizes([self._at(point) for point in self._points[:8]]).step_noise

    def _is_below(self, plant: Plant, top: Plant) -> bool:
        """Whether the plant is `top` with no more noise."""
        ours, theirs = plain_matrices(plant), plain_matrices(top)
        for key in ours.keys() - NOISE_KEYS:
            if (np.abs(ours[key] - theirs[key]) > _ROUND_OFF * np.abs(theirs[key])).any():
                return False
        small, large = noise_rows(plant), noise_rows(top)
        scale = np.linalg.norm(large, axis=1)
        if small[scale == 0].any():
            return False
        scale[: top.n_states] = np.maximum(scale[: top.n_states], self._step_noise)
        small, large = (N[scale > 0] / scale[scale > 0, None] for N in (small, large))
        gaps = np.linalg.eigvalsh(large @ large.T - small @ small.T)
        return bool(gaps.min(initial=0) >= -TOLERANCE)

    def _trials(self, axis: int) -> Iterator[Array]:
        """Points all over the box, and on a line that crowds toward the ends of this range."""
        yield from self._points
        near = 1 - 2 * _NEAR_THE_ENDS
        line = np.tile(self._points[0], (_LINE + 2 * len(near), 1))
        local = np.concatenate([chebyshev.nodes(_LINE, ends=True), near, -near])
        line[:, axis] = chebyshev.stretched(local, *self._box[axis])
        yield from line

    def noise_changes(self, centre: Plant) -> bool:
        """Whether it differs from the centre's at a point where every parameter does."""
        return not np.array_equal(noise_rows(centre), noise_rows(self._at(self._points[0])))

    def is_largest(self, axis: int, end: float) -> bool:
        moved = np.arange(len(self._box)) == axis
        return all(
            self._is_below(self._at(point), self._at(np.where(moved, end, point)))
            for point in self._trials(axis)
        )


def noisiest_ends(fn: Callable[[Array], Plant], box: Array, centre: Plant) -> list[float | None]:
    """For each parameter, the end at which every norm is largest; None if the test finds none."""
    tester = _Tester(fn, box)
    if not tester.noise_changes(centre):
        return [None] * len(box)
    return [
        next((end for end in (high, low) if tester.is_largest(axis, end)), None)
        for axis, (low, high) in enumerate(box.tolist())
    ]
