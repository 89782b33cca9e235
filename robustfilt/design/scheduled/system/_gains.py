"""A scheduled filter as one array of Chebyshev coefficients, and back.

The array has an axis for the degree in each measured parameter, and then (mode, row, column) of
[[G, K], [L, J]].
"""

import numpy as np

from robustfilt._util import Array
from robustfilt.design.core._model import UncertainModel
from robustfilt.design.core._proof import CheckFailed
from robustfilt.design.core._task import Task
from robustfilt.design.direct.system._gain_arrays import as_filter, as_gains
from robustfilt.model.filter._filter import FixedGainFilter
from robustfilt.model.filter._scheduled import ScheduledFilter, from_terms
from robustfilt.model.polynomial import _chebyshev as chebyshev
from ._box import MovingBox

_NEGLIGIBLE = 2e-12


def series_of(task: Task, box: MovingBox, gains: FixedGainFilter) -> Array:
    """The same polynomial in the coordinates of the box, whose ranges lie inside the filter's."""
    k = box.n_measured
    if not isinstance(gains, ScheduledFilter):
        return as_gains(task, gains)[(None,) * k]
    terms = np.array([as_gains(task, term) for term in gains._terms])
    series, own = terms.reshape(*gains._sizes, *terms.shape[1:]), list(gains.measured)
    for name, scale in zip(own, gains._scales, strict=True):
        if scale.logarithmic != box.scales[box.names.index(name)].logarithmic:
            raise CheckFailed(f"the filter's gains are polynomials in another function of {name}")
    ends = [
        scale.coordinate(np.array(task.model.ranges[name]))
        for name, scale in zip(own, gains._scales, strict=True)
    ]
    series = chebyshev.restricted(series, np.clip(np.round(ends, 14), -1, 1))
    unused = [name for name in box.names[:k] if name not in own]
    order = [(unused + own).index(name) for name in box.names[:k]]
    return series[(None,) * len(unused)].transpose(*order, k, k + 1, k + 2)


def gains_at(series: Array, s: Array) -> Array:
    """The gains at some points of the box."""
    return chebyshev.at_points(series, s[:, : series.ndim - 3])


def filter_of(task: Task, box: MovingBox, series: Array) -> FixedGainFilter:
    """The inverse of `series_of`. With no measured parameter it is a plain filter."""
    k = box.n_measured
    terms = [as_filter(task, term) for term in series.reshape(-1, *series.shape[k:])]
    if not k:
        return terms[0]
    return from_terms(terms, series.shape[:k], task.model.measured, box.scales[:k])


def fine_nodes(k: int) -> list[Array]:
    """A grid on which gains that copy the plant can be interpolated to the last digits."""
    return [chebyshev.nodes(40 if k == 1 else 26)] * k


def shortest_series(values: Array, k: int) -> Array:
    """The coefficients for gains on `fine_nodes`, without the degrees that round-off hides."""
    series = chebyshev.interpolated(values.reshape(*map(len, fine_nodes(k)), *values.shape[1:]), k)
    sizes = np.abs(values).max(axis=0)
    series[np.abs(series) < 1e-14 * sizes] = 0
    floor = 1e-3 * np.minimum(sizes.max(axis=-1, keepdims=True), sizes.max(axis=-2, keepdims=True))
    matters = np.argwhere(np.abs(series) > _NEGLIGIBLE * (sizes + floor))[:, :k]
    return series[tuple(slice(1 + last) for last in matters.max(axis=0, initial=0))]


def unfollowed(model: UncertainModel, gains: FixedGainFilter) -> str:
    """Why the model does not tell this filter what it follows. It is empty if it does."""
    for name, own in gains.measured.items():
        if (given := model.measured.get(name)) is None:
            return f"the filter's gains follow {name}, which is no measured Range of the plant"
        if given.low < own.low or own.high < given.high:
            return (
                f"the filter's gains are for {name} in [{own.low:g}, {own.high:g}], but the "
                f"plant's range is [{given.low:g}, {given.high:g}]"
            )
    return ""
