"""BFGS with a weak Wolfe line search, for one cost that is a mean of many rounded maxima.

Such a cost has a kink at each value of the measured parameters. L-BFGS, which the direct method
uses, forgets them faster than it learns them. SciPy's BFGS takes a time that is cubic in the gains
at each step, and its strong Wolfe search stalls at a kink.

Source: Lewis and Overton, Nonsmooth optimization via quasi-Newton methods, 2013.
"""

import numpy as np
from scipy.linalg.blas import dsymv, dsyr2

from robustfilt._util import Array
from robustfilt.design.direct.synthesis._objectives import Evaluation, Objective
from robustfilt.design.direct.synthesis._quasi_newton import first_inverse
from robustfilt.design.direct.synthesis._schedule import Stage

_TRIALS = 12
_ARMIJO, _WOLFE = 1e-4, 0.9


def _line_search(
    cost: Objective, gains: Array, now: Evaluation, direction: Array
) -> tuple[float, Evaluation] | None:
    """A length at which the cost has fallen, and if possible its slope has risen."""
    slope = float(np.vdot(now.gradients, direction))
    if not slope < 0:
        return None
    low, high, found = 0.0, np.inf, None
    length = min(1.0, -0.5 / slope)  # the cost is a logarithm
    for _ in range(_TRIALS):
        trial = cost(gains + length * direction)
        if trial is None or not trial.values[0] <= now.values[0] + _ARMIJO * length * slope:
            if found is not None:
                break
            high = length
        else:
            low, found = length, (length, trial)
            if np.vdot(trial.gradients, direction) >= _WOLFE * slope or high < np.inf:
                break
        length = 3 * low if high == np.inf else 0.3 * high
    return found


class Bfgs:
    """It keeps its inverse Hessian from one stage to the next."""

    def __init__(self) -> None:
        self._inverse: Array | None = None
        """On the free gains. Only its upper triangle is kept up to date."""

    def descend(self, cost: Objective, gains: Array, stage: Stage) -> tuple[Array, bool]:
        """Better gains, and whether the stage is over. It is not if the cost needs calibrating."""
        if not cost.plants.pattern.free.any() or (now := cost(gains)) is None:
            return gains, True
        cost.accept()
        free, values, fresh = cost.plants.pattern.free, [now.values[0]], False
        for _ in range(stage.steps):
            if self._inverse is None:
                first = first_inverse(cost.plants.pattern, now, np.ones(1))
                units = np.eye(free.size)[free.ravel()]
                self._inverse, fresh = np.asfortranarray(first(units)[:, free.ravel()]), True
            direction = np.zeros(gains.shape)
            direction[free] = dsymv(-1.0, self._inverse, now.gradients[0][free])
            if (found := _line_search(cost, gains, now, direction)) is None:
                self._inverse = None
                if fresh:
                    break
                continue
            length, trial = found
            self._learn(length * direction[free], (trial.gradients - now.gradients)[0][free])
            gains, now, fresh = gains + length * direction, trial, False
            values.append(now.values[0])
            if not cost.accept():
                return gains, False
            if (
                len(values) > stage.patience
                and values[-1 - stage.patience] - values[-1] < stage.accuracy
            ):
                break
        return gains, True

    def _learn(self, move: Array, change: Array) -> None:
        if (curvature := float(move @ change)) > 0:
            image = dsymv(1 / curvature, self._inverse, change)
            other = (1 + change @ image) / (2 * curvature) * move - image
            self._inverse = dsyr2(1.0, move, other, a=self._inverse, overwrite_a=True)
