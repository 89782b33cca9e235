"""A gain-scheduled filter, whose gains are polynomials in one or two measured parameters.

With s the coordinate of each parameter in [−1, 1], and T_j the Chebyshev polynomials::

    Θ(s) = Σ terms[j₁, j₂] T_j₁(s₁) T_j₂(s₂)

Each term is held as a `Filter` or a `SwitchedFilter`, and all have the same modes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from robustfilt._util import Array, FrozenMap, check
from robustfilt.errors import ModelError
from robustfilt.model._paths import read_point
from robustfilt.model._range import Range, Scale
from robustfilt.model.polynomial import _chebyshev as chebyshev
from ._filter import Filter, FixedGainFilter, SwitchedFilter, needs_one_set
from ._gains import in_order_of, require_same_pattern, stacked_tables, system_matrices, with_tables
from ._interpolation import interpolant
from ._modes import Switching
from ._recursion import run_terms


class ScheduledFilter(FixedGainFilter):
    """A filter whose gains follow one or two measured parameters.

    A design gives one for a family with a measured `Range`. This constructor joins filters that
    were designed value by value, by a polynomial through their gains, or else nearest to them. It
    is in the logarithm of a positive parameter whose ends differ by more than a factor of 2.

    Gains that are right at each fixed value can be poor while the value changes, so the result has
    no guarantee. `certify` bounds it.

    Parameters
    ----------
    filters : {value: Filter, SwitchedFilter or Design}, or callable
        With two parameters each key is a pair, in the order of `ranges`. A function takes the
        parameters by name, and is called at up to 41 values of one, or 441 of two; with a `degree`,
        at 2·degree + 3 values of each. The filters need the same sizes and modes, and their states
        must mean the same.
    degree : int, or one for each parameter, optional
        By default the lowest that meets the gains, short of one that swings between them.
    **ranges : Range
        One for each parameter, with its rate. Each counts as measured.

    Attributes
    ----------
    measured : mapping of name to Range
    degree : mapping of name to int

    Warns
    -----
    ModelWarning
        If the polynomial misses a given gain by over 0.1% of the gains beside it.
    """

    rows: tuple[tuple[int, ...], ...] | None
    _scales: tuple[Scale, ...]
    _sizes: tuple[int, ...]
    """The number of Chebyshev polynomials along each parameter."""
    _terms: tuple[FixedGainFilter, ...]
    """The coefficients, with the last parameter's degree running fastest."""
    _system_terms: Array
    """Their `system_matrices`, as (mode, term, row, column)."""
    _switching: Switching | None
    """None if it is blind."""

    def __init__(
        self,
        filters: Mapping[Any, Any] | Callable[..., Any],
        /,
        *,
        degree: int | Sequence[int] | Mapping[str, int] | None = None,
        **ranges: Range,
    ) -> None:
        found = interpolant(filters, degree, ranges)
        self._set_terms(found.terms, found.sizes, found.ranges, found.scales)
        self._set(**found.knowledge)

    def _set_terms(
        self,
        terms: Sequence[FixedGainFilter],
        sizes: Sequence[int],
        ranges: Mapping[str, Range],
        scales: Sequence[Scale],
    ) -> None:
        first = terms[0]
        shared = ("order", "n_outputs", "n_targets", "n_inputs", "dt", "period")
        self._set(**{name: getattr(first, name) for name in shared})
        self._set(rows=first.rows if isinstance(first, SwitchedFilter) else None)
        self._set(measured=FrozenMap(ranges), _scales=tuple(scales))
        self._set(_sizes=tuple(sizes), _terms=tuple(terms))
        stacked = np.stack([system_matrices(term) for term in terms], axis=1)
        self._set(_system_terms=check.frozen(stacked), _switching=None)
        if isinstance(first, SwitchedFilter):
            reads = stacked[..., first.order : first.order + first.n_outputs].any(axis=(1, 2))
            self._set(_switching=first._switching._replace(reads=np.asarray(reads)))

    @property
    def degree(self) -> Mapping[str, int]:
        """The degree of the gains in each parameter."""
        return FrozenMap(zip(self.measured, (size - 1 for size in self._sizes), strict=True))

    @property
    def uses_current_reading(self) -> bool:
        return any(term.uses_current_reading for term in self._terms)

    def at(self, /, **parameters: float) -> FixedGainFilter:
        """The `Filter` or `SwitchedFilter` that it is while the parameters have these values.

        It takes the same signals and the same x0, and has no guarantee.
        """
        (weights,) = weights_at(self, read_point(parameters, self.measured)[None])
        tables = {
            name: np.tensordot(weights, M, 1) for name, M in stacked_tables(self._terms).items()
        }
        known: dict[str, Any] = {
            "operating_point": self.operating_point,
            "_lossless": self._lossless,
        }
        known["_view"] = self._view and self._view.states_only()
        return with_tables(self._pattern, tables)._with(**{k: v for k, v in known.items() if v})

    @property
    def _pattern(self) -> FixedGainFilter:
        return self._terms[0]

    @property
    def _n_links(self) -> int:
        return self._pattern._n_links

    def _mapped(self, change: Callable[[Filter], Filter]) -> FixedGainFilter:
        terms = [term._mapped(change) for term in self._terms]
        return from_terms(terms, self._sizes, self.measured, self._scales)

    def _each_mode(self) -> list[Filter]:
        raise needs_one_set(self)

    def _modes_in(self, y: Array, ages: Any, first: int) -> Array:
        if self._switching is None:
            return super()._modes_in(y, ages, first)
        return self._switching.modes_in(y, ages, first)

    def _recurse(
        self, which: Array, state: Array, y: Array, u: Array, paths: Array | None, *, live: bool
    ) -> tuple[Array, Array]:
        assert paths is not None
        return run_terms(self._system_terms, partial(weights_at, self), paths, which, state, y, u)

    def __repr__(self) -> str:
        following = " and ".join(
            f"{name} in [{one.low:g}, {one.high:g}] with degree {self.degree[name]}"
            for name, one in self.measured.items()
        )
        return f"ScheduledFilter({self._pattern!r}, following {following})"


def from_terms(
    terms: Sequence[FixedGainFilter],
    sizes: Sequence[int],
    ranges: Mapping[str, Range],
    scales: Sequence[Scale],
) -> ScheduledFilter:
    """The filter with these coefficients. They are checked, since they may come from a file."""
    sizes = [check.whole("a scheduled filter's number of terms", size, 1) for size in sizes]
    if not 0 < len(sizes) == len(ranges) == len(scales) or math.prod(sizes) != len(terms):
        raise ModelError("the terms of a scheduled filter do not match its parameters.")
    for (name, one), scale in zip(ranges.items(), scales, strict=True):
        if not (isinstance(name, str) and isinstance(one, Range) and isinstance(scale, Scale)):
            raise ModelError("each parameter of a scheduled filter needs a name, range and scale.")
        is_sound = scale.low < scale.high and (scale.low > 0 or not scale.logarithmic)
        if not (is_sound and scale.low <= one.low and one.high <= scale.high):
            raise ModelError(f"the polynomials of a scheduled filter do not cover {name}'s range.")
    for k, term in enumerate(terms):
        if not isinstance(term, Filter | SwitchedFilter):
            raise ModelError(f"term {k} of a scheduled filter is a {type(term).__name__}.")
        require_same_pattern(term, terms[0], f"term {k} of a scheduled filter", "term 0")
    found = ScheduledFilter.__new__(ScheduledFilter)
    found._set_terms([in_order_of(term, terms[0]) for term in terms], sizes, ranges, scales)
    return found


def weights_at(gains: ScheduledFilter, points: Array) -> Array:
    """The weight of each term, as (point, term). Each point has a value of each parameter."""
    s = [scale.coordinate(values) for scale, values in zip(gains._scales, points.T, strict=True)]
    degrees = np.indices(gains._sizes).reshape(len(s), -1).T
    return chebyshev.terms_at(degrees, np.column_stack(s))


def coefficient_tables(gains: ScheduledFilter) -> dict[str, Array]:
    """Each matrix, with an axis for each parameter's degree, and then (mode, row, column)."""
    tables = stacked_tables(gains._terms)
    return {name: M.reshape(*gains._sizes, *M.shape[1:]) for name, M in tables.items()}
