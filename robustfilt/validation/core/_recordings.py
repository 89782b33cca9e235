"""The data that `validate` is given, as a list of single recordings."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from robustfilt._util import Array, as_list, check, count
from robustfilt._util._seeds import Seed, streams
from robustfilt.errors import ModelError
from robustfilt.estimators.fitting._recordings import is_several, one_for_each
from robustfilt.model._ages import LOST
from robustfilt.model._paths import read_paths
from robustfilt.model._range import Range
from robustfilt.model.filter import _series as signals
from robustfilt.model.network._channel import Channel, rows_of

Rows = Sequence[Sequence[int]]


@dataclass(frozen=True, eq=False)
class Recording:
    """y is as it reaches the filters. Time is the first axis of every signal."""

    y: Array
    ages: Array | None
    """(steps, channels), with NaN where none was written."""
    rows: Rows | None
    """The rows of y on each of those channels. None means that they are the filter's own."""
    u: Array | None
    z: Array | None
    x0: Any
    times: Any
    parameters: Mapping[str, Array]

    def within(self, ranges: Mapping[str, Range]) -> "Recording":
        """With just these parameters, each clamped to its range."""
        clamped = {name: self.parameters[name].clip(*ends) for name, ends in ranges.items()}
        return replace(self, parameters=clamped)

    def told(self, names: Collection[str]) -> dict[str, Array] | None:
        """``parameters=`` for a filter that measures these."""
        return {name: self.parameters[name] for name in names} or None

    def ages_for(self, rows: Rows | None) -> Array | None:
        """The ages on channels that carry these rows, which need not be laid out as ours are."""
        if self.ages is None or self.rows is None or rows is None:
            return self.ages
        by_row = np.zeros(self.y.shape)
        for own, ages in zip(self.rows, self.ages.T, strict=True):
            by_row[:, list(own)] = ages[:, None]
        by_row[np.isnan(self.y)] = LOST
        found = np.column_stack([by_row[:, list(own)].max(axis=1) for own in rows])
        for own, ages in zip(map(list, rows), found.T, strict=True):
            if ((by_row[:, own] != ages[:, None]) & (by_row[:, own] != LOST)).any():
                raise ModelError(
                    f"the filter takes rows {own} of y as one packet, but through= gives them "
                    "different ages. Use channels with the same rows for both."
                )
        return found


@contextmanager
def prefixed(prefix: str) -> Iterator[None]:
    """Put this text in front of an error."""
    try:
        yield
    except ModelError as error:
        if not prefix:
            raise
        raise ModelError(f"{prefix}{error}") from None


def _channels(through: Any, outputs: int) -> list[Channel]:
    channels = [] if through is None else as_list(through)
    carried: list[int] = []
    for one in channels:
        if not isinstance(one, Channel):
            advice = " Choose one member, with family.at(name=value)." if hasattr(one, "at") else ""
            raise ModelError(
                "through must be an rf.Channel or a list of them, as in "
                f"rf.Channel.packets(loss=0.2), but it is a {type(one).__name__}.{advice}"
            )
        carried += rows_of(one, outputs)
    if len(set(carried)) < len(carried):
        raise ModelError(
            "two channels of through carry the same row of y. Give each its own rows=[...]."
        )
    return channels


def _truth(z: Any, targets: int, runs: int, steps: int) -> Array:
    truth = signals.series("z", z, targets, missing=True)
    if truth.shape[-2] != steps or (truth.ndim == 3 and len(truth) != runs):
        wanted = (steps, targets) if runs == 1 else (runs, steps, targets)
        raise ModelError(
            f"z has shape {truth.shape}, but y needs {wanted}. Give z a row for each step, with "
            "NaN where there is no truth."
        )
    return np.broadcast_to(truth, (runs, steps, targets))


def _ages(ages: Any, runs: int, steps: int, is_batch: bool) -> Array:
    """(runs, steps, channels). Each filter checks the values."""
    array = check.real_array("ages", ages, missing=True)
    if array.shape == (steps,) or (is_batch and array.shape == (runs, steps)):
        array = array[..., None]
    if array.shape[:-1] not in ((steps,), (runs, steps)):
        raise ModelError(
            f"ages has shape {array.shape}, but y has {count(steps, 'step')}. Give an age for each "
            "step, with a last axis for several channels."
        )
    return np.broadcast_to(array, (runs, steps, array.shape[-1]))


def _starts(x0: Any, number: int) -> list[Any]:
    """One x0 for each recording. A flat one serves them all."""
    try:
        is_listed = len(x0) > 0 and all(one is None or np.ndim(one) for one in x0)
    except (TypeError, ValueError):
        is_listed = False
    if is_listed and len(x0) == number:
        return list(x0)
    if is_listed and number > 1 and any(np.size(one) > 1 for one in x0):
        raise ModelError(
            f"x0 lists {count(len(x0), 'start')}, but y is {count(number, 'recording')}. Give one "
            "for each, or one flat x0 for all."
        )
    return [x0] * number


class Wanted(NamedTuple):
    """The sizes of y, u and z; the parameters that some filter needs; and any others it can use."""

    sizes: tuple[int, int, int]
    measured: Sequence[str]
    optional: Sequence[str]


def _paths(given: Any, wanted: Wanted, runs: int, steps: int) -> dict[str, Array]:
    """Each parameter as (runs, steps)."""
    is_named = isinstance(given, Mapping) or hasattr(given, "columns")
    names = [*wanted.measured, *(name for name in wanted.optional if is_named and name in given)]
    paths = np.broadcast_to(read_paths(given, names, runs, steps), (runs, steps, len(names)))
    return {name: paths[..., i] for i, name in enumerate(names)}


def _parameters_of_each(given: Any, y: Any) -> list[Any]:
    """From a list with a mapping for each recording, or from a mapping of names to lists."""
    if isinstance(given, Mapping):
        lists = {
            name: [value] * len(y) if np.isscalar(value) else _listed(name, value, y)
            for name, value in given.items()
        }
        return [{name: each[i] for name, each in lists.items()} for i in range(len(y))]
    if isinstance(given, list | tuple) and len(given) != len(y):
        raise ModelError(
            f"y is {count(len(y), 'recording')}, but parameters lists {len(given)}. Give a mapping "
            "of names to values for each."
        )
    return one_for_each("parameters", given, y)


def _listed(name: str, value: Any, y: Any) -> list[Any]:
    if isinstance(value, list | tuple) and len(value) == len(y):
        return list(value)
    return one_for_each(f"parameters[{name!r}]", value, y)


def _split(
    wanted: Wanted, channels: list[Channel], seed: Seed, y: Any, given: dict[str, Any]
) -> Iterator[Recording]:
    """The runs of one recording, or of one batch."""
    outputs, inputs, targets = wanted.sizes
    readings = signals.recording("y", y, outputs, missing=True)
    if not readings.size:
        raise ModelError(f"y has shape {readings.shape}, so there is nothing to filter.")
    batch = readings.reshape(-1, *readings.shape[-2:])
    runs, steps, _ = batch.shape
    ages, u, z, times = (given[name] for name in ("ages", "u", "z", "times"))
    rows, drawn = [rows_of(one, outputs) for one in channels] or None, []
    for channel in channels:
        batch, own = channel.apply(batch, seed=seed)
        drawn.append(own)
    if drawn:
        ages = np.stack(drawn, axis=-1)
    elif ages is not None:
        ages = _ages(ages, runs, steps, readings.ndim == 3)
    u = None if u is None else signals.known_input(u, inputs, runs, steps)
    z = None if z is None else _truth(z, targets, runs, steps)
    own_times = readings.ndim == 3 and np.ndim(times) == 2 and len(times) == runs
    paths = _paths(given["parameters"], wanted, runs, steps)
    for r, x0 in enumerate(_starts(given["x0"], runs)):
        ages_r, u_r, z_r = (None if one is None else one[r] for one in (ages, u, z))
        times_r, parameters = times[r] if own_times else times, {n: p[r] for n, p in paths.items()}
        yield Recording(batch[r], ages_r, rows, u_r, z_r, x0, times_r, parameters)


def read_recordings(
    wanted: Wanted, y: Any, through: Any, seed: Seed, **given: Any
) -> list[Recording]:
    """`given` has ages, u, z, times, x0 and parameters."""
    outputs = wanted.sizes[0]
    channels = _channels(through, outputs)
    if channels and given["ages"] is not None:
        raise ModelError(
            "ages and through are both given. A recording with ages has crossed its network "
            "already, so leave out through; or else leave out ages."
        )
    if not is_several(y, outputs):
        return list(_split(wanted, channels, seed, y, given))
    lists = {name: one_for_each(name, given[name], y) for name in ("ages", "u", "z", "times")}
    lists["parameters"] = _parameters_of_each(given["parameters"], y)
    lists["x0"] = _starts(given["x0"], len(y))
    found: list[Recording] = []
    for i, own_seed in enumerate([seed, *streams(seed, len(y) - 1)]):
        with prefixed(f"recording {i}: "):
            own = {name: each[i] for name, each in lists.items()}
            found += _split(wanted, channels, own_seed, y[i], own)
    for name in wanted.optional:
        if len({name in one.parameters for one in found}) > 1:
            raise ModelError(
                f"parameters has {name} for only some recordings. Give it for all, or none."
            )
    return found
