"""The recordings that `fit` is given, checked, each with its own start and truth."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from robustfilt._util import Array, count
from robustfilt.errors import ModelError
from robustfilt.estimators._extended import Kalman
from robustfilt.estimators.core._base import Recording
from robustfilt.model._ages import LOST
from robustfilt.model.filter import _series as signals
from robustfilt.model.network._network import Network
from robustfilt.model.nonlinear._plant import NonlinearPlant
from robustfilt.model.plant._plant import Plant


class Experiment(NamedTuple):
    """One recording, or a batch of them that start alike."""

    data: Recording
    x0: Any
    """Its own start, or None for the one that all share."""
    z: Array | None
    """The truth, (runs, steps, targets), with NaN where there is none."""
    was_sent: bool
    """Whether y came whole, and was put through the channel here."""

    def runs(self, chosen: slice, steps: int | None = None) -> "Experiment":
        """Some of its runs, up to a step."""

        def part(signal: Any, length: int | None = steps) -> Any:
            return (
                None
                if signal is None
                else signal[chosen if len(signal) > 1 else slice(None), :length]
            )

        y, slots, u = map(part, self.data[:3])
        gaps = part(self.data.gaps, steps and steps - 1)
        data = self.data._replace(y=y, slots=slots, u=u, gaps=gaps, paths=part(self.data.paths))
        return self._replace(data=data, z=part(self.z))


def is_several(y: Any, outputs: int) -> bool:
    """Whether y is a list of recordings, and not one recording as a list of its steps."""
    if not isinstance(y, list | tuple) or not y:
        return False
    try:
        shapes = [np.shape(one) for one in y[:2]]
    except ValueError:  # a row of None makes a recording ragged, but never one step
        return True
    return all(len(shape) and math.prod(shape) > outputs for shape in shapes)


def one_for_each(name: str, value: Any, y: Any) -> list[Any]:
    """One for each recording. One that is not a list of as many serves them all."""
    listed = isinstance(value, list | tuple) and len(value) == len(y)
    if listed and all(one is None or hasattr(one, "__len__") for one in value):
        return list(value)
    if value is not None and len({len(one) for one in y}) > 1:
        raise ModelError(f"y is {count(len(y), 'recording')}, so {name} must be a list of as many.")
    return [value] * len(y)


def _parameters_for_each(given: Any, y: Any) -> list[Any]:
    """From a list of mappings, or from one mapping in which a list has an entry for each."""
    if not isinstance(given, Mapping):
        return one_for_each("parameters", given, y)

    def entry(value: Any, i: int) -> Any:
        return value[i] if isinstance(value, list | tuple) and len(value) == len(y) else value

    return [{name: entry(value, i) for name, value in given.items()} for i in range(len(y))]


def _has_come_whole(y: Array, network: Network) -> bool:
    """Whether y is what the sensors read, and not what the network left of that."""
    verdicts = []
    for link in network.links:
        missing = np.isnan(y[..., link.rows]).all(axis=-1).mean()
        if len(set(link.ages) - {LOST}) > 1:
            verdicts.append(True)  # what it delivered would have come with its ages
        elif loss := link.channel.probabilities[LOST]:
            verdicts.append(missing < loss / 2)
    return bool(verdicts) and all(verdicts)


def _experiment(
    kalman: Kalman, y: Any, ages: Any, u: Any, z: Any, times: Any, parameters: Any
) -> Experiment:
    plant, network, was_sent = kalman._first, kalman._network, False
    if z is not None and ages is None:
        whole = signals.recording("y", y, plant.n_outputs, missing=True)
        if was_sent := whole.size > 0 and _has_come_whole(whole, network):
            y, drawn = whole, []
            for link in network.links:
                y, own = link.channel.apply(y, seed=0)
                drawn.append(own)
            ages = np.stack(drawn, axis=-1)
    data = kalman._recording(y, ages, u, times, parameters=parameters)
    if z is not None:
        z = signals.series("z", z, plant.n_targets, missing=True)
        if (z := z if z.ndim == 3 else z[None]).shape[:2] != data.y.shape[:2]:
            raise ModelError(
                f"z has {count(len(z), 'run')} of {count(z.shape[1], 'step')}, but y has "
                f"{len(data.y)} of {data.y.shape[1]}. Give z a row for every step, with NaN where "
                "the truth is not known."
            )
    return Experiment(data, None, z, was_sent)


def starts_of(x0: Any, y: Any, plant: Plant | NonlinearPlant) -> list[Any] | None:
    """Each recording's start, if there are several and x0 is a list of those, not one vector."""
    is_batch = isinstance(y, np.ndarray) and y.ndim == 3 and y.shape[1:] != (plant.n_outputs, 1)
    if not (is_batch or is_several(y, plant.n_outputs)) or not np.iterable(x0):
        return None
    entries = list(x0 if isinstance(x0, list | tuple) else np.asarray(x0))
    is_history = len(entries) != len(y) and not any(map(np.ndim, entries))
    each_is_a_state = all(np.size(one) % plant.n_states == 0 for one in entries)
    return entries if len(entries) > 1 and each_is_a_state and not is_history else None


def read_experiments(
    kalman: Kalman, starts: list[Any] | None, y: Any, parameters: Any = None, **others: Any
) -> list[Experiment]:
    """`others` are ages, u, z and times. With no `starts`, each has the filter's own x0."""
    if not is_several(y, kalman._first.n_outputs):
        found = [_experiment(kalman, y, parameters=parameters, **others)]
        if starts is not None:
            found = [found[0].runs(slice(r, r + 1)) for r in range(len(found[0].data.y))]
    else:
        found, lists = [], {name: one_for_each(name, value, y) for name, value in others.items()}
        lists["parameters"] = _parameters_for_each(parameters, y)
        for i, one in enumerate(y):
            try:
                found.append(_experiment(kalman, one, **{k: v[i] for k, v in lists.items()}))
            except ModelError as error:
                raise ModelError(f"recording {i}: {error}") from None
    if starts is None:
        return found
    if len(starts) != len(found):
        raise ModelError(
            f"x0 has {len(starts)} starts, but y is {count(len(found), 'recording')}. Give one "
            "start for all, or one for each."
        )
    return [one._replace(x0=x0) for one, x0 in zip(found, starts, strict=True)]
