"""Whether the recorded parameters keep to the ranges and the rates that a filter was made for."""

from collections.abc import Sequence

import numpy as np

from robustfilt._util import Array, count, rounded_up
from robustfilt.estimators.core._base import Estimator
from robustfilt.model._paths import allowed_step, range_slack
from robustfilt.model._range import Range
from robustfilt.validation.core._recordings import Recording
from robustfilt.validation.core._subject import Subject


def _worst(each: Sequence[Array], first: int) -> str:
    """Where the largest entry is. Each recording's entries start at step `first`."""
    i = int(np.argmax([one.max(initial=-np.inf) for one in each]))
    return f"step {first + each[i].argmax()}" + (f" of recording {i}" if len(each) > 1 else "")


def _outward(value: float, sign: int) -> float:
    """To three digits or so, and no less, or with a sign of −1 no more."""
    unit = 10.0 ** (np.floor(np.log10(abs(value) or 1)) - 2)
    return float(sign * np.ceil(sign * value / unit) * unit)


def _of_range(name: str, stated: Range, paths: Sequence[Array], skip: int) -> str | None:
    beyond = [np.maximum(stated.low - path, path - stated.high) for path in paths]
    if not (steps := int(np.sum(np.concatenate(beyond) > range_slack(stated)))):
        return None
    values = np.concatenate(paths)
    low = _outward(values.min(), -1) if values.min() < stated.low else stated.low
    high = _outward(values.max(), 1) if values.max() > stated.high else stated.high
    wider = Range(low, high, rate=stated.rate, measured=stated.measured)
    return (
        f"{name} leaves its range [{stated.low:g}, {stated.high:g}] at {count(steps, 'step')}, and "
        f"is farthest out at {_worst(beyond, skip)}. It runs from {values.min():.4g} to "
        f"{values.max():.4g}. Check its unit; then give it as "
        f"rf.{repr(wider).replace('=inf', '=np.inf')}, or leave out that part of the recording."
    )


def _of_rate(
    name: str, stated: Range, paths: Sequence[Array], skip: int, dt: float | None
) -> str | None:
    changes = [np.abs(np.diff(np.clip(path, stated.low, stated.high))) for path in paths]
    pooled = np.concatenate(changes)
    if not (steps := int(np.sum(pooled > allowed_step(stated, dt)))):
        return None
    fastest = rounded_up(pooled.max() / (dt or 1), 3)
    return (
        f"{name} changes faster than its rate of {stated.rate:g} at {count(steps, 'step')}, and "
        f"fastest into {_worst(changes, skip + 1)}, so the bound does not cover this recording. "
        f"Smooth a noisy signal, or design with rate={fastest}."
    )


def parameter_findings(subject: Subject, recordings: Sequence[Recording], skip: int) -> list[str]:
    """A Kalman filter is right at any rate."""
    found = []
    for name, stated in subject.followed(recordings).items():
        paths = [one.parameters[name][skip:] for one in recordings]
        found.append(_of_range(name, stated, paths, skip))
        if not isinstance(subject.runner, Estimator):
            found.append(_of_rate(name, stated, paths, skip, subject.signals.dt))
    return [text for text in found if text]
