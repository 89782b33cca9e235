"""Signs that an extended Kalman filter has lost its plant, though its numbers are still finite."""

import numpy as np

from robustfilt._util import Array, warn
from robustfilt.model.nonlinear._plant import NonlinearPlant
from ._nonlinear import warn_if_rough

_IN_A_ROW = 30
_FAR = 10.0  # standard deviations


class Watch:
    """Counts through a run or a live filter's steps, and gives each of its warnings once."""

    def __init__(self, plant: NonlinearPlant, runs: int) -> None:
        self._plant, self._runs = plant, runs
        self._counts: dict[tuple[str, int], Array] = {}
        self._warned: set[str] = set()

    def _stuck(self, key: tuple[str, int], bad: Array, good: Array, first: int) -> str | None:
        """Where `bad`, of shape (runs, steps), first holds `_IN_A_ROW` times with no `good`."""
        before = self._counts.pop(key, np.zeros((self._runs, 1), int))
        if key[0] in self._warned or not (bad.any() or before.any()):
            return None
        total = before + np.cumsum(bad, axis=1)
        counts = total - np.maximum.accumulate(np.where(good, total, 0), axis=1)
        self._counts[key] = counts[:, -1:]
        if counts.max() < _IN_A_ROW:
            return None
        self._warned.add(key[0])
        run, step = np.argwhere(counts >= _IN_A_ROW)[0]
        return f"up to step {first + step}" + (f" of run {run}" if self._runs > 1 else "")

    def of_roughness(self, steps: int) -> None:
        if steps and "rough" not in self._warned:
            self._warned.add("rough")
            warn_if_rough(steps)

    def of_tables(self, x: Array, u: Array, first: int = 0) -> None:
        for i, (argument, points) in enumerate(self._plant._sensors.table_arguments):
            values, low, high = argument.at(x, u)[0][..., 0], points[0], points[-1]
            outside = (values < low) | (values > high)
            if where := self._stuck(("table", i), outside, ~outside, first):
                warn(
                    f"for {_IN_A_ROW} steps in a row, {where}, the estimate was outside a table in "
                    f"sensors, which runs from {low:g} to {high:g}. A table is flat there, so the "
                    "readings cannot pull the estimate back. Start with an x0 inside it, or give "
                    "the table a point far beyond each end, in line with its last segment."
                )

    def of_innovations(self, innovation: Array, S: Array, first: int = 0) -> None:
        for row in range(innovation.shape[2]):
            squares, variances = innovation[..., row] ** 2, _FAR**2 * S[..., row, row]
            far, near = squares > variances, squares <= variances
            if where := self._stuck(("innovation", row), far, near, first):
                warn(
                    f"{_IN_A_ROW} readings in a row of sensor {row}, {where}, were over {_FAR:g} "
                    "standard deviations from their predictions, so the filter has probably "
                    "diverged. Check x0, P0, u and the plant, whose parameters and noises rf.fit "
                    "can estimate."
                )
