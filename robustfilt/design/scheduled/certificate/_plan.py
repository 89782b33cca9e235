"""How large the LMIs are made: the degrees of the correction, and the grid of steps."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robustfilt.design.scheduled.system._box import MovingBox, total_degrees
from robustfilt.model.polynomial import _chebyshev as chebyshev
from ._lmi import Samples, Unknowns

_END = 1e-9
_LONG = 0.1  # in s: a step past which those between the longest ones are sampled too


class Plan(NamedTuple):
    moving_degree: int
    constant_degree: int
    most_constant_points: int
    most_nodes: int
    """For the solution with parameters that stand still."""

    def unknowns(self, box: MovingBox, is_h2: bool) -> Unknowns:
        moving = total_degrees(box.n_moving, self.moving_degree)
        moving = moving[
            (moving <= [self.degree_along(box, i) for i in range(box.n_moving)]).all(axis=1)
        ]
        constant = total_degrees(box.dimension - box.n_moving, self.constant_degree)
        # A term of high degree in the constant parameters needs a lower one in the others.
        left = self.moving_degree * (1 - constant.sum(axis=1) / (2 * self.constant_degree + 1))
        counts = [int((moving.sum(axis=1) <= round(most)).sum()) for most in left]
        in_g = np.asarray(moving[:, box.n_measured if is_h2 else 0 :].sum(axis=1) == 0)
        return Unknowns(moving, constant, counts, in_g)

    def degree_along(self, box: MovingBox, axis: int) -> int:
        """With several axes the grid is a product, so a long step gets a lower degree still."""
        useful = box.steps[axis].useful_degree
        return min(self.moving_degree, useful + 1 if box.n_moving == 1 else useful - 1)


def sampled_steps(box: MovingBox, sizes: Sequence[int], plan: Plan) -> Samples:
    """`sizes` are the numbers of nodes that the solution for constant parameters has."""
    each = []
    for i, steps in enumerate(box.steps):
        degree = plan.degree_along(box, i)
        size = max(degree + 2, min(sizes[i], degree + 3))
        count = 2 * size - 1 + 6 * box.n_measured if box.n_moving == 1 else max(2 * degree + 1, 5)
        s = chebyshev.nodes(max(count, sizes[i] if box.n_moving < 3 else 0), ends=True)
        t = np.array([-1.0, 1.0]) if i in box.stepping else np.zeros(1)
        if steps.longest > _LONG:
            t = chebyshev.nodes(2 + math.ceil(steps.longest * (degree - 1) * 0.8), ends=True)
        if len(steps.knots) > 2 and steps.lowest[0] == -1:  # where the steps begin to meet an end
            s = np.union1d(
                s,
                [
                    steps.knots[steps.lowest < _END - 1][-1],
                    steps.knots[steps.highest > 1 - _END][0],
                ],
            )
        each.append(np.array([np.repeat(s, len(t)), steps.after(s[:, None], t).ravel()]))
    index = chebyshev.grid([np.arange(one.shape[1]) for one in each]).astype(int)
    here, after = np.stack([one[:, k] for one, k in zip(each, index.T, strict=True)], axis=-1)
    sides = [max(2 * plan.constant_degree + 1, size) for size in sizes[box.n_moving :]]
    return Samples(here, after, box.constant_points(sides, plan.most_constant_points))
