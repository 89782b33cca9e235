"""A little more noise, in the readings and in the model alike, for sensors that lack their own.

If some combination of the sensors has no noise, its innovation may be round-off, and the likelihood
a needle at the true plant. A plant with the added noise explains the readings with the added noise
exactly when the given one explains the given ones, so every test stays right.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from robustfilt._util import Array
from robustfilt.model.plant._equations import sampled_from
from robustfilt.model.plant._extension import extended_plant, with_more_states
from robustfilt.model.plant._plant import Plant, TimeVaryingPlant
from ._recordings import Recording

_FRACTION = 0.1  # of a sensor's noise, or if it has none, of its change between readings
_SINGULAR = 1e-3
_SEED = 0x5EED  # so that it is no stream from which a user has simulated


def dither_sizes(plant: Plant, recordings: Sequence[Recording]) -> Array | None:
    """A standard deviation for each sensor, or None if their noises are independent enough."""
    sizes = np.linalg.norm(plant.Dw, axis=1)
    if sizes.all() and np.linalg.matrix_rank(plant.Dw / sizes[:, None], _SINGULAR) == len(sizes):
        return None
    for row in np.flatnonzero(sizes == 0):
        changes = np.concatenate(
            [np.diff(one.y[~np.isnan(one.y[:, row]), row]) for one in recordings]
        )
        sizes[row] = np.median(np.abs(changes)) if len(changes) else 0
    return np.asarray(_FRACTION * sizes)


def dithered_recordings(recordings: Sequence[Recording], sizes: Array) -> list[Recording]:
    rng = np.random.default_rng(_SEED)
    return [replace(one, y=one.y + sizes * rng.standard_normal(one.y.shape)) for one in recordings]


def dithered_plant(plant: Any, sizes: Array) -> Any:
    if isinstance(plant, TimeVaryingPlant):
        return TimeVaryingPlant(lambda k: dithered_plant(plant.at(k), sizes))
    terms = with_more_states(plant, states=0, noises=len(sizes))
    terms["Dw", None][:, -len(sizes) :] = np.diag(sizes)
    return sampled_from(extended_plant(plant, terms), plant._continuous)
