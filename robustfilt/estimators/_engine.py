"""Call the kernels, and turn what they fill into an Estimate."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from robustfilt.errors import ModelError
from robustfilt.estimators._arrays import (
    Belief,
    Data,
    Outputs,
    Steps,
    make_work,
    packed,
    require_room,
)
from robustfilt.model._checks import Array
from robustfilt.model._estimate import Estimate

NOT_REORGANIZED = -1
_UNROLLED = range(3, 7)  # with plain noise, each of these numbers of states gets its own kernels
_STRETCH = 50_000  # numbers that may wait between the two passes, so that they stay in the cache


@dataclass(frozen=True)
class Wanted:
    """What to keep of each step."""

    states: int
    """x is this many leading entries of the state."""
    readings: int
    """Innovations are kept for this many leading rows."""
    covariances: bool


def grouped(slots: Array) -> Array:
    """One pattern of readings if every run has the same, so that they share their gains."""
    alike = len(slots) == 1 or ((slots[-1] == slots[0]).all() and (slots == slots[0]).all())
    return packed(slots[:1] if alike else slots, np.int16)


def _one_block(shapes: list[tuple[int, ...]]) -> list[Array]:
    """Arrays cut from one allocation. A large one gets huge pages, which are cheaper to touch."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    parts = np.split(np.empty(ends[-1]), ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def run_kernel(
    model: Steps,
    data: Data,
    belief: Belief,
    wanted: Wanted,
    first: int = 0,
    window: int = NOT_REORGANIZED,
    shown: int = 0,
) -> Estimate:
    """Filter from step `first` on, and report from `shown` on. `belief` advances in place."""
    from robustfilt.estimators._kernels import filter_batch

    (runs, steps, _), groups, n, p = data.y.shape, len(data.slots), wanted.states, wanted.readings
    targets = model.Z.shape[1]
    z_is_x = targets == n and bool((np.eye(n, model.Z.shape[2]) == model.Z).all())
    kept = groups * wanted.covariances
    require_room(
        steps * (runs * (2 * n + 2 * targets + p) + kept * (n * n + p * p)),
        f"the estimates of {runs} runs of {steps} steps",
        "Pass covariances=False, or filter fewer at a time.",
    )
    own = targets * (not z_is_x)
    shapes = [(runs, steps, width) for width in (n, own, n, own, p)]
    out = Outputs(
        *_one_block([*shapes, (kept, steps, n, n), (kept, steps, own), (kept, steps, p, p)])
    )
    out.innovation.fill(np.nan)
    out.S.fill(np.nan if window < 0 else 0)
    x, x_predicted = out.x, out.x_predicted
    stretch = int(np.clip(_STRETCH // model.F[0].size, 1, min(steps, 128)))
    work = make_work(model, stretch if window < 0 else window + 1, wanted.covariances)
    size = (0,) * model.F.shape[1] if model.plain and model.F.shape[1] in _UNROLLED else ()
    filter_batch(model, data, belief, out, work, size, model.plain or None, first, window)
    end = steps % belief.mean.shape[1]
    if not (
        np.isfinite(belief.mean[:, end]).all() and np.isfinite(belief.covariance[:, end]).all()
    ):
        raise ModelError(
            "the estimate or its covariance overflowed: the plant has an unstable mode that the "
            "readings do not pin down."
        )
    fields = {
        "x": x,
        "z": x if z_is_x else out.z,
        "x_predicted": x_predicted,
        "z_predicted": x_predicted if z_is_x else out.z_predicted,
        "innovation": out.innovation,
    }
    if wanted.covariances:
        shared = {
            "P": out.P,
            "z_variance": np.einsum("rkii->rki", out.P) if z_is_x else out.z_variance,
            "innovation_covariance": out.S,
        }
        for name, value in shared.items():
            fields[name] = (
                value if groups == runs else np.broadcast_to(value, (runs, *value.shape[1:]))
            )
    return Estimate(
        **{k: v[:, shown:] for k, v in fields.items()}, loglik=belief.loglik[:, end].copy()
    )
