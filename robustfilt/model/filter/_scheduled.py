"""A gain-scheduled filter, whose gains are polynomials in one or two measured parameters.

With s the coordinate of each parameter in [−1, 1], and T_j the Chebyshev polynomials::

    Θ(s) = Σ terms[j₁, j₂] T_j₁(s₁) T_j₂(s₂)

Each term is held as a `Filter` or a `SwitchedFilter`, and all have the same modes.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from robustfilt._util import Array, FrozenMap
from robustfilt.errors import ModelError
from robustfilt.model._range import Range, Scale
from robustfilt.model.polynomial import _chebyshev as chebyshev
from ._filter import Filter, FixedGainFilter, SwitchedFilter
from ._gains import gain_tables


class ScheduledFilter(FixedGainFilter):
    """A filter whose gains follow one or two measured parameters."""

    _scales: tuple[Scale, ...]
    _sizes: tuple[int, ...]
    """The number of Chebyshev polynomials along each parameter."""
    _terms: tuple[FixedGainFilter, ...]
    """The coefficients, with the last parameter's degree running fastest."""

    @property
    def uses_ages(self) -> bool:
        return self._terms[0].uses_ages

    @property
    def uses_current_reading(self) -> bool:
        return any(term.uses_current_reading for term in self._terms)

    def at(self, /, **parameters: float) -> FixedGainFilter:
        """The `Filter` or `SwitchedFilter` that it is while the parameters have these values."""
        s = [
            scale.coordinate(parameters[n])
            for n, scale in zip(self.measured, self._scales, strict=True)
        ]
        tables = {
            name: chebyshev.at_points(M, np.array([s]))[0]
            for name, M in coefficient_tables(self).items()
        }
        return _with_tables(self._terms[0], tables)

    def __repr__(self) -> str:
        return f"ScheduledFilter({self._terms[0]!r}, following {', '.join(self.measured)})"


def _with_tables(like: FixedGainFilter, tables: Mapping[str, Array]) -> FixedGainFilter:
    """The inverse of `gain_tables`."""
    each = [
        Filter(**dict(zip(tables, matrices, strict=True)), dt=like.dt)
        for matrices in zip(*tables.values(), strict=True)
    ]
    if isinstance(like, SwitchedFilter):
        modes = dict(zip(like.modes, each, strict=True))
        return SwitchedFilter(modes, rows=like.rows, period=like.period)
    return each[0]


def from_terms(
    terms: Sequence[FixedGainFilter],
    sizes: Sequence[int],
    ranges: Mapping[str, Range],
    scales: Sequence[Scale],
) -> ScheduledFilter:
    if not len(sizes) == len(ranges) == len(scales) or math.prod(sizes) != len(terms):
        raise ModelError("the terms of a scheduled filter do not match its parameters.")
    found, first = ScheduledFilter.__new__(ScheduledFilter), terms[0]
    shared = ("order", "n_outputs", "n_targets", "n_inputs", "dt", "period")
    found._set(**{name: getattr(first, name) for name in shared})
    found._set(measured=FrozenMap(ranges), _scales=tuple(scales))
    found._set(_sizes=tuple(sizes), _terms=tuple(terms))
    return found


def coefficient_tables(gains: ScheduledFilter) -> dict[str, Array]:
    """Each matrix, with an axis for each parameter's degree, and then (mode, row, column)."""
    each = [gain_tables(term, with_zeros=True) for term in gains._terms]
    present = {name for term in gains._terms for name in gain_tables(term)}
    return {
        name: np.reshape([tables[name] for tables in each], (*gains._sizes, *M.shape))
        for name, M in each[0].items()
        if name in present
    }
