"""The worst drive for a filter while parameters move, and the same for a design's baselines."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from robustfilt._util import Budget, FrozenMap, check, fits
from robustfilt.design.core._frozen import frozen_at
from robustfilt.design.core._nominal import kalman_gains
from robustfilt.design.core._proof import WorstPoint
from robustfilt.design.core._settling import settling_steps, slowest_rate
from robustfilt.design.core._task import Task
from robustfilt.design.direct.system._gain_arrays import as_gains
from robustfilt.design.direct.system._uncertain_set import UncertainSet, all_pairs
from robustfilt.design.scheduled._effort import search_cost
from robustfilt.design.scheduled._sweeps import WorstDrive, worst_drive
from robustfilt.design.scheduled.system._box import MovingBox
from robustfilt.design.scheduled.system._gains import filter_of, fine_nodes, shortest_series
from robustfilt.errors import SolverError, TooLargeError
from robustfilt.model.filter._filter import FixedGainFilter
from robustfilt.model.plant._plant import Plant
from robustfilt.model.polynomial import _chebyshev as chebyshev
from robustfilt.model.uncertainty._box import describe_point
from ._delivery import delivered
from ._worst_case import Baselines, WorstCase, describe_worst


def describe_drive(task: Task, drive: WorstDrive) -> WorstCase:
    """As users see it. A parameter that is swept has the values of one period."""
    space = UncertainSet(task)
    frozen = describe_worst(
        space.whole, WorstPoint(drive.value, space.in_whole(drive.frozen.point))
    )
    if drive.path is None:
        return frozen
    points = np.array([space.in_whole(point) for point in drive.path])
    paths = zip(space.whole.names, points[:, 1:].T, strict=True)
    swept = {name: check.frozen(values) for name, values in paths if np.ptp(values)}
    named = space.whole.named(points[0])
    where = [f"{name} swept from {v.min():.5g} to {v.max():.5g}" for name, v in swept.items()]
    where[-1] += f" and back every {len(points)} steps"
    if rest := {name: named[name] for name in space.whole.names if name not in swept}:
        where.append(describe_point(rest))
    plant = Plant.time_varying(lambda k: space.whole.plant(points[k % len(points)]))
    return replace(
        frozen, parameters=FrozenMap(named | swept), plant=plant, _where=", ".join(where)
    )


def _scheduled_kalman_gains(task: Task) -> FixedGainFilter | None:
    """The Kalman gains for each value of the measured parameters, with the others at the centre."""
    box = MovingBox(task)
    s = all_pairs(chebyshev.grid(fine_nodes(box.n_measured)), box.centre[None, box.n_measured :])
    space = UncertainSet(task)
    each = [kalman_gains(task, space.plant(point)) for point in box.points(s)]
    found = [one for one in each if one is not None]
    if len(found) < len(each) or len({one.order for one in found}) > 1:
        return None
    if n_inputs := found[0].n_inputs:  # an observer reads u, whether the bound covers it or not
        task = task.with_model(input_sizes=np.ones(n_inputs), spectra=None)
    values = np.array([as_gains(task, one) for one in found])
    return filter_of(task, box, shortest_series(values, box.n_measured))


class MovingBaselines(Baselines):
    """The nominal Kalman gains are scheduled too, and each search includes sweeps."""

    def available_within(self, seconds: float) -> bool:
        return fits(search_cost(self._task).times(3), Budget(seconds))

    def _drive(self, gains: FixedGainFilter | None) -> WorstDrive | None:
        try:
            return None if gains is None else worst_drive(replace(self._task, gains=gains))
        except (SolverError, TooLargeError):
            return None

    def _search(self, gains: FixedGainFilter | None) -> WorstPoint | None:
        found = self._drive(gains)
        return None if found is None else found.frozen._replace(value=found.value)

    @cached_property
    def _own_drive(self) -> WorstDrive | None:
        return self._drive(self._verdict.gains if self._available else None)

    @cached_property
    def worst_point(self) -> WorstPoint | None:
        """Where in `space` the filter does worst, while the parameters stand still."""
        if (found := self._own_drive) is None:
            return None
        return found.frozen._replace(point=UncertainSet(self._task).in_whole(found.frozen.point))

    @cached_property
    def worst(self) -> WorstCase | None:
        return None if self._own_drive is None else describe_drive(self._task, self._own_drive)

    @cached_property
    def nominal_filter(self) -> FixedGainFilter | None:
        task = replace(self._task, gains=None, model=self._task.model.whole())
        gains = _scheduled_kalman_gains(task) if self._available else None
        return None if gains is None else delivered(gains, task, own_states=True)

    @cached_property
    def settling_steps(self) -> float | None:
        """The longest at the ends and the middle of the measured ranges."""
        ranges = self._task.model.measured
        points = chebyshev.grid(
            [np.linspace(one.low, one.high, 3) for one in ranges.values()]
        ).tolist()
        each = [frozen_at(self._verdict.gains, dict(zip(ranges, at, strict=True))) for at in points]
        rates = [slowest_rate(self._task, gains) for gains in each]
        return None if None in rates else settling_steps(max(filter(None, rates), default=0.0))
