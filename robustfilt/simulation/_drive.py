"""A family, driven along given paths of its parameters."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from robustfilt._util import Array, check, warn
from robustfilt.errors import ModelError
from robustfilt.model._paths import passed_rates, read_paths
from robustfilt.model._range import Range
from robustfilt.model.nonlinear._plant import NonlinearPlant
from robustfilt.model.plant._plant import Plant
from robustfilt.model.uncertainty._family import Family, centre_of
from robustfilt.model.uncertainty._plant_kinds import simulated_plant
from ._members import Members, MemberSource


@dataclass(frozen=True, eq=False)
class Drive:
    """`paths` is (1 or runs, steps, parameters), for those of `source.names`, which move."""

    source: MemberSource
    paths: Array

    @classmethod
    def of(cls, family: Family, parameters: Any, runs: int, steps: int) -> Drive:
        names = _names_in(parameters, family)
        paths = _within_ranges(read_paths(parameters, names, runs, steps), names, family)
        ranges = {name: family.moving.get(name) or Range(*family.ranges[name]) for name in names}
        for sentence in passed_rates(paths, ranges, family.nominal.dt):
            warn(sentence)
        moves = np.ptp(paths, axis=(0, 1)) > 0
        moving = [name for name, does in zip(names, moves, strict=True) if does]
        start = centre_of(family) | dict(zip(names, paths[0, 0].tolist(), strict=True))
        fixed = {name: value for name, value in start.items() if name not in moving}
        paths = paths[..., moves]
        points = paths.reshape(len(paths) * steps, len(moving))
        return cls(MemberSource(family, fixed, moving, points), paths)

    @cached_property
    def members(self) -> tuple[Members, Array]:
        """The distinct plants, and the number of the one at each (run, step) of `paths`."""
        each = self.paths.reshape(-1, self.paths.shape[2])
        points, which = np.unique(each, axis=0, return_inverse=True)
        return self.source.at(points), which.reshape(self.paths.shape[:2])

    def of_runs(self, start: int, stop: int) -> Drive:
        return self if len(self.paths) == 1 else replace(self, paths=self.paths[start:stop])

    def up_to(self, steps: int) -> Drive:
        return replace(self, paths=self.paths[:, :steps])

    def values(self, names: Collection[str]) -> dict[str, Any]:
        """``parameters=`` for a filter that measures these."""
        paths = self.paths[0] if len(self.paths) == 1 else self.paths
        moving = dict(zip(self.source.names, np.moveaxis(paths, -1, 0), strict=True))
        known = {**self.source.fixed, **moving}
        return {name: known[name] for name in names}


def _names_in(parameters: Any, family: Family) -> list[str]:
    if not isinstance(parameters, Mapping) and not hasattr(parameters, "columns"):
        raise ModelError(
            f"parameters must map names to values, as in {{{next(iter(family.ranges))!r}: values}}."
        )
    return [check.choice("a name in parameters", name, family.ranges) for name in parameters]


def _within_ranges(paths: Array, names: list[str], family: Family) -> Array:
    """The paths without the round-off by which they may pass a range. More is an error."""
    low, high = np.reshape([family.ranges[name] for name in names], (-1, 2)).T
    beyond = np.maximum(low - paths, paths - high)
    outside = beyond > 1e-9 * (high - low) + 1e-12 * np.maximum(np.abs(low), np.abs(high))
    if outside.any():
        run, step, i = np.argwhere(outside)[0]
        where = f"step {step}" + (f" of run {run}" if len(paths) > 1 else "")
        raise ModelError(
            f"{names[i]} is {paths[run, step, i]:.10g} at {where}, outside its range "
            f"[{low[i]:.10g}, {high[i]:.10g}]. Clip the values, or widen the family's range."
        )
    return np.asarray(np.clip(paths, low, high))


def outline_for(plant: Any, parameters: Any, what: str) -> Plant:
    """A linear plant with the sizes of the one to simulate. It refuses what cannot be simulated."""
    if isinstance(plant, Drive):
        return simulated_plant(plant.source.first, what)
    if isinstance(plant, Family) and isinstance(plant.nominal, Plant | NonlinearPlant):
        if parameters is None:
            raise ModelError(
                f"{what} needs one plant, not a Family. Choose one with family.at(name=value) or "
                "family.nominal, or give parameters={name: values}, with a number or one value "
                "for each step."
            )
        return simulated_plant(plant.nominal, what)
    first = simulated_plant(plant, what)
    if parameters is not None:
        raise ModelError(
            f"parameters is given, but a {type(plant).__name__} has none. Pass the rf.Family in "
            "its place, or leave parameters out."
        )
    return first


def is_nonlinear(plant: Any) -> bool:
    return isinstance(plant.source.first if isinstance(plant, Drive) else plant, NonlinearPlant)
