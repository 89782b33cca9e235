"""Call the kernels, and turn what they fill into an Estimate."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, TypeAlias

import numpy as np

from robustfilt._util import Array
from robustfilt._util._threads import free_cores
from robustfilt.errors import ModelError
from robustfilt.estimators.kernels._arrays import Belief, Data, Gate, Outputs, Scratch, StepModel
from robustfilt.estimators.kernels._filter import filter_batch
from robustfilt.estimators.kernels._lanes import Lanes, filter_lanes
from robustfilt.estimators.kernels._pieces import in_threads, spans
from robustfilt.estimators.kernels._primitives import Size
from robustfilt.estimators.kernels._stacks import contiguous, require_memory
from robustfilt.model.filter._estimate import Estimate
from ._route import choose_kernel

_Batch: TypeAlias = tuple[Data, Belief, Outputs, Gate | None]

NOT_REORGANIZED = -1
_UNROLLED = range(3, 7)  # numbers of states for which the covariance form is unrolled
_BUFFERED = 50_000  # numbers that may wait between the two passes, so that they stay in the cache
_LANE_BUFFER = 400  # numbers of one run that wait to be stored, so that memory is written in order
_HEAD = 16  # steps in which a large prior settles, before runs go side by side
_FEWEST_LANES, _LANES = 32, 136  # not a power of two, whose rows would collide in the cache
_MOST_SLOTS = 4  # side by side, each age costs an update
_WORTH_A_THREAD = 2e6  # multiplications, which take about a millisecond


@dataclass(frozen=True)
class OutputOptions:
    """What to keep of each step."""

    states: int
    """x is this many leading entries of the state."""
    readings: int
    """Innovations are kept for this many leading rows."""
    covariances: bool
    part: Literal["all", "main", "rest", "terms"] = "all"
    """Here "main" is the estimates, "rest" predictions and innovations, "terms" likelihood."""
    live: bool = False


def unrolled_size(n: int) -> Size:
    return (0,) * n if n in _UNROLLED else ()


def group_slots(slots: Array) -> Array:
    """One pattern of readings if every run has the same, so that they share their gains."""
    alike = len(slots) == 1 or ((slots[-1] == slots[0]).all() and (slots == slots[0]).all())
    return contiguous(slots[:1] if alike else slots, np.int16)


def _one_block(shapes: list[tuple[int, ...]]) -> list[Array]:
    """Arrays cut from one allocation. A large one gets huge pages, which are cheaper to touch."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    parts = np.split(np.empty(ends[-1]), ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def allocate_outputs(data: Data, wanted: OutputOptions, targets: int) -> Outputs:
    """Allocate what is wanted. `targets` is the size of z, or 0 where z is x or is not wanted."""
    (runs, steps, rows), n = data.y.shape, wanted.states
    main, rest = (wanted.part in ("all", part) for part in ("main", "rest"))
    groups = len(data.slots)
    p = wanted.readings if rest else 0
    P_size = n if main and wanted.covariances else 0
    S_size = p if wanted.covariances else 0
    shapes = {
        "x": (runs, steps, n),
        "z": (runs, steps, targets),
        "x_predicted": (runs, steps if rest else 0, n),
        "z_predicted": (runs, steps if rest else 0, targets),
        "innovation": (runs, steps, p),
        "P": (groups, steps, P_size, P_size),
        "z_variance": (
            groups,
            steps,
            targets if wanted.covariances and wanted.part != "rest" else 0,
        ),
        "S": (groups, steps, S_size, S_size),
        "terms": (runs, steps if wanted.part == "terms" else 0, rows, 2),
    }
    require_memory(
        sum(map(math.prod, shapes.values())),
        f"the estimates of {runs} runs of {steps} steps",
        "Pass covariances=False, or filter fewer at a time.",
    )
    return Outputs(*_one_block(list(shapes.values())))


def _allocate_lanes(model: StepModel, out: Outputs, count: int) -> Lanes:
    n, rows = model.F.shape[1], model.Y.shape[2]
    width = out.x.shape[2] + out.P.shape[2] ** 2 + 2 * out.z.shape[2]
    steps = max(_LANE_BUFFER // width, 1)
    P, AP = np.zeros((2, n, n, count))
    x, phi = np.zeros((2, n, count))
    y, slots = np.zeros((2, steps, rows, count))
    entry, totals = np.zeros((5, count)), np.zeros((6, count))
    return Lanes(P, AP, x, phi, entry, totals, y, slots, np.zeros((steps, width, count)))


def allocate_scratch(model: StepModel, steps: int, out: Outputs) -> Scratch:
    covariances = out.P.size or out.S.size or out.z_variance.size
    (_, n, width), rows = model.F.shape, model.Y.shape[2]
    block = np.empty((steps, rows, width)), np.empty((steps, rows)), np.empty(steps)
    stored = np.empty((steps if covariances else 0, 2, n, n))
    scratch = map(np.zeros, [(n, n), (n, n), (width, width), (n, width), width, width])
    return Scratch(*block, np.empty(steps, np.int64), stored, *scratch)


def _select_runs(
    data: Data, belief: Belief, out: Outputs, gate: Gate | None, runs: slice
) -> _Batch:
    """The arrays of some runs. Where all have the same gains, only the first runs store them."""
    alike = len(data.slots) < len(data.y)
    groups = slice(None) if alike else runs
    drive = data.drive[runs] if len(data.drive) > 1 else data.drive
    rings = [ring[groups] for ring in (belief.covariance, belief.pivot)]
    stored = {name: getattr(out, name)[groups] for name in ("P", "z_variance", "S")}
    if alike and runs.start:
        rings = [ring.copy() for ring in rings]
        stored = {name: np.empty((1, *[0] * (M.ndim - 1))) for name, M in stored.items()}
    if gate is not None:
        names = "rejected", "in_a_row", "lost_at", "widening"
        own = {name: getattr(gate, name)[runs] for name in names}
        gate = gate._replace(**own, mean=gate.mean.copy(), wide=gate.wide.copy())
    return (
        data._replace(y=data.y[runs], slots=data.slots[groups], drive=drive),
        Belief(belief.mean[runs], belief.loglik[runs], *rings),
        Outputs(*(array[runs] for array in out))._replace(**stored),
        gate,
    )


def _suits_lanes(model: StepModel, data: Data) -> bool:
    """Whether enough long runs have gains of their own, to filter them side by side."""
    groups, steps, _ = data.slots.shape
    return bool(groups >= _FEWEST_LANES and steps >= 4 * _HEAD and model.Y.shape[1] <= _MOST_SLOTS)


def _run_lanes(
    kernel: Any, model: StepModel, data: Data, belief: Belief, out: Outputs, unsafe: list[int]
) -> Iterator[None]:
    """Filter each run from step `_HEAD` on. Those that need the root form join `unsafe`."""
    (runs, steps, _), cost = data.y.shape, sum(_step_costs(model, model.F.shape[1]))
    for first in range(0, runs, _LANES):
        lanes = _allocate_lanes(model, out, count := min(_LANES, runs - first))
        for start, stop in spans(_HEAD, steps, count * cost):
            kernel(model, data, belief, out, lanes, first, _HEAD, start, stop)
            yield
        unsafe += (first + np.flatnonzero(lanes.totals[-1] == 0)).tolist()


def _step_costs(model: StepModel, used: int) -> tuple[float, float]:
    """The multiplications in one step's gains, and in one run's means, on `used` entries of v."""
    n, rows = model.F.shape[1], model.Y.shape[2]
    gains = 60 + used * used * (2 * n + 3 * rows + 4)
    return gains, 20 + used * (n + 3 * rows + model.Z.shape[1] + 4)


def _fill(
    model: StepModel, data: Data, belief: Belief, out: Outputs, gate: Gate | None, first: int,
    window: int, live: bool,
) -> None:  # fmt: skip
    """Fill `out`, choosing between Python and compiled code, lanes, and threads by the cost."""
    (runs, steps, _), (_, n, width) = data.y.shape, model.F.shape
    block = int(np.clip(_BUFFERED // model.F[0].size, 1, min(steps, 128))) if gate is None else 1
    size = unrolled_size(n) if model.uncorrelated else ()
    uncorrelated = True if model.uncorrelated else None  # Numba compiles no branch on None

    def arguments(data: Data, belief: Belief, out: Outputs, gate: Gate | None) -> tuple[Any, ...]:
        work = allocate_scratch(model, block if window < 0 else window + 1, out)
        return model, data, belief, out, work, size, uncorrelated, gate, window

    gains, means = _step_costs(model, n if model.uncorrelated and gate is None else width)
    cost = (steps - first) * (1 + max(window, 0) / 2) * (len(data.slots) * gains + runs * means)
    whole, no_angles = (data, belief, out, gate), data.angles is None
    sample = *arguments(*whole), first, steps
    kind = size, uncorrelated, gate is None, no_angles
    kernel, is_compiled = choose_kernel(filter_batch, sample, kind, cost, live)
    only_estimates = not out.x_predicted.size and not out.terms.size and gate is None
    lanes = None
    if only_estimates and uncorrelated and len(model.F) == 1 and _suits_lanes(model, data):
        sample = model, data, belief, out, _allocate_lanes(model, out, 2), 0, _HEAD, _HEAD, steps
        lanes, is_compiled = choose_kernel(filter_lanes, sample, no_angles, cost)

    def advance(arrays: _Batch, start: int, stop: int) -> Iterator[None]:
        """Pieces end where blocks do, so that the log-likelihood is summed in the same order."""
        gains, means = ((1 + max(window, 0)) * most for most in _step_costs(model, width))
        own, together = len(arrays[0].slots) > 1, block if window < 0 else 1
        some = spans(0, len(arrays[0].y), together * (means + gains if own else means))
        parts = [_select_runs(*arrays, slice(*two)) for two in some] if len(some) > 1 else [arrays]
        for part in parts:
            given, each = arguments(*part), len(part[0].slots) * gains + len(part[0].y) * means
            for piece in spans(start, stop, each, together):
                kernel(*given, *piece)
                yield

    def fill(arrays: _Batch) -> Iterator[None]:
        yield from advance(arrays, first, steps if lanes is None else _HEAD)
        if lanes is not None:
            unsafe: list[int] = []
            yield from _run_lanes(lanes, model, *arrays[:3], unsafe)
            for r in unsafe:
                yield from advance(_select_runs(*arrays, slice(r, r + 1)), _HEAD, steps)

    if len(shares := runs_by_thread(runs, cost if is_compiled else 0)) < 2:
        list(fill(whole))
    else:
        in_threads([fill(_select_runs(*whole, share)) for share in shares])


def runs_by_thread(runs: int, multiplications: float) -> list[slice]:
    """The runs that each thread takes."""
    threads = int(min(runs, multiplications / _WORTH_A_THREAD))
    threads = min(threads, free_cores()) if threads > 1 else 1
    return [slice(*two) for two in pairwise(np.linspace(0, runs, threads + 1).astype(int).tolist())]


def likelihood_terms(model: StepModel, data: Data, belief: Belief, with_z: bool) -> Outputs:
    """The `terms`, where an entry that does not count has the variance 0; and perhaps z."""
    targets = model.Z.shape[1] if with_z else 0
    out = allocate_outputs(data, OutputOptions(0, 0, with_z, "terms"), targets)
    out.terms.fill(0)
    _fill(model, data, belief, out, None, 0, NOT_REORGANIZED, False)
    return out._replace(z_variance=np.broadcast_to(out.z_variance, out.z.shape))


def run_kernel(
    model: StepModel,
    data: Data,
    belief: Belief,
    wanted: OutputOptions,
    first: int = 0,
    window: int = NOT_REORGANIZED,
    shown: int = 0,
    gate: Gate | None = None,
) -> Estimate:
    """Filter from step `first` on, and report from `shown` on. `belief` advances in place."""
    steps, n, targets = data.y.shape[1], wanted.states, model.Z.shape[1]
    z_is_x = targets == n and bool((np.eye(n, model.Z.shape[2]) == model.Z).all())
    out = allocate_outputs(data, wanted, 0 if z_is_x else targets)
    out.innovation.fill(np.nan)
    out.S.fill(np.nan if window < 0 else 0)
    _fill(model, data, belief, out, gate, first, window, wanted.live)
    end = steps % belief.mean.shape[1]
    if not all(np.isfinite(ring[:, end]).all() for ring in (belief.mean, belief.covariance)):
        raise ModelError(
            "the estimate or its covariance overflowed: the plant has an unstable mode that the "
            "readings do not pin down."
        )
    return estimate_of(out, wanted, belief.loglik[:, end].copy(), shown)


def estimate_of(out: Outputs, wanted: OutputOptions, loglik: Array, shown: int = 0) -> Estimate:
    """What the kernels filled, from step `shown` on. Where they have no z, it is x."""
    runs, z_is_x = len(out.x), not out.z.shape[2]
    fields = {"x": out.x, "z": out.x if z_is_x else out.z}
    shared = {}
    if wanted.part != "main":
        fields["x_predicted"], fields["innovation"] = out.x_predicted, out.innovation
        fields["z_predicted"] = out.x_predicted if z_is_x else out.z_predicted
        shared["innovation_covariance"] = out.S
    if wanted.part != "rest":
        shared["P"] = out.P
        shared["z_variance"] = np.einsum("rkii->rki", out.P) if z_is_x else out.z_variance
    if wanted.covariances:
        for name, M in shared.items():
            fields[name] = M if len(M) == runs else np.broadcast_to(M, (runs, *M.shape[1:]))
    fields = {name: value[:, shown:] for name, value in fields.items()}
    return Estimate(**fields, loglik=loglik)
