"""What a designed filter knows of its plant: whose states it has, and what it expects to read."""

import math
from dataclasses import dataclass

import numpy as np

from robustfilt._util import Array, check, warn

SETTLED = 0.02
"""The fraction of a wrong start that is left, in RMS, after the settling time."""
_FAR = 10.0  # standard deviations
_COSTLY = 3.0  # times the RMS error of a filter that has settled


@dataclass(frozen=True, eq=False)
class PlantView:
    n_states: int
    """The plant's."""
    own_states: bool | None
    """Whether the filter's first states are the plant's. None for a filter that a user made."""
    angles: tuple[int, ...]
    """The rows of y that wrap."""
    predictors: Array
    """(modes, n_outputs, order + n_inputs): the reading that is expected in each mode, from the
    deviations (xf, u). The modes are in the filter's order, and a lost row is zero."""
    spread: Array
    """The standard deviation of each reading about that, once the filter has settled."""
    settling_steps: float
    start_error: Array | None = None
    """M, for which Σ E‖z − ẑ‖² = ‖M x0‖² when the central plant and the filter both start at the
    deviation x0, with no noise. None for an observer, which has no such error."""
    settled_error: float = 0.0
    """The RMS error that noise gives on that plant."""

    def states_only(self) -> "PlantView":
        """Whose states the filter has, without what holds only for these very gains."""
        predictors, spread = (check.frozen(0 * M) for M in (self.predictors, self.spread))
        return PlantView(self.n_states, self.own_states, (), predictors, spread, 0.0)

    def warn_of_costly_start(self, x0: Array, steps: int, rms_bound: float) -> None:
        """Warn if even the true start leaves a large error. A live filter has `steps` = 0."""
        if self.start_error is None:
            return
        span = max(steps, self.settling_steps, 1)
        error = float(np.linalg.norm(self.start_error @ x0)) / math.sqrt(span)
        if error > _COSTLY * max(self.settled_error, rms_bound) > 0:
            warn(
                f"x0 is far outside the states that noise gives this plant, and the filter's "
                f"dynamics are not the plant's own. So even if x0 is exact, the RMS error over the "
                f"first {span:.0f} steps will be about {error:.3g}, where it settles at "
                f"{self.settled_error:.3g}. Design with a Bw that is large enough to reach such a "
                "state, or with decay= to settle sooner, or use rf.KalmanFilter(plant, x0=, P0=)."
            )

    def warn_of_far_start(self, y: Array, which: Array, states: Array, u: Array) -> None:
        """Warn if a row's first reading is far from its prediction, and the run is short.

        The signals are deviations, of shape (runs, steps, size), and `which` has each step's mode.
        """
        steps = y.shape[1]
        came = ~np.isnan(y) & np.asarray(self.predictors.any(axis=2))[which] & (self.spread > 0)
        run, row = np.nonzero(came.any(axis=1))
        if not len(run):
            return
        step = came.argmax(axis=1)[run, row]
        known = np.hstack([states[run, step], u[run, step]])
        gaps = y[run, step, row] - (self.predictors[which[run, step], row] * known).sum(axis=1)
        distances = np.abs(gaps) / self.spread[row]
        worst = int(distances.argmax())
        if not distances[worst] > _FAR:
            return
        # The start's effect has to fall to the size of the noise, and then leave half of the run.
        needed = self.settling_steps * max(math.log(distances[worst]) / -math.log(SETTLED), 1)
        if steps < 2 * needed:
            remedy = "Pass the plant's state as x0=" if self.own_states else "Record for longer"
            warn(
                f"the first reading in row {row[worst]} is {abs(gaps[worst]):.3g} from what the "
                f"filter expects at its start, which is {distances[worst]:.3g} standard "
                f"deviations. It needs about {needed:.3g} steps to settle from there, and this run "
                f"has {steps}, so its error will pass the bound. {remedy}, design with decay= to "
                "settle sooner, or state the operating point with plant.around."
            )
