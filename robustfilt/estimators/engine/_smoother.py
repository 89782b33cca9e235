"""Call the smoother's kernels, run by run."""

import numpy as np

from robustfilt._util import Array
from robustfilt.estimators.kernels._arrays import Data, Gate, Series, StepModel, Trail
from robustfilt.estimators.kernels._pieces import spans
from robustfilt.estimators.kernels._smoothing import smooth_backward, smooth_forward
from robustfilt.estimators.kernels._stacks import padded, require_memory
from robustfilt.model.filter._estimate import Estimate
from ._route import choose_kernel


def require_smoother_memory(model: StepModel, data: Data, states: int) -> None:
    runs, steps, _ = data.y.shape
    numbers = steps * (2 * model.F.shape[2] ** 2 + runs * states**2)
    require_memory(numbers, "the smoother", "Smooth fewer steps.")


def _passes(model: StepModel, series: Series, mean: Array, root: Array) -> tuple[Array, Array]:
    """The mean and a covariance root of v at each step, given every reading."""
    (steps, rows), width = series.y.shape, model.F.shape[2]
    vectors, matrices = np.zeros((2, steps, width)), np.zeros((2, steps, width, width))
    trail = Trail(vectors[0], matrices[0], vectors[1], matrices[1], mean.copy(), root.copy())
    cost = width**2 * (8.0 * width + 4 * rows + 10)
    kind, pieces = series.angles is None, spans(0, steps, cost)
    forward, _ = choose_kernel(smooth_forward, (model, series, trail, 0, 0), kind, steps * cost)
    for first, stop in pieces:
        forward(model, series, trail, first, stop)
    trail = trail._replace(mean=np.zeros(len(mean)), root=np.eye(len(mean)))
    backward, _ = choose_kernel(smooth_backward, (trail, 0, 0), None, steps * cost)
    for first, stop in reversed(pieces):
        backward(trail, first, stop)
    return trail.means, trail.roots


def smoothed(
    model: StepModel, data: Data, prior: tuple[Array, Array], states: int, gate: Gate | None
) -> Estimate:
    """The estimates given all of y. What a `gate` added to the covariance is more process noise."""
    (runs, steps, _), (_, targets, width) = data.y.shape, model.Z.shape
    shifts, widening = np.zeros((0, 0)), np.zeros((runs, 0, 0))
    if gate is not None and gate.widening.any():
        shifts, widening, width = gate.shifts, gate.widening, width + states
        F, Y, Z = (padded(M, len(M), width) for M in (model.F, model.Y, model.Z))
        model = model._replace(F=F, Y=Y, Z=Z)
    x, P = np.empty((runs, steps, states)), np.empty((runs, steps, states, states))
    z, z_variance = np.empty((2, runs, steps, targets))
    for r in range(runs):
        slots, y, drive = (signal[r % len(signal)] for signal in (data.slots, data.y, data.drive))
        v, roots = _passes(model, Series(slots, y, drive, data.angles, shifts, widening[r]), *prior)
        x[r] = v[:, :states]
        for first, stop in spans(0, steps, 100 + (states + targets) * width**2):
            k, Z = slice(first, stop), model.Z[np.arange(first, stop).clip(max=len(model.Z) - 1)]
            square = roots[k, :states] @ roots[k, :states].swapaxes(1, 2)
            P[r, k] = (square + square.swapaxes(1, 2)) / 2
            z[r, k] = np.einsum("kij,kj->ki", Z, v[k])
            z_variance[r, k] = ((Z @ roots[k]) ** 2).sum(axis=2)
    return Estimate(z=z, x=x, P=P, z_variance=z_variance)
