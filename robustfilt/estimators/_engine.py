"""Call the kernels, and turn what they fill into an Estimate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from robustfilt.errors import ModelError
from robustfilt.estimators._arrays import Belief, Data, Outputs, Steps, packed, require_room
from robustfilt.model._checks import Array
from robustfilt.model._estimate import Estimate

NOT_REORGANIZED = -1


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
    x, x_predicted = np.empty((runs, steps, n)), np.empty((runs, steps, n))
    out = Outputs(
        x=x,
        z=np.empty((runs, steps, targets * (not z_is_x))),
        x_predicted=x_predicted,
        z_predicted=np.empty((runs, steps, targets * (not z_is_x))),
        innovation=np.full((runs, steps, p), np.nan),
        P=np.empty((kept, steps, n, n)),
        z_variance=np.empty((kept, steps, targets * (not z_is_x))),
        S=np.zeros((kept, steps, p, p)),
    )
    filter_batch(model, data, belief, out, first, window)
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
        missing = np.isnan(out.innovation[:groups])
        out.S[missing] = out.S.swapaxes(2, 3)[missing] = np.nan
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
