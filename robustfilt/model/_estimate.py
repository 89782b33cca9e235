"""What a filter or an estimator returns."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

from robustfilt.model._checks import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """The output of ``run``, with time as the first axis (after runs, in a batch).

    Attributes
    ----------
    z : ndarray
        The estimate of z. It is the only field that a designed filter fills.
    """

    z: Array


def picked(estimate: Estimate, index: Any) -> Estimate:
    """The estimate with every field indexed alike, to drop the axis of runs or of time."""
    values = {field.name: getattr(estimate, field.name) for field in fields(estimate)}
    return Estimate(**{name: v[index] for name, v in values.items() if v is not None})
