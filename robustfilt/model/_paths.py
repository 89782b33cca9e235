"""The argument ``parameters=``: the values that some parameters take, step by step."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from robustfilt._util import Array, check, count, warn
from robustfilt.errors import ModelError
from ._range import Range, largest_step

_ROUND_OFF = 1e-9  # of a range, or of a step, by which it may be passed without a word


def _one_path(name: str, value: Any, runs: int, steps: int) -> Array:
    path = check.real_array(f"parameters[{name!r}]", value, missing=True)
    if np.isnan(path).any():
        raise ModelError(
            f"parameters[{name!r}] has a missing value, but a parameter needs one at every step. "
            "Hold the last value, or interpolate."
        )
    if path.shape in ((steps, 1), (runs, steps, 1)):
        path = path[..., 0]
    if path.shape not in ((), (steps,), (1, steps), (runs, steps)):
        batch = f", or ({runs}, {steps}) for each run" if runs > 1 else ""
        raise ModelError(
            f"parameters[{name!r}] has the shape {path.shape}. Give one number, or one for each "
            f"of {count(steps, 'step')}{batch}."
        )
    return np.broadcast_to(path, (len(path) if path.ndim == 2 else 1, steps))


def read_paths(given: Any, names: Collection[str], runs: int, steps: int) -> Array:
    """The values of exactly these parameters, in their order, as (1 or runs, steps, names)."""
    if given is None:
        given = {}
    elif hasattr(given, "columns"):  # a pandas frame
        given = {name: given[name] for name in given.columns}
    example = ", ".join(f"{name!r}: values" for name in names)
    if not isinstance(given, Mapping):
        raise ModelError(f"parameters must map names to values, as in {{{example}}}.")
    if unknown := [name for name in given if name not in names]:
        wanted = f"it takes only {', '.join(names)}" if names else "none is measured"
        raise ModelError(
            f"parameters has {unknown[0]!r}, but {wanted}. A filter is told a parameter whose "
            "range is rf.Range(low, high, measured=True)."
        )
    if missing := [name for name in names if name not in given]:
        raise ModelError(
            f"{missing[0]} is measured, so its value is needed at every step. Pass "
            f"parameters={{{example}}}."
        )
    paths = [_one_path(name, given[name], runs, steps) for name in names]
    return np.stack(np.broadcast_arrays(*paths), axis=-1) if paths else np.zeros((1, steps, 0))


def range_slack(one: Range) -> float:
    """How far a value may be outside its range, and still count as round-off."""
    return _ROUND_OFF * (one.high - one.low)


def allowed_step(one: Range, dt: float | None) -> float:
    """The largest change in one step that is not reported: the rate's, and round-off."""
    return largest_step(one, dt) * (1 + _ROUND_OFF) + 1e-14 * max(map(abs, one))


def describe_values(names: Iterable[str], values: Iterable[float]) -> str:
    """One value of each parameter, in words."""
    return ", ".join(f"{name} = {value + 0:g}" for name, value in zip(names, values, strict=True))


def read_point(given: Mapping[str, Any], ranges: Mapping[str, Range]) -> Array:
    """The arguments of ``at``: one value of each parameter, inside its range."""
    example = ", ".join(f"{name}={one.low / 2 + one.high / 2:g}" for name, one in ranges.items())
    if given.keys() != ranges.keys():
        raise ModelError(
            f"at takes {' and '.join(ranges)}, as in at({example}), but it was given "
            f"{' and '.join(given) or 'nothing'}."
        )
    point = []
    for name, one in ranges.items():
        value = check.vector(name, given[name], (1, "a parameter is one number"))[0]
        if not one.low - range_slack(one) <= value <= one.high + range_slack(one):
            raise ModelError(f"{name} is {value:g}, outside its range [{one.low:g}, {one.high:g}].")
        point.append(min(max(value, one.low), one.high))
    return np.array(point)


def clamped(paths: Array, ranges: Mapping[str, Range], first: int | None = 0) -> Array:
    """The paths inside their ranges, with a warning for each that left its own.

    `first` is the number of their first step. With None, as for a live filter, the warning's words
    are the same at every step, so Python shows it once.
    """
    for i, (name, one) in enumerate(ranges.items()):
        beyond = np.maximum(one.low - paths[..., i], paths[..., i] - one.high)
        if (outside := beyond > range_slack(one)).any():
            often = worst = ""
            if first is not None:
                run, step = np.unravel_index(beyond.argmax(), beyond.shape)
                often = f" at {count(int(outside.sum()), 'step')}"
                worst = f" It is {paths[run, step, i]:g} at step {first + step}."
            warn(
                f"{name} is outside its range [{one.low:g}, {one.high:g}]{often}, and is clamped "
                f"to it.{worst} Widen the range."
            )
    low, high = (
        np.array([getattr(one, end) for one in ranges.values()]) for end in ("low", "high")
    )
    return np.asarray(np.clip(paths, low, high))


def passed_rates(
    paths: Array, ranges: Mapping[str, Range], dt: float | None, first: int | None = 0
) -> list[str]:
    """A sentence for each parameter that changes faster than its rate. `first` is as above."""
    found = []
    for i, (name, one) in enumerate(ranges.items()):
        changes = np.abs(np.diff(paths[..., i], axis=1))
        if (faster := changes > allowed_step(one, dt)).any():
            where = ""
            if first is not None:
                step = first + 1 + np.unravel_index(changes.argmax(), changes.shape)[1]
                where = (
                    f" at {count(int(faster.sum()), 'step')}, and at "
                    f"{changes.max() / (dt or 1):.3g} into step {step}"
                )
            found.append(
                f"{name} changes faster than its rate of {one.rate:g}{where}, so the bound does "
                "not cover this run. Smooth a noisy signal, or design for a higher rate."
            )
    return found
