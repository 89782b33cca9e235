"""Call the extended Kalman filter's kernel, and say why it stopped if it did."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from robustfilt._util import Array
from robustfilt.errors import ModelError
from robustfilt.estimators.kernels import _extended as kernel
from robustfilt.estimators.kernels._arrays import Belief, Data, Gate, Outputs, StepModel, Track
from robustfilt.estimators.kernels._pieces import in_threads, steps_at_once
from robustfilt.estimators.kernels._stacks import contiguous, require_memory
from robustfilt.model.network._network import Network
from robustfilt.model.nonlinear._plant import NonlinearPlant
from robustfilt.model.nonlinear._tracing import describe
from robustfilt.model.schedule._nonlinear import Noises
from ._linear import (
    OutputOptions,
    allocate_outputs,
    allocate_scratch,
    runs_by_thread,
    unrolled_size,
)
from ._nonlinear import code_of, flow_of, substep_costs
from ._route import choose_kernel

_WORTH_UNROLLING = 800  # steps in a call; shorter ones share one compiled kernel for every size
_DOMAIN = (
    "If that is outside its domain, check x0 and u, which are zero by default, and hold the "
    "argument in its range with np.maximum or np.clip."
)
_DRIFT = "If the estimate has strayed, start nearer to the truth, with a smaller P0."
_TOO_FAST = -1
_CAUSES = {
    _TOO_FAST: "the dynamics are too fast to follow, at {}.",
    kernel.SENSORS: f"sensors or its slope is not finite at {{}}. {_DOMAIN} {_DRIFT}",
    kernel.TARGET: f"target or its slope is not finite at {{}}. {_DOMAIN} {_DRIFT}",
    kernel.DYNAMICS: f"dynamics gives no finite next state from {{}}. {_DOMAIN} {_DRIFT}",
    kernel.OVERFLOW: (
        "the estimate or its covariance overflowed, from {}. The plant has an unstable mode that "
        "the readings do not pin down, or a reading is huge, which gate=0.999 would leave out."
    ),
}


class Diverged(ModelError):
    """An extended Kalman filter has left the finite numbers."""


class Batch(NamedTuple):
    """Signals of shape (runs, steps, size), and where they stand in time."""

    y: Array
    slots: Array
    u: Array
    """One run or all, which starts with as many earlier steps as the history is deep."""
    gaps: Array
    """As in a `Track`."""
    start: int = 0
    """The filter's own number for the first step."""
    goes_on: bool = False
    """Whether to predict the step after the last."""
    noises: Noises | None = None
    """The plant's noises at each step of u, if they change."""


class Pass(NamedTuple):
    """What the filter leaves. `model` and `data` are a linear model of its prediction's error."""

    out: Outputs
    model: StepModel
    data: Data
    rough_steps: int


@dataclass(frozen=True)
class ExtendedModel:
    """A nonlinear plant behind a network, with x[k] to x[k − depth] as its state."""

    plant: NonlinearPlant
    network: Network
    depth: int
    silent: Array
    """As in a `Track`."""
    n_inputs: int
    """The user's own entries of u. Measured parameters come after them."""

    @property
    def order(self) -> int:
        return self.plant.n_states * (self.depth + 1)

    @property
    def width(self) -> int:
        return self.order + self.plant.n_states + self.plant.n_outputs

    def _step_model(self, steps: int, batch: Batch) -> StepModel:
        """With room for so many steps. Only the rows that shift the history are filled in."""
        plant, order, slots = self.plant, self.order, len(self.network.delivered) or 1
        readings = steps, slots, plant.n_outputs
        F = np.zeros((steps, order, self.width))
        F[:, plant.n_states :, :order] = np.eye(order - plant.n_states, order)
        return StepModel(
            F=F,
            Y=np.zeros((*readings, self.width)),
            Z=np.zeros((steps, plant.n_targets, self.width)),
            Q=np.zeros((steps, order, order)),
            Q_lower=np.zeros((1, order)),
            sigma=np.zeros(readings),
            uncorrelated=bool((batch.noises or plant).sensor_noise.all()),
        )

    def _noises(self, batch: Batch, r: int) -> tuple[Array, Array]:
        """The `sigma` and `W` of a `Track`. Noise at the sensor is that of the sample's step."""
        if batch.noises is None:
            return contiguous(self.plant.sensor_noise[None]), np.zeros((0, 0, 0))
        Bw, sigma = batch.noises
        ages = np.array([*self.network.delivered, 0])[batch.slots[r]] * self.network.at_sensor
        taken = np.arange(self.depth, len(sigma))[:, None] - ages
        Bw = Bw[self.depth :]
        return np.take_along_axis(sigma, taken, axis=0), Bw @ Bw.swapaxes(1, 2)

    def _track(self, batch: Batch, mean: Array, r: int) -> Track:
        plant, rows = self.plant, max(self.plant.n_outputs, self.plant.n_targets)
        sigma, W = self._noises(batch, r)
        return Track(
            sensors=code_of(plant._sensors),
            target=code_of(plant._target),
            sigma=sigma,
            W=W,
            ages=np.array(self.network.delivered, np.int64),
            silent=self.silent,
            y=contiguous(batch.y[r]),
            u=contiguous(batch.u[r % len(batch.u)]),
            gaps=batch.gaps,
            mean=mean,
            shift=np.zeros(self.order),
            values=np.zeros(rows),
            jacobian=np.zeros((rows, plant.n_states)),
        )

    def _costs(self) -> tuple[float, float]:
        """Of a step, as `substep_costs` counts them."""
        own = self.order**2 * (2 * self.order + 3 * self.plant.n_outputs + 4.0)
        compiled, in_python = substep_costs(self.plant)
        return compiled + own, in_python + own

    def filter(
        self, batch: Batch, means: Array, belief: Belief, wanted: OutputOptions, gate: Gate | None,
        *, keeps_model: bool = False, most_substeps: float = math.inf,
    ) -> Pass:  # fmt: skip
        """`means` and `belief` advance in place. With `keeps_model` there must be one run.

        It gives up if its steps take over `most_substeps`, on average.
        """
        plant, (runs, steps, rows) = self.plant, batch.y.shape
        if keeps_model:
            each = self.width * (3 * self.width + len(self.network.delivered) * rows)
            require_memory(steps * each, "the smoother", "Smooth fewer steps.")
        angles = np.isin(np.arange(rows), plant.angles) if plant.angles else np.zeros(rows, bool)
        drive = np.zeros((1, steps if keeps_model else 0, self.order))
        data = Data(batch.y, batch.slots, np.zeros((0, 0), np.int64), drive, angles)
        has_z = wanted.covariances if wanted.part == "terms" else not plant._target.is_state
        out = allocate_outputs(data, wanted, plant.n_targets if has_z else 0)
        data = data._replace(y=out.innovation if out.innovation.size else np.empty(batch.y.shape))
        out.S.fill(np.nan)
        out.terms.fill(0)
        is_long = runs * steps >= _WORTH_UNROLLING or wanted.part == "terms"  # as a fit goes on
        size = unrolled_size(plant.n_states) if is_long and not self.depth else ()
        compiled, in_python = self._costs()
        limits = batch.start, steps if batch.goes_on else steps - 1, steps_at_once(compiled)

        def arguments(r: int) -> tuple[Any, ...]:
            model = self._step_model(steps if keeps_model else 1, batch)
            work = allocate_scratch(model, 1, out)
            own = gate and gate._replace(mean=gate.mean.copy(), wide=gate.wide.copy())
            parts = work, self._track(batch, means[r], r), flow_of(plant), own
            return model, data, belief, out, *parts, size, r, *limits

        first = arguments(0)
        kind, cost = (size, gate is None), runs * steps * in_python
        steps_of, is_compiled = choose_kernel(
            kernel.extended_steps, (*first, 0), kind, cost, wanted.live
        )
        rough: list[int] = []

        def fill(share: slice) -> Iterator[None]:
            for r in range(runs)[share]:
                given, k, substeps = arguments(r) if r else first, 0, 0
                counts = given[6].counts
                while k < steps:
                    k, cause = steps_of(*given, k)
                    substeps += counts[0]
                    if cause == kernel.FINE and substeps > most_substeps * max(k, steps / 10):
                        cause, k = _TOO_FAST, k - 1
                    if cause != kernel.FINE:
                        raise self._diverged(cause, batch, out, means, r, k)
                    yield
                rough.append(int(counts[1]))

        if len(shares := runs_by_thread(runs, runs * steps * compiled if is_compiled else 0)) < 2:
            list(fill(shares[0]))
        else:
            in_threads([fill(share) for share in shares])
        return Pass(out, first[0], data, sum(rough))

    def _diverged(
        self, cause: int, batch: Batch, out: Outputs, means: Array, r: int, k: int
    ) -> Diverged:
        x = means[r, : self.plant.n_states]
        if not np.isfinite(x).all() and out.x_predicted.size:
            x = out.x_predicted[r, k]
        point = describe(x, batch.u[r % len(batch.u), k + self.depth, : self.n_inputs])
        of_run = f" of run {r}" if len(batch.y) > 1 else ""
        return Diverged(
            f"the filter diverged at step {batch.start + k}{of_run}: {_CAUSES[cause].format(point)}"
        )
