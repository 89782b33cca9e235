"""Take a scheduled filter apart, for code that works on one set of gains."""

from collections.abc import Mapping, Sequence

from robustfilt.model.filter._filter import FixedGainFilter
from robustfilt.model.filter._scheduled import ScheduledFilter


def terms_of(gains: FixedGainFilter) -> Sequence[FixedGainFilter]:
    """The coefficients of a scheduled filter. Any other is its own only term."""
    return gains._terms if isinstance(gains, ScheduledFilter) else [gains]


def frozen_at(gains: FixedGainFilter, parameters: Mapping[str, float]) -> FixedGainFilter:
    """Any filter while the parameters stand still. Those that it does not follow are ignored."""
    if not isinstance(gains, ScheduledFilter):
        return gains
    return gains.at(**{name: parameters[name] for name in gains.measured})
