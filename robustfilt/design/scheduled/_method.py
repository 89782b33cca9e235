"""``method="scheduled"``: find the gains, find a Lyapunov function, and check both."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from robustfilt._util import Array, Budget, Cost, count, one_blas_thread
from robustfilt.design.core._features import ANY_FILTER, ANY_LINEAR_PLANT, ANY_NETWORK, Feature
from robustfilt.design.core._method import Method, Resources
from robustfilt.design.core._proof import CheckFailed, Proof, ProvenBound
from robustfilt.design.core._task import NORMS, Task
from robustfilt.design.direct.certificate._check import require_noisiest_ends
from robustfilt.design.direct.search._worst_plant import exact_norm_at
from robustfilt.design.direct.system._effort import n_error_states
from robustfilt.design.direct.system._uncertain_set import UncertainSet
from robustfilt.design.scheduled.certificate._inequality import Inequalities, Lyapunov
from robustfilt.design.scheduled.certificate._record import as_arrays, from_arrays
from robustfilt.design.scheduled.certificate._search import (
    LyapunovSearch,
    NoLyapunovFunction,
    OutOfSolves,
    Unstable,
)
from robustfilt.design.scheduled.system._box import MovingBox
from robustfilt.design.scheduled.system._gains import filter_of, series_of, unfollowed
from robustfilt.design.scheduled.system._plants import MovingPlants, designs_observer
from robustfilt.errors import InfeasibleError, RobustFiltError, SolverError, TooLargeError
from robustfilt.model.filter._filter import FixedGainFilter
from robustfilt.model.polynomial import _chebyshev as chebyshev
from . import _effort as effort
from ._find_gains import ScheduledDescent

_RANDOM_CHECKS = 6


@contextmanager
def quietly() -> Iterator[None]:
    """Overflow is silent within it, since a trial filter may be unstable."""
    with np.errstate(all="ignore"), one_blas_thread():
        yield


def _largest(g: Array) -> float:
    """A little more than the largest √g, which the proof has to confirm."""
    axes = [chebyshev.nodes(1 if size == 1 else 100 * size, ends=True) for size in g.shape]
    return float(np.sqrt(chebyshev.on_grid(g, axes).max()) * (1 + 3e-4))


def _frozen_norms(task: Task, box: MovingBox, gains: FixedGainFilter, g: Array) -> Array:
    """The exact norms at the corners, by `analysis`. Neither they nor some inside may pass √g."""
    space = UncertainSet(task)
    points = np.vstack([space.corners, space.centre, space.random(_RANDOM_CHECKS, seed=1)])
    bounds, norms = np.sqrt(chebyshev.at_points(g, box.coordinates(points))), []
    for point, bound in zip(points, bounds.tolist(), strict=True):
        norms.append(exact_norm_at(space, point, gains, 1e-5, bound))
        if not norms[-1] <= bound:
            raise CheckFailed(
                f"the exact norm {norms[-1]:.8g}{space.at_clause(point)} is above the bound "
                f"{bound:.8g}"
            )
    return np.array(norms[: len(space.corners)])


def _filters(plants: MovingPlants, say: Callable[[str], None]) -> Iterator[FixedGainFilter]:
    """The one to prove; and for a design then gains of lower degree, which a rate upsets less."""
    task, box = plants.task, plants.box
    if task.gains is not None:
        yield task.gains
        return
    for degree in (None, 1, 0) if box.n_measured else (None,):
        say("designing")
        yield filter_of(task, box, ScheduledDescent(plants, degree).minimise())


def _no_bound(task: Task) -> InfeasibleError:
    rates = " and ".join(name for name, one in task.model.moving.items() if one.rate)
    if not rates:
        return InfeasibleError(
            "no Lyapunov function was found for the whole box. Narrow the ranges."
        )
    remedy = "Lower the rate, or narrow the ranges."
    if task.gains is not None:
        remedy = "Lower the rate, or design the gains for it with rf.design_filter."
    return InfeasibleError(
        f"the error is stable while the parameters stand still, but no bound was found that holds "
        f"while {rates} may change so fast. The error may then grow without limit. {remedy}"
    )


def _proof_of(
    plants: MovingPlants,
    task: Task,
    gains: FixedGainFilter,
    find: Callable[[Array, Inequalities], Lyapunov],
) -> Proof:
    series = series_of(plants.task, plants.box, gains)
    plants.require_tracked(series)
    inequalities = Inequalities(plants, series)
    found = find(series, inequalities)
    inequalities.require_all(found, bound := _largest(found.g))
    verdict = ProvenBound(gains, bound, None, _frozen_norms(task, plants.box, gains, found.g))
    return Proof(task, verdict, {}, as_arrays(found), solver="interior point")


def _proof(task: Task, resources: Resources) -> Proof:
    resources.say("fitting the plants")
    plants = MovingPlants(task)
    plants.require_stable()
    plan = effort.chosen_plan(task, plants.box, resources.budget)
    solves = iter(range(effort.affordable_solves(task, plants.box, plan, resources.budget)))

    def find(series: Array, inequalities: Inequalities) -> Lyapunov:
        return LyapunovSearch(plants, series, plan, solves).find(inequalities, resources.say)

    error: RobustFiltError = _no_bound(task)
    for gains in _filters(plants, resources.say):
        try:
            return _proof_of(plants, task, gains, find)
        except OutOfSolves:
            raise TooLargeError(
                f"no bound was proved within the budget of {resources.budget.seconds:g} s. Lower "
                "the rates or narrow the ranges, or allow more with budget=."
            ) from None
        except NoLyapunovFunction:
            error = _no_bound(task)
        except Unstable as unstable:
            error = InfeasibleError(
                f"the filter is not mean-square stable at {plants.box.describe(unstable.s)}, so no "
                f"bound exists. {'Narrow the ranges' if task.gains is None else 'Check its G'}."
            )
        except (CheckFailed, np.linalg.LinAlgError) as failure:
            error = SolverError(
                f"no bound could be proved: {failure}. Narrow the ranges, or raise tolerance=."
            )
    raise error


class Scheduled(Method):
    def measures_for(self, task: Task) -> tuple[str, ...]:
        """None where nothing moves, so that no refusal offers this method then."""
        return super().measures_for(task) if task.model.moving else ()

    def cancels_input(self, task: Task) -> bool:
        return designs_observer(task)

    def require_stability(self, task: Task) -> None:
        """That shows only once the plants are fitted, which `solve` does first."""

    def cost(self, task: Task) -> Cost:
        return effort.total_cost(task, Budget())

    def least_cost(self, task: Task) -> Cost:
        return effort.total_cost(task, None)

    def describe_size(self, task: Task) -> str:
        box = MovingBox(task)
        return (
            f"with {count(box.dimension, 'parameter')}, of which {len(box.stepping)} with a rate, "
            f"and an error system of {n_error_states(task)} states"
        )

    def solve(self, task: Task, resources: Resources) -> Proof:
        with quietly():
            return _proof(task, resources)

    def recheck(self, proof: Proof, budget: Budget) -> None:
        task, claimed = proof.task, proof.verdict
        require_noisiest_ends(task.model)
        if not (bound := claimed.bound or 0.0) > 0 or claimed.vertex_values is None:
            raise CheckFailed("it states no bound")
        if reason := unfollowed(task.model, claimed.gains):
            raise CheckFailed(reason)
        with quietly():
            try:
                plants = MovingPlants(task)
                plants.require_tracked(series := series_of(plants.task, plants.box, claimed.gains))
            except InfeasibleError:
                raise CheckFailed("the filter does not follow a mode that never decays") from None
            like = plants.closed(series, plants.box.centre[None])
            found = from_arrays(proof.values, plants.box, like, task.measure)
            try:
                Inequalities(plants, series).require_all(found, bound)
            except np.linalg.LinAlgError:
                raise CheckFailed("its certificate's numbers are out of range") from None
            norms = _frozen_norms(task, plants.box, claimed.gains, found.g)
        stated = claimed.vertex_values
        if norms.shape != stated.shape or not np.abs(norms - stated).max() <= 1e-3 * bound:
            raise CheckFailed("the exact norms that it states are not its filter's")


SCHEDULED = Scheduled(
    name="scheduled",
    designs=NORMS,
    certifies=NORMS,
    supports=ANY_LINEAR_PLANT | ANY_NETWORK | ANY_FILTER | {Feature.FAMILY, Feature.MOVING},
)
