"""The matrices of a linear plant as a series in some parameters.

Lifting a plant only copies its entries, and adds zeros and ones. So the schedule holds a plant of
*labels*, whose entries are 2, 3, 4, … . Whatever is built from that plant has, in each place, the
number of the series' entry that belongs there.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from robustfilt._util import Array
from robustfilt.errors import ModelError
from robustfilt.model._range import Range
from robustfilt.model.plant._matrices import (
    NOISE_KEYS,
    Matrices,
    label,
    matrices,
    with_all_matrices,
)
from robustfilt.model.plant._plant import Plant
from robustfilt.model.plant._sectors import Multiplicative
from robustfilt.model.polynomial._piecewise import NotSmooth
from robustfilt.model.polynomial._series import (
    MAX_NODES,
    Series,
    fitted_series,
    interpolant,
    trial_points,
)
from robustfilt.model.uncertainty._box import describe_point
from robustfilt.model.uncertainty._family import linear_member, require_one_filter_serves
from robustfilt.model.uncertainty._surrogate import _NoiseMismatch, compact_readers, split_like
from ._schedule import Members, Schedule, box_around, describe_roughness, named

_FIRST_LABEL = 2
_FEW_NODES = 32


def _entries(terms: Matrices) -> Array:
    return np.concatenate([M.ravel() for M in terms.values()])


def _labelled(plant: Plant, terms: Matrices) -> Plant:
    """The plant with labels for these matrices. It keeps its operating point and its angles."""
    numbers = _FIRST_LABEL + np.arange(sum(M.size for M in terms.values()), dtype=float)
    if (noise := plant.multiplicative) is not None:  # its size is in the matrices
        plant = plant.replace(multiplicative=Multiplicative(noise.state, noise.sensor))
    if (point := plant.operating_point) is not None:
        plant = plant.around(**vars(point))  # so that y and z no longer follow C and H
    labels = dict(zip(terms, split_like(terms.values(), numbers), strict=True))
    return with_all_matrices(plant, labels)


class _Checked:
    """Gives the members at points, and raises unless one filter can serve them all."""

    def __init__(self, members: Members, ranges: Mapping[str, Range]) -> None:
        self._members, self._ranges = members, ranges
        self._seen: dict[bytes, Plant] = {}

    def __call__(self, point: Array) -> Plant:
        if (key := point.tobytes()) not in self._seen:
            values = named(self._ranges, point)
            plant, where = self._members(**values), describe_point(values)
            require_one_filter_serves(next(iter(self._seen.values()), plant), plant, where)
            self._seen[key] = linear_member(plant, where)
        return self._seen[key]

    def entries(self, read: Callable[[Plant], Matrices], point: Array) -> Array:
        return _entries(read(self(point)))


def _not_smooth(key: tuple[str, Any], rough: NotSmooth, ranges: Mapping[str, Range]) -> str:
    if key in NOISE_KEYS:
        return (
            f"{describe_roughness('the noise (Bw, Dw and Ew)', rough, ranges)} Give each noise by "
            "its standard deviation, or keep a variance above 0; or use Plant.time_varying."
        )
    return (
        f"{describe_roughness(label(key), rough, ranges)} Narrow the range, make the term that "
        "changes there a measured parameter of its own, or use Plant.time_varying."
    )


@dataclass(frozen=True, eq=False)
class LinearSchedule(Schedule):
    """Its w may have another size than the members', with the same covariance in x, y and z."""

    labels: Plant
    read: Callable[[Plant], Matrices]
    """Gives a member's matrices, with a root of its noise that is smooth."""

    @classmethod
    def of(cls, members: Members, ranges: Mapping[str, Range], looser: float = 1.0) -> Self:
        member, box = _Checked(members, ranges), box_around(ranges)
        plants = [member(point) for point in (box.mean(axis=1), *trial_points(box)[-8:])]
        # A root of the noise may be smooth and yet need many terms, where another needs few.
        for most_nodes in (_FEW_NODES, MAX_NODES):
            for read, accuracy in compact_readers(plants):
                terms, wanted = (
                    read(plants[0]),
                    accuracy._replace(relative=looser * accuracy.relative),
                )
                try:
                    series = fitted_series(partial(member.entries, read), box, wanted, most_nodes)
                except _NoiseMismatch:
                    continue
                except NotSmooth as rough:
                    key = [key for key, M in terms.items() for _ in range(M.size)][rough.entry]
                    fault = _not_smooth(key, rough, ranges)
                    if key not in NOISE_KEYS:  # so no other reader can help
                        break
                else:
                    return cls(ranges, series, _labelled(plants[0], terms), read)
        raise ModelError(fault)

    def resampled(self, members: Members) -> Self:
        grid = self.series.grid
        plants = list(map(_Checked(members, self.ranges), grid.points()))
        try:
            each = [self.read(plant) for plant in plants]
        except _NoiseMismatch:  # these plants are much stiffer than those that chose the reader
            return self.of(members, self.ranges)
        series = interpolant(grid, np.array([_entries(terms) for terms in each]))
        return replace(self, series=series, labels=_labelled(plants[0], each[0]))

    def series_of(self, labels: Array) -> Series:
        """The series for an array of labels. Its coefficients are (terms, *labels.shape)."""
        coefficients = self.series.coefficients
        zero_and_one = np.eye(len(coefficients), _FIRST_LABEL, k=1)
        table = np.hstack([zero_and_one, coefficients])
        return self.series._replace(coefficients=table[:, labels.astype(int)])

    def plants(self, points: Array) -> list[Plant]:
        """The plant at each point, with the operating point and the angles that all share."""
        labels, found = matrices(self.labels), []
        for entries in self.series(points):
            table = np.append([0.0, 1.0], entries)
            values = {key: table[M.astype(int)] for key, M in labels.items()}
            found.append(with_all_matrices(self.labels, values))
        return found
