"""The worst plant for a filter, and the same for the baselines of a design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from robustfilt._util import Array, Budget, fits
from robustfilt.design.core._nominal import kalman_gains, no_filter
from robustfilt.design.core._proof import Proof, WorstPoint
from robustfilt.design.core._settling import settling_steps, slowest_rate
from robustfilt.design.core._task import Task
from robustfilt.design.direct._direct_method import DIRECT
from robustfilt.design.direct.search._worst_plant import search_worst
from robustfilt.design.direct.system._effort import search_cost
from robustfilt.design.direct.system._plants import FittedPlants, LiftedPlants
from robustfilt.design.direct.system._uncertain_set import UncertainSet
from robustfilt.errors import SolverError, TooLargeError
from robustfilt.model.filter._filter import FixedGainFilter
from robustfilt.model.mjls._lifting import history_layout
from robustfilt.model.network._network import ChannelLike
from robustfilt.model.plant._plant import Plant, TimeVaryingPlant
from ._delivery import delivered


@dataclass(frozen=True, eq=False)
class WorstCase:
    """The worst plant that a search found. It is no proof that none is worse.

    Attributes
    ----------
    value : float
        The exact norm there, or ``inf`` if the error system is unstable.
    parameters : mapping of name to float, or ndarray
        A family's parameters, or a polytope's weights. If a sweep is worst, each parameter that
        it moves has an array, with the values of one period.
    plant : Plant or TimeVaryingPlant
    channel : Channel, list of Channel or None
    """

    value: float
    parameters: Mapping[str, Any] | Array
    plant: Plant | TimeVaryingPlant
    channel: ChannelLike
    _where: str = ""

    def __repr__(self) -> str:
        where = f" at {self._where}" if self._where else ""
        return f"WorstCase({self.value:.5g}{where})"


def describe_worst(space: UncertainSet, worst: WorstPoint) -> WorstCase:
    """A point of the uncertain set, as users see it."""
    point = worst.point
    return WorstCase(
        worst.value,
        space.parameters(point),
        space.plant(point),
        space.channel(point),
        space.describe(point),
    )


class Baselines:
    """What a result is compared with: the nominal Kalman filter, and no filter at all.

    Each figure is found when it is first asked for, and is None where it does not apply.
    """

    def __init__(self, proof: Proof) -> None:
        gains, self._verdict = proof.verdict.gains, proof.verdict
        self._task: Task = replace(proof.task, gains=gains)
        if proof.task.gains is not None:
            self._task = self._task.with_structure(
                timestamps=gains.uses_ages, feedthrough=gains.uses_current_reading
            )

    def available_within(self, seconds: float) -> bool:
        """Whether they apply, and take no longer by estimate. A direct design always has them."""
        task = self._task
        if not DIRECT.serves(task):
            return False
        order = history_layout(*task.model.actual).size
        whole = replace(task, gains=None).with_structure(order=order)
        quick = fits(search_cost(whole).times(4), Budget(seconds))
        return not task.model.delays and (quick or task.method == "direct")

    @cached_property
    def _plants(self) -> LiftedPlants:
        return FittedPlants(self._task)

    def _search(self, gains: FixedGainFilter | None) -> WorstPoint | None:
        try:
            return None if gains is None else search_worst(self._plants, gains)
        except (SolverError, TooLargeError):
            return None

    @cached_property
    def _available(self) -> bool:
        return self.available_within(Budget().seconds)

    @cached_property
    def worst_point(self) -> WorstPoint | None:
        """Where in `space` the result's own filter does worst."""
        if (proved := self._verdict.worst) is None:
            return self._search(self._verdict.gains if self._available else None)
        return WorstPoint(proved.value, UncertainSet(self._task).in_whole(proved.point))

    @cached_property
    def worst(self) -> WorstCase | None:
        return None if self.worst_point is None else describe_worst(self.space, self.worst_point)

    @cached_property
    def space(self) -> UncertainSet:
        return UncertainSet(self._task).whole

    @cached_property
    def nominal_filter(self) -> FixedGainFilter | None:
        if not self._available:
            return None
        model = self._task.model
        centre = model.plant if model.noise_ranges else self.space.plant(self.space.centre)
        gains = kalman_gains(self._task, centre)
        return None if gains is None else delivered(gains, self._task, own_states=True)

    @cached_property
    def nominal_worst(self) -> float | None:
        found = self._search(self.nominal_filter)
        return None if found is None else found.value

    @cached_property
    def settling_steps(self) -> float | None:
        rate = slowest_rate(self._task, self._verdict.gains)
        return None if rate is None else settling_steps(rate)

    @cached_property
    def unfiltered(self) -> float | None:
        found = self._search(no_filter(self._task) if self._available else None)
        return None if found is None else found.value
