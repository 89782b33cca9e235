"""A scheduled bound as a function of the measured parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from robustfilt._util import Array, check
from robustfilt.design.core._proof import Proof
from robustfilt.design.scheduled.certificate._record import supply_of
from robustfilt.design.scheduled.system._box import MovingBox
from robustfilt.errors import ModelError
from robustfilt.model._paths import range_slack
from robustfilt.model._range import Range
from robustfilt.model.polynomial import _chebyshev as chebyshev


def bound_at(proof: Proof, values: Array) -> Array:
    """√g, where the last axis of `values` has the measured parameters."""
    box, rows = MovingBox(proof.task), values.reshape(-1, values.shape[-1])
    s = np.zeros((len(rows), box.dimension))
    for i in range(box.n_measured):
        s[:, i] = box.scales[i].coordinate(rows[:, i])
    series = supply_of(proof.values, box, proof.task.measure)
    g = chebyshev.at_points(series, s) if len(s) else np.zeros(0)
    assert proof.verdict.bound is not None
    return np.asarray(np.minimum(np.sqrt(g), proof.verdict.bound).reshape(values.shape[:-1]))


def read_values(given: Mapping[str, Any], ranges: Mapping[str, Range]) -> Array:
    """The arguments of ``gamma_at``, with the parameters on a last axis."""
    if given.keys() != ranges.keys():
        wanted = " and ".join(ranges) or "nothing, since no parameter is measured"
        raise ModelError(
            f"gamma_at takes {wanted}, but it was given {' and '.join(given) or 'nothing'}."
        )
    each = [check.real_array(name, given[name]) for name in ranges]
    for (name, one), values in zip(ranges.items(), each, strict=True):
        beyond = np.maximum(one.low - values, values - one.high) > range_slack(one)
        if beyond.any():
            raise ModelError(
                f"{name} is {values[beyond][0]:g}, outside its range [{one.low:g}, {one.high:g}], "
                "where there is no bound."
            )
    if len({values.shape for values in each if values.ndim}) > 1:
        raise ModelError(f"{' and '.join(ranges)} must have one shape, or be single numbers.")
    return np.stack(np.broadcast_arrays(*each), axis=-1) if each else np.zeros(0)
