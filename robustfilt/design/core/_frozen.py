"""Take a scheduled filter apart, for code that works on one set of gains."""

from collections.abc import Mapping, Sequence
from functools import partial

from robustfilt.model._range import Range
from robustfilt.model.filter._filter import FixedGainFilter
from robustfilt.model.filter._gains import map_gains, with_arguments
from robustfilt.model.filter._scheduled import ScheduledFilter, from_terms


def terms_of(gains: FixedGainFilter) -> Sequence[FixedGainFilter]:
    """The coefficients of a scheduled filter. Any other is its own only term."""
    return gains._terms if isinstance(gains, ScheduledFilter) else [gains]


def frozen_at(gains: FixedGainFilter, parameters: Mapping[str, float]) -> FixedGainFilter:
    """Any filter while the parameters stand still. Those that it does not follow are ignored."""
    if not isinstance(gains, ScheduledFilter):
        return gains
    return gains.at(**{name: parameters[name] for name in gains.measured})


def within(
    gains: FixedGainFilter, ranges: Mapping[str, Range], dt: float | None
) -> FixedGainFilter:
    """The same gains, which now report a parameter that leaves these ranges or passes their rates.

    A rate is for a unit of time, so gains with no period take `dt`.
    """
    if not isinstance(gains, ScheduledFilter):
        return gains
    terms = [map_gains(term, partial(with_arguments, dt=gains.dt or dt)) for term in gains._terms]
    found = from_terms(
        terms, gains._sizes, {name: ranges[name] for name in gains.measured}, gains._scales
    )
    known = {name: vars(gains).get(name) for name in ("operating_point", "_view", "_lossless")}
    return found._with(**{name: value for name, value in known.items() if value})
