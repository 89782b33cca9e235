"""Hand a nonlinear plant to the kernels, and say why one of them stopped."""

from functools import lru_cache

import numpy as np

from robustfilt._util import Array, count, warn
from robustfilt.errors import ModelError
from robustfilt.estimators.kernels._arrays import Code, Flow
from robustfilt.estimators.kernels._flow import MATRICES, TRIES, VECTORS, simulate_steps
from robustfilt.estimators.kernels._pieces import steps_at_once
from robustfilt.estimators.kernels._stacks import contiguous
from robustfilt.model.nonlinear._plant import NonlinearPlant
from robustfilt.model.nonlinear._program import Program
from robustfilt.model.nonlinear._tracing import Traced, describe
from ._route import choose_kernel

_LONGEST_CHAIN = 8  # past it, one state's effect on another within a substep is negligible


def code_of(traced: Traced) -> Code:
    return Code(traced.code.address, traced.constants)


@lru_cache(maxsize=256)
def reach_of(differentiated: Program, n: int) -> int:
    """The `reach` of a `Flow`, from the entries of the Jacobian that are not always zero."""
    entries = (differentiated.instructions[place] for place in differentiated.outputs[n:])
    links = np.reshape([entry != ("number", 0) for entry in entries], (n, n))
    linked, reach = links | np.eye(n, dtype=bool), 1
    while reach < _LONGEST_CHAIN and ((further := linked | linked @ links) != linked).any():
        linked, reach = further, reach + 1
    return reach


def flow_of(plant: NonlinearPlant) -> Flow:
    n, traced = plant.n_states, plant._dynamics
    return Flow(
        dynamics=code_of(traced),
        W=plant.Bw @ plant.Bw.T,
        period=(plant.dt or 0.0) if plant.continuous else 0.0,
        reach=reach_of(traced.differentiated, n),
        vectors=np.zeros((VECTORS, n)),
        matrices=np.tile(np.eye(n), (MATRICES, 1, 1)),
        spans=np.zeros(2 * TRIES, np.int64),
        counts=np.zeros(2, np.int64),
    )


def substep_costs(plant: NonlinearPlant) -> tuple[float, float]:
    """The multiplications in a substep; and as many as Python's own loops do in its time."""
    n, operations = plant.n_states, len(plant._dynamics.differentiated.instructions)
    if not plant.continuous:
        return operations + n * n, 30 + n * n
    return 2 * operations + 25 * n**3, 500 + 20 * n * n


def warn_if_rough(steps: int) -> None:
    if steps:
        warn(
            f"in {count(steps, 'step')}, the dynamics changed too fast to be integrated to within "
            "their noise. Round off any jump in them, as with np.tanh(v / small) for np.sign(v), "
            "or use a shorter dt."
        )


def simulated_states(plant: NonlinearPlant, start: Array, u: Array, w: Array) -> Array:
    """x from x[0] on, for each run. w is without the sensors' noises."""
    flow, (runs, steps, _) = flow_of(plant), w.shape
    x = np.zeros((runs, steps, plant.n_states))
    x[:, 0], w = start, contiguous(w if plant.continuous else w @ plant.Bw.T)
    compiled, in_python = substep_costs(plant)
    budget = steps_at_once(compiled)
    sample = flow, x[0], contiguous(u[0]), w[0], budget, 0
    kernel, _ = choose_kernel(simulate_steps, sample, None, runs * steps * in_python)
    for r in range(runs):
        k, inputs = 0, contiguous(u[r])
        while 0 <= k < steps - 1:
            k = kernel(flow, x[r], inputs, w[r], budget, k)
        if k < 0:
            raise ModelError(
                f"the state is not finite at step {-k}: from {describe(x[r, -k - 1], u[r, -k - 1])}"
                ", the plant escapes or leaves the domain of its dynamics. Check x0 and u, which "
                "are zero by default, and hold an argument in its range with np.maximum or np.clip."
            )
    warn_if_rough(int(flow.counts[1]))
    return x
