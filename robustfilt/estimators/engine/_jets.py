"""Call the kernel that differentiates an extended Kalman filter."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robustfilt._util import Array
from robustfilt.estimators.kernels._pieces import steps_at_once
from robustfilt.estimators.kernels._stacks import contiguous
from robustfilt.estimators.kernels.jets import _filter as kernel
from robustfilt.estimators.kernels.jets._arithmetic import JetCode
from robustfilt.estimators.kernels.jets._flow import IDENTITY, JET_MATRICES, JET_VECTORS, JetFlow
from robustfilt.model.nonlinear._derivatives import along_direction
from robustfilt.model.nonlinear._machine_code import MachineCode, machine_code
from robustfilt.model.nonlinear._plant import NonlinearPlant, traces_of
from robustfilt.model.nonlinear._tracing import Traced
from ._extended import Batch, ExtendedModel
from ._linear import unrolled_size
from ._nonlinear import code_of, flow_of, substep_costs
from ._route import choose_kernel


class Numbers(NamedTuple):
    """All that a filter has beside its programs; or the jets of those."""

    dynamics: Array
    sensors: Array
    target: Array
    """The constants of each function."""
    W: Array
    noise: Array
    mean: Array
    P: Array

    @classmethod
    def of(cls, plant: NonlinearPlant, mean: Array, root: Array) -> "Numbers":
        f, h, g = (traced.constants for traced in traces_of(plant))
        return cls(f, h, g, plant.Bw @ plant.Bw.T, plant.sensor_noise**2, mean, root @ root.T)

    def jets(self, others: Sequence["Numbers"], steps: Array) -> "Numbers":
        """With the derivatives toward others, each of which is a tiny step away."""

        def jet(own: Array, *near: Array) -> Array:
            changes = [
                np.subtract(one, own, where=one != own, out=np.zeros(own.shape)) for one in near
            ]
            return np.array([own, *(change / h for change, h in zip(changes, steps, strict=True))])

        return Numbers(*map(jet, self, *others))


def is_differentiable(plant: NonlinearPlant, other: NonlinearPlant) -> bool:
    """Whether a neighbour differs only in constants, of which none is in a table."""
    for ours, theirs in zip(traces_of(plant), traces_of(other), strict=True):
        if ours.program != theirs.program or ours.constants.shape != theirs.constants.shape:
            return False
        moved = ours.constants != theirs.constants
        tables = [one[2:] for one in ours.program.instructions if one[0] == "interp"]
        if any(moved[start : start + 2 * n].any() for start, n in tables):
            return False
    return True


def _jet_code(traced: Traced, constants: Array) -> tuple[JetCode, MachineCode]:
    """The machine code comes too, since it must outlive its address."""
    moving, n = tuple(map(bool, np.count_nonzero(constants[1:], axis=0))), traced.states
    program = along_direction(traced.differentiated, n, moving)
    code = machine_code(program, traced.rows, 2 * n, traced.inputs)
    pairs = np.hstack([np.broadcast_to(constants[0], constants[1:].shape), constants[1:]])
    return JetCode(code_of(traced), code.address, contiguous(pairs), np.zeros(2 * n)), code


def jet_terms(model: ExtendedModel, batch: Batch, numbers: Numbers, with_z: bool) -> Array | None:
    """The `terms` of each run, as (2, jet, runs, steps, entries). None if it cannot find them.

    The batch's u has no earlier steps, and readings from before step 0 are left out.
    """
    plant, (runs, steps, rows), order = model.plant, batch.y.shape, model.order
    n, size_of_jet, widest = plant.n_states, len(numbers.mean), max(rows, plant.n_targets)
    (f, h, g), _alive = zip(*map(_jet_code, traces_of(plant), numbers[:3]), strict=True)
    jets = JetFlow(
        f,
        numbers.W,
        np.zeros((JET_VECTORS, size_of_jet, n)),
        np.zeros((JET_MATRICES, size_of_jet, n, n)),
    )
    jets.matrices[IDENTITY, 0] = np.eye(n)
    ages = np.array([*model.network.delivered, -1])[batch.slots]
    ages[ages > np.arange(steps)[:, None]] = -1
    terms = np.zeros((runs, 2, size_of_jet, steps, rows + (plant.n_targets if with_z else 0)))
    size, flow = () if model.depth else unrolled_size(n), flow_of(plant)
    compiled, in_python = (size_of_jet * 3 * (cost + order**3) for cost in substep_costs(plant))
    for r in range(runs):
        track = kernel.JetTrack(
            sensors=h,
            target=g,
            noise=numbers.noise,
            angles=np.isin(np.arange(rows), plant.angles),
            ages=contiguous(ages[r], np.int64),
            y=contiguous(batch.y[r]),
            u=contiguous(batch.u[r % len(batch.u)]),
            gaps=batch.gaps,
            vectors=np.zeros((kernel.TRACK_VECTORS, size_of_jet, order)),
            matrices=np.zeros((kernel.TRACK_MATRICES, size_of_jet, order, order)),
            values=np.zeros((size_of_jet, widest)),
            slopes=np.zeros((size_of_jet, widest, n)),
            terms=terms[r],
        )
        track.vectors[kernel.MEAN], track.matrices[kernel.COVARIANCE] = numbers.mean, numbers.P
        track.matrices[kernel.TRANSITION, 0] = np.eye(order, k=-n)
        arguments, k = (track, jets, flow, size, steps_at_once(compiled)), 0
        steps_of, _ = choose_kernel(kernel.jet_steps, (*arguments, 0), size, steps * in_python)
        while 0 <= k < steps:
            k = steps_of(*arguments, k)
        if k < 0:
            return None
    return np.moveaxis(terms, 0, 2)
