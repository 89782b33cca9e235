"""A filter as one mapping of matrices, and copies of it with some of them changed."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from robustfilt._util import Array
from robustfilt.errors import ModelError
from robustfilt.model._shapes import FILTER_MATRICES, Shape
from ._filter import Filter, FixedGainFilter, SwitchedFilter, all_gains, mode_key, modes_of

_ARGUMENTS = tuple(inspect.signature(Filter).parameters)


def filter_matrices(f: Filter, *, n_inputs: int | None = None) -> dict[str, Array]:
    """The matrices that it has. With `n_inputs`, an absent Ku or Ju is there too, as zeros."""
    sizes = {"xf": f.order, "y": f.n_outputs, "z": f.n_targets, "u": n_inputs or 0}
    found = {}
    for name, shape in FILTER_MATRICES.items():
        if (M := getattr(f, name)) is not None:
            found[name] = M
        elif n_inputs is not None:
            found[name] = np.zeros((sizes[shape.rows], sizes[shape.columns]))
    return found


def gain_tables(gains: FixedGainFilter, *, with_zeros: bool = False) -> dict[str, Array]:
    """Each matrix that some mode has, or with zeros every one, with the modes on a first axis."""
    modes = all_gains(gains)
    present = {name for f in modes for name in filter_matrices(f)}
    each = [filter_matrices(f, n_inputs=gains.n_inputs) for f in modes]
    names = [name for name in FILTER_MATRICES if with_zeros or name in present]
    return {name: np.array([M[name] for M in each]) for name in names}


def stacked_tables(filters: Sequence[FixedGainFilter]) -> dict[str, Array]:
    """Each matrix that some filter has, as (filter, mode, row, column). Their modes match."""
    each = [gain_tables(one, with_zeros=True) for one in filters]
    present = {name for one in filters for f in all_gains(one) for name in filter_matrices(f)}
    return {name: np.array([own[name] for own in each]) for name in each[0] if name in present}


def system_matrices(gains: FixedGainFilter) -> Array:
    """[[G, K, Ku], [L, J, Ju]], for each mode."""
    blocks = {FILTER_MATRICES[name]: M for name, M in gain_tables(gains, with_zeros=True).items()}
    return np.block([[blocks[Shape(to, of)] for of in ("xf", "y", "u")] for to in ("xf", "z")])


def with_tables(like: FixedGainFilter, tables: Mapping[str, Array]) -> FixedGainFilter:
    """The inverse of `gain_tables`, for a filter with the modes of `like`."""
    each = (
        Filter(**dict(zip(tables, matrices, strict=True)), dt=like.dt)
        for matrices in zip(*tables.values(), strict=True)
    )
    return map_gains(like, lambda _: next(each))


def with_arguments(f: Filter, **changes: Any) -> Filter:
    """A copy in which the named arguments of `Filter` are changed. It has no guarantee."""
    return Filter(**({name: getattr(f, name) for name in _ARGUMENTS} | changes))


def rescaled(f: Filter, units: Mapping[str, Array]) -> Filter:
    """The same filter, for signals that are each divided by their `units`."""
    changes = {}
    for name, M in filter_matrices(f).items():
        shape = FILTER_MATRICES[name]
        changes[name] = M * units[shape.columns] / units[shape.rows][:, None]
    return with_arguments(f, **changes)


def map_gains(gains: FixedGainFilter, change: Callable[[Filter], Filter]) -> FixedGainFilter:
    """The filter with `change` applied to its gains in each mode.

    In a scheduled filter it is applied to each term, so it must be linear in the gains.
    """
    return gains._mapped(change)


def in_basis(gains: FixedGainFilter, basis: Array) -> FixedGainFilter:
    """The same filter from y to ẑ, whose state is ``basis⁻¹ xf``."""

    def change(f: Filter) -> Filter:
        changes = {}
        for name, M in filter_matrices(f).items():
            shape = FILTER_MATRICES[name]
            M = M @ basis if shape.columns == "xf" else M
            changes[name] = np.linalg.solve(basis, M) if shape.rows == "xf" else M
        return with_arguments(f, **changes)

    return map_gains(gains, change)


def _outline(gains: FixedGainFilter) -> dict[str, Any]:
    """What filters must share for their gains to be added."""
    names = ("order", "n_outputs", "n_targets", "n_inputs", "dt", "uses_ages", "period")
    found = {name: getattr(gains, name) for name in names}
    if isinstance(gains, SwitchedFilter):
        found |= {"modes": [mode_key(mode) for mode in sorted(modes_of(gains))], "rows": gains.rows}
    return found


def require_same_pattern(
    one: FixedGainFilter, other: FixedGainFilter, subject: str, other_subject: str, remedy: str = ""
) -> None:
    """Raise unless two filters have the same sizes and modes."""
    theirs = _outline(other)
    for name, value in _outline(one).items():
        if value != theirs[name]:
            text = f"{subject} has {name} = {value}, but {other_subject} has {theirs[name]}."
            raise ModelError(f"{text} {remedy}".rstrip())


def in_order_of(gains: FixedGainFilter, like: FixedGainFilter) -> FixedGainFilter:
    """The same gains, with their modes listed as in another filter that has the same ones."""
    if not isinstance(gains, SwitchedFilter) or not isinstance(like, SwitchedFilter):
        return gains
    if list(gains.modes) == list(like.modes):
        return gains
    modes = {key: gains.modes[key] for key in like.modes}
    return SwitchedFilter(modes, rows=gains.rows, period=gains.period)
