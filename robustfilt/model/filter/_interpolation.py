"""The terms of a scheduled filter, from filters that were designed value by value.

With B the Chebyshev products at those points, one row for each, and Θ the gains there::

    terms = B⁺ Θ

That is the polynomial through the gains, or else the one nearest to them in least squares. A
polynomial through many evenly spaced points swings between them. Its Lebesgue constant, the most by
which it magnifies a change in the given gains, measures that, and so limits the degree.

Source: Trefethen, *Approximation Theory and Approximation Practice*, 2013.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from robustfilt._util import Array, as_list, check, count, warn
from robustfilt.errors import ModelError, TooLargeError
from robustfilt.model._paths import describe_values, read_point
from robustfilt.model._range import Range, Scale
from robustfilt.model.polynomial import _chebyshev as chebyshev
from ._filter import Filter, FixedGainFilter, SwitchedFilter
from ._gains import in_order_of, require_same_pattern, stacked_tables, with_tables

_EXACT = 1e-10  # a miss at which no higher degree is tried
_NOTICED = 1e-3  # a miss that is warned of
_LEBESGUE = 10.0  # the most for each parameter, unless the degree is given
_MAX_DEGREE = 40
# The points along each parameter at which a function is called, for one and for two parameters.
# Each grid holds the one before.
_GRIDS = {1: (6, 11, 21, 41), 2: (6, 11, 21)}
_ALIKE = "Design each for the same channel, with the same order and options."

Sizes = tuple[int, ...]
Samples = dict[tuple[float, ...], FixedGainFilter]


class Interpolant(NamedTuple):
    terms: list[FixedGainFilter]
    sizes: Sizes
    ranges: dict[str, Range]
    scales: list[Scale]
    knowledge: dict[str, Any]
    """The attributes that hold what the filters knew of their plant and network."""


class _Fit(NamedTuple):
    sizes: Sizes
    coefficients: Array
    """(term, entry), for the entries of every matrix of every mode."""
    misses: Array
    """(point, entry), each over the size of the gains beside it."""
    lebesgue: float

    @property
    def miss(self) -> float:
        return float(self.misses.max())

    @property
    def swings(self) -> bool:
        return self.lebesgue > _LEBESGUE ** len(self.sizes)


def _gain_sizes(name: str, values: Array) -> Array:
    """What a miss in each entry is judged against: the largest gain of its row or its column.

    `values` is (point, mode, row, column). Near I, it is G − I that sets the filter's speed.
    """
    peaks = np.abs(values).max(axis=0)
    if name == "G":
        peaks = np.minimum(peaks, np.abs(values - np.eye(values.shape[-1])).max(axis=0))
    rows, columns = (peaks.max(axis=axis, keepdims=True, initial=0) for axis in (2, 1))
    floor = 1e-4 * np.abs(values).max(initial=0) or 1.0
    return np.asarray(np.maximum(np.minimum(rows, columns), floor))


class _Table:
    """Filters at some points, as one matrix of gains."""

    def __init__(self, samples: Samples, ranges: Mapping[str, Range]) -> None:
        self.places = [describe_values(ranges, point) for point in samples]
        self.filters, self.first = list(samples.values()), next(iter(samples.values()))
        for place, one in zip(self.places, self.filters, strict=True):
            require_same_pattern(
                one, self.first, f"the filter at {place}", f"that at {self.places[0]}", _ALIKE
            )
        tables = stacked_tables([in_order_of(one, self.first) for one in self.filters])
        self.shapes = {name: M.shape[1:] for name, M in tables.items()}
        self.names = [name for name, M in tables.items() for _ in range(M[0].size)]
        self.gains = np.hstack([M.reshape(len(M), -1) for M in tables.values()])
        self.sizes = np.concatenate([_gain_sizes(*item).ravel() for item in tables.items()])
        columns = zip(ranges.values(), np.array(list(samples)).T, strict=True)
        self.points = np.column_stack([Scale.of(*one).coordinate(v) for one, v in columns])

    def fit(self, sizes: Sizes) -> _Fit | None:
        """None if the points do not determine so many terms."""
        degrees = np.indices(sizes).reshape(len(sizes), -1).T
        basis = chebyshev.terms_at(degrees, self.points)
        if np.linalg.matrix_rank(basis) < len(degrees):
            return None
        inverse = np.linalg.pinv(basis)
        # Only the changes are fitted, so a gain that is the same everywhere stays so to the bit.
        coefficients = inverse @ (self.gains - self.gains[0])
        coefficients[0] += self.gains[0]
        between = chebyshev.grid([chebyshev.nodes(3 * size, ends=True) for size in sizes])
        lebesgue = np.abs(chebyshev.terms_at(degrees, between) @ inverse).sum(axis=1).max()
        misses = np.abs(basis @ coefficients - self.gains) / self.sizes
        return _Fit(sizes, coefficients, misses, float(lebesgue))

    def _rising_fits(self, most: int) -> Iterator[_Fit]:
        """From a constant up, each with one more degree in the parameter that gains most by it."""
        fit = self.fit((1,) * self.points.shape[1])
        while fit is not None:
            yield fit
            if fit.miss <= _EXACT:
                return
            larger = np.add(fit.sizes, np.eye(len(fit.sizes), dtype=int)).tolist()
            tried = (self.fit(tuple(sizes)) for sizes in larger if max(sizes) <= most + 1)
            steady = [one for one in tried if one is not None and not one.swings]
            fit = min(steady, key=lambda one: float(np.linalg.norm(one.misses)), default=None)

    def best_fit(self, most: int) -> _Fit:
        """The lowest degrees, up to `most`, that come nearly as close as any that do not swing."""
        fits = list(self._rising_fits(most))
        enough = max(_EXACT, 2 * min(fit.miss for fit in fits))
        return next(fit for fit in fits if fit.miss <= enough)

    def terms(self, fit: _Fit) -> list[FixedGainFilter]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])[:-1]

        def term(entries: Array) -> FixedGainFilter:
            parts = zip(self.shapes.items(), np.split(entries, ends), strict=True)
            return with_tables(self.first, {name: M.reshape(shape) for (name, shape), M in parts})

        return [term(entries) for entries in fit.coefficients]


def _read_ranges(given: Mapping[str, Any]) -> dict[str, Range]:
    if len(given) not in _GRIDS:
        raise ModelError(
            "a ScheduledFilter follows one or two parameters, as in v=rf.Range(8, 35, rate=4, "
            f"measured=True), but it was given {len(given)}."
        )
    for name, one in given.items():
        if not isinstance(one, Range):
            raise ModelError(
                f"{name} is a {type(one).__name__}, but a scheduled filter needs its range and its "
                f"rate, as in {name}=rf.Range(low, high, rate=..., measured=True)."
            )
        if one.low == one.high:
            raise ModelError(f"the range of {name} is the one value {one.low:g}. Leave it out.")
    return {name: replace(one, measured=True) for name, one in given.items()}


def _read_sizes(degree: Any, names: Sequence[str]) -> Sizes:
    if isinstance(degree, Mapping) and set(degree) == set(names):
        degree = [degree[name] for name in names]
    degrees = degree if isinstance(degree, list | tuple) else [degree] * len(names)
    if isinstance(degree, Mapping) or len(degrees) != len(names):
        raise ModelError(f"degree must be one number, or one for each of {' and '.join(names)}.")
    sizes = tuple(check.whole("degree", one) + 1 for one in degrees)
    if max(sizes) > _MAX_DEGREE + 1 or math.prod(sizes) > _GRIDS[2][-1] ** 2:
        raise TooLargeError(
            f"degree is {degree}, but the limit is {_MAX_DEGREE}, and {_GRIDS[2][-1] ** 2} terms "
            "in all. Lower it, or narrow the range."
        )
    return sizes


def _plain_filter(given: Any, place: str) -> FixedGainFilter:
    """A design stands for its filter."""
    gains = getattr(given, "filter", given)
    if not isinstance(gains, Filter | SwitchedFilter):
        raise ModelError(
            f"the filter at {place} is a {type(given).__name__}, but it must be a Filter, a "
            "SwitchedFilter or a Design. For a Kalman filter, pass its steady_state()."
        )
    if gains.angles:
        raise ModelError(
            f"the filter at {place} follows angles through their wrap, which a scheduled filter "
            "cannot. Leave angles= out of the plant, and unwrap the readings with np.unwrap."
        )
    return gains


def _given_samples(filters: Mapping[Any, Any], ranges: Mapping[str, Range]) -> Samples:
    samples = {}
    for key, given in filters.items():
        if len(values := as_list(key)) != len(ranges):
            raise ModelError(
                f"the key {key!r} has {count(len(values), 'value')}, but each needs one for "
                f"{' and then one for '.join(ranges)}."
            )
        point = tuple(read_point(dict(zip(ranges, values, strict=True)), ranges).tolist())
        samples[point] = _plain_filter(given, describe_values(ranges, point))
    return samples


def _call_on_grid(
    fn: Callable[..., Any], ranges: Mapping[str, Range], sizes: Sizes, samples: Samples
) -> None:
    """Add the filters at Lobatto's points to `samples`, where they are not there yet."""
    axes = zip(ranges.values(), sizes, strict=True)
    grid = [Scale.of(*one).value(chebyshev.nodes(n, ends=True).round(12)) for one, n in axes]
    for point in map(tuple, chebyshev.grid(grid).tolist()):
        if point in samples:
            continue
        place = describe_values(ranges, point)
        try:
            given = fn(**dict(zip(ranges, point, strict=True)))
        except Exception as error:
            raise ModelError(
                f"the function of {' and '.join(ranges)} fails at {place}, with "
                f"{type(error).__name__}: {str(error).rstrip('.')}. It must give a filter "
                "everywhere in the range, so mend it or narrow the range."
            ) from error
        samples[point] = _plain_filter(given, place)


def _fit_function(
    fn: Callable[..., Any], ranges: Mapping[str, Range], sizes: Sizes | None
) -> tuple[_Table, _Fit | None]:
    """There are always more points than terms, so a miss between the points shows."""
    samples: Samples = {}
    if sizes is not None:
        _call_on_grid(fn, ranges, tuple(2 * size + 1 for size in sizes), samples)
        table = _Table(samples, ranges)
        return table, table.fit(sizes)
    for size in _GRIDS[len(ranges)]:
        _call_on_grid(fn, ranges, (size,) * len(ranges), samples)
        table = _Table(samples, ranges)
        if (fit := table.best_fit(3 * (size - 1) // 4)).miss <= _EXACT:
            break
    return table, fit


def _shared_knowledge(table: _Table) -> dict[str, Any]:
    """The operating point, the rows that are never lost, and whose states the filters have."""
    point, views = table.first.operating_point, [one._view for one in table.filters]
    for place, one in zip(table.places, table.filters, strict=True):
        own = one.operating_point
        if (own is None) != (point is None) or (own and point and own.differences(point)):
            raise ModelError(
                f"the filters at {table.places[0]} and at {place} have different operating points, "
                "but a scheduled filter has one. Give each the same, with plant.around."
            )
    kinds = {view and (view.n_states, view.own_states) for view in views}
    view = views[0].states_only() if views[0] and len(kinds) == 1 else None
    if len(views) > 1 and any(one and one.own_states is False for one in views):
        warn(
            "the states of these filters are not the plant's, and each design chose its own, so "
            "the gains between them may be poor. Design with an order of at least the plant's, or "
            "for a family with rf.Range(low, high, rate=..., measured=True)."
        )
    lossless = tuple(sorted({row for one in table.filters for row in one._lossless}))
    known = {"operating_point": point, "_lossless": lossless, "_view": view}
    return {name: value for name, value in known.items() if value}


def _warn_of_poor_fit(table: _Table, fit: _Fit, remedy: str) -> None:
    degrees = " and ".join(str(size - 1) for size in fit.sizes)
    if fit.miss > _NOTICED:
        point, entry = np.unravel_index(fit.misses.argmax(), fit.misses.shape)
        warn(
            f"the polynomial of degree {degrees} misses the given gains: at "
            f"{table.places[point]}, {table.names[entry]} is off by {100 * fit.miss:.3g}%. {remedy}"
        )
    if fit.swings:
        warn(
            f"away from the given points, the polynomial of degree {degrees} can magnify a change "
            f"in their gains {fit.lebesgue:.3g} times. Lower the degree, or add filters near the "
            "ends of the range."
        )


def interpolant(filters: Any, degree: Any, given_ranges: Mapping[str, Any]) -> Interpolant:
    """The arguments are those of `ScheduledFilter`."""
    is_table = isinstance(filters, Mapping)
    if not (filters if is_table else callable(filters)):
        raise ModelError(
            "ScheduledFilter takes a filter for each value of its parameter, as in "
            "{8: slow, 35: fast}, or a function of the parameters that gives a filter."
        )
    ranges = _read_ranges(given_ranges)
    sizes = None if degree is None else _read_sizes(degree, list(ranges))
    if is_table:
        table = _Table(_given_samples(filters, ranges), ranges)
        fit = table.best_fit(_MAX_DEGREE) if sizes is None else table.fit(sizes)
        remedy = (
            "A higher degree would swing between them. Add filters near the ends of the range, or "
            "pass degree=."
        )
    else:
        table, fit = _fit_function(filters, ranges, sizes)
        remedy = (
            "The function's gains are not smooth enough. Give its filters the same states "
            "throughout, or narrow the range."
        )
    if fit is None:
        raise ModelError(
            f"{count(len(table.filters), 'filter')} cannot determine a polynomial with degree="
            f"{degree}. Each parameter needs more values than its degree, so lower it or add some."
        )
    knowledge = _shared_knowledge(table)
    _warn_of_poor_fit(table, fit, remedy if sizes is None else "Raise the degree.")
    scales = [Scale.of(*one) for one in ranges.values()]
    return Interpolant(table.terms(fit), fit.sizes, ranges, scales, knowledge)
