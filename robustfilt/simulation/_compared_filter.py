"""One filter in a comparison, and how to run it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustfilt._util import Array
from robustfilt.errors import ModelError
from robustfilt.model.network._network import Network
from robustfilt.model.plant._equations import operating_point_of
from robustfilt.model.plant._plant import Plant
from robustfilt.model.uncertainty._family import Family
from robustfilt.model.uncertainty._plant_kinds import simulated_plant
from ._drive import Drive
from ._simulate import Trajectory


@dataclass(frozen=True)
class ComparedFilter:
    """A user's filter is any object with ``run``, so its other attributes are optional."""

    name: Any
    runner: Any
    network: Network
    """The true one."""

    @classmethod
    def of(
        cls, name: Any, given: Any, truth: Plant, network: Network, x0: Any, P0: Any
    ) -> ComparedFilter:
        """A design stands for its filter, and an estimator is told how the plant starts."""
        runner: Any = given if hasattr(given, "run") else getattr(given, "filter", None)
        if not hasattr(runner, "run") or isinstance(runner, type):
            raise ModelError(
                f"filters[{name!r}] is a {type(given).__name__}, but it must be a filter, a "
                "design, an estimator, or any object with run(y, ages, u)."
            )
        if not hasattr(runner, "with_prior"):
            return cls(name, runner, network)
        with _named(name):
            own = runner.plant.nominal if isinstance(runner.plant, Family) else runner.plant
            n = simulated_plant(own, "compare").n_states
            if x0 is None and n == truth.n_states:
                x0 = operating_point_of(truth).x
            return cls(name, runner.with_prior(x0, np.zeros((n, n)) if P0 is None else P0), network)

    @property
    def _measured(self) -> Mapping[str, Any]:
        found = getattr(self.runner, "measured", None)
        return found if isinstance(found, Mapping) else {}

    def require_parameters(self, drive: Drive | None) -> None:
        """Raise unless the truth has every parameter that the filter measures."""
        for name in self._measured:
            if drive is None or name not in drive.source.family.ranges:
                raise ModelError(
                    f"filters[{self.name!r}] is told {name} at every step, but the plant has no "
                    f"such parameter. Compare on a Family that has it, with parameters={{{name!r}: "
                    "values}."
                )

    def _ages(self, run: Trajectory) -> Array:
        """The ages on the filter's own channels, which need not be laid out like the true ones."""
        rows, true = getattr(self.runner, "rows", None), self.network
        if not rows or not getattr(self.runner, "uses_ages", False):
            return run.ages
        if max(map(max, rows)) >= true.n_outputs:
            return run.ages  # the filter refuses y itself
        by_row = true.row_ages(run.ages.reshape(*run.y.shape[:2], -1))
        ages = []
        for group in map(list, rows):
            ages.append(by_row[..., group].max(axis=-1))
            if ((by_row[..., group] != ages[-1][..., None]) & ~np.isnan(run.y[..., group])).any():
                raise ModelError(
                    f"it takes rows {group} of y as one packet, but on the true network they have "
                    "different ages. Build it for a channel with the true rows."
                )
        return np.stack(ages, axis=-1)

    def errors(self, run: Trajectory, drive: Drive | None) -> tuple[Array, Array | None]:
        """z − ẑ, and the variance that the filter claims for it, if it makes such a claim."""
        u = run.u if getattr(self.runner, "n_inputs", 1) else None
        told = {"parameters": drive.values(self._measured)} if drive and self._measured else {}
        with _named(self.name):
            estimate = self.runner.run(run.y, self._ages(run), u, **told)
        z = np.asarray(getattr(estimate, "z", estimate))
        if z.shape != run.z.shape:
            raise ModelError(
                f"filters[{self.name!r}] gives estimates of shape {z.shape}, but the plant's z has "
                f"shape {run.z.shape}."
            )
        return run.z - z, getattr(estimate, "z_variance", None)


@contextmanager
def _named(name: Any) -> Iterator[None]:
    """Put the filter's name in front of an error."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"filters[{name!r}]: {error}") from None
