"""A fitted family with one operating point, since a filter has only one."""

from collections.abc import Mapping

import numpy as np

from robustfilt.model.plant._equations import operating_point_of
from robustfilt.model.plant._matrices import matrices
from robustfilt.model.plant._plant import Plant
from ._family import Family, as_given, free_names


def _same_matrices(one: Plant, other: Plant) -> bool:
    ours, theirs = matrices(one), matrices(other)
    return ours.keys() == theirs.keys() and all(np.array_equal(ours[k], theirs[k]) for k in ours)


def point_parameters(family: Family) -> dict[str, bool]:
    """The parameters that move the operating point, and whether that is all they do."""
    found: dict[str, bool] = {}
    if not isinstance(family.nominal, Plant) or family.nominal.operating_point is None:
        return found
    # Off the centre, where a factor with a symmetric range would hide its partner.
    inside = {name: 0.382 * low + 0.618 * high for name, (low, high) in family.ranges.items()}
    first = family.at(**inside)
    for name in free_names(family):
        ends = [family.at(**inside | {name: end}) for end in family.ranges[name]]
        if any(operating_point_of(first).differences(operating_point_of(end)) for end in ends):
            found[name] = all(_same_matrices(first, end) for end in ends)
    return found


def with_point_held(family: Family, estimates: Mapping[str, float], best: Plant) -> Family:
    """The family around the best plant's point. A parameter that moves only that is a constant."""
    if not (moving := point_parameters(family)):
        return family
    point = vars(operating_point_of(best))
    held = {name: (estimates[name],) * 2 for name, only_point in moving.items() if only_point}
    ranges = as_given(family, {**family.ranges, **held})
    return Family(lambda **theta: family.at(**theta).around(**point), **ranges)
