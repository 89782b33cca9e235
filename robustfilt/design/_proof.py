"""A task together with the numbers that settle it, and how to obtain one."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustfilt.analysis._corners import corners
from robustfilt.analysis._measures import exact, exact_cost
from robustfilt.design import _riccati
from robustfilt.design._choose import BISECTION_STEPS, LMI_METHODS, cost_of
from robustfilt.design._diagnosis import hidden_instability, instability, unproved
from robustfilt.design._lmi import Unknowns
from robustfilt.design._method import Method
from robustfilt.design._solve import Attempt, as_problem, attempts, precise, price_of_margin, solve
from robustfilt.design._task import Task
from robustfilt.design._verify import Rejected, Verdict, verify, vertex_values
from robustfilt.design._zeta import averaged
from robustfilt.errors import InfeasibleError, SolverError
from robustfilt.model._budget import Budget, fits
from robustfilt.model._checks import Array, rounded_up
from robustfilt.model._filter import Filter, all_gains

_REFINE_BELOW = 0.01  # of the normalised γ²: the margin and the tolerances then cost real accuracy
_EXACT_ROOM = 1 + 1e-6  # a bound from an exact measure leaves room for that measure's own error


@dataclass(frozen=True, eq=False)
class Proof:
    task: Task
    verdict: Verdict
    units: Mapping[str, Array]
    values: Mapping[str, Array]
    solver: str | None = None
    imposed_margin: float = 0.0
    problem: Any = None

    @property
    def method(self) -> Method | None:
        kind = LMI_METHODS.get(self.task.method)
        return None if kind is None else kind(self.task, dict(self.units))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"problem": None}  # it holds the solver's own objects

    def rebuilt_problem(self) -> Any:
        """The cvxpy problem, with its variables at the stored numbers."""
        if (method := self.method) is None:
            return None
        unknowns = Unknowns()
        problem = as_problem(method.build(unknowns), self.imposed_margin)
        for name, variable in unknowns.made.items():
            variable.value = self.values[name]
        return problem

    def recheck(self, budget: Budget) -> None:
        """Raise `Rejected` unless the stored numbers prove the stored bound for these gains."""
        task, claimed = self.task, self.verdict
        if (method := self.method) is None:
            unlimited = Budget(math.inf, math.inf)
            vertex_values(task, task.measure, claimed.gains, claimed.bound, unlimited)
            return
        found = verify(method, self.values, None)
        if found.bound is not None and not found.bound <= (claimed.bound or 0) * (1 + 1e-12):
            raise Rejected(f"the certificate proves {found.bound:.8g}, not {claimed.bound}")
        ours, theirs = all_gains(found.gains), all_gains(claimed.gains)
        for f, g in zip(ours, theirs, strict=False):
            for name in ("G", "K", "L", "J", "Ku"):
                a, b = (np.asarray(0.0 if (M := getattr(h, name)) is None else M) for h in (f, g))
                if a.shape != b.shape or np.abs(a - b).max() > 1e-7 * np.abs(a).max():
                    raise Rejected(f"the filter's {name} is not the one that the certificate gives")
        measure = "decay" if claimed.bound is None else task.measure
        vertex_values(task, measure, claimed.gains, claimed.bound, budget)


def prove(task: Task, solver: str | None, budget: Budget) -> Proof:
    """Settle a task whose method is chosen, or raise the error that explains why not."""
    kind = LMI_METHODS.get(task.method)
    order = 0 if kind is None else max(kind.size(task).cones)
    ladder = attempts(solver, order, few_cliques=averaged(task))
    if task.method == "exact":
        return _by_exact_measure(task)
    needs_stability = task.method not in ("observer", "riccati")
    if task.method == "riccati":
        needs_stability = not _riccati.serves_unstable_plants(task)
    if needs_stability and (error := instability(task)):
        raise error
    if task.method == "riccati":
        return _by_riccati(task)
    exact_rate = 0.0 if task.gains is None else _exact_rate(task, budget)
    if exact_rate >= 1:
        raise _unstable_filter(task, f" on this network (its decay rate is {exact_rate:.5g})")
    try:
        if task.searches_for_rate:
            return _least_rate(task, ladder, budget, exact_rate)
        proof = (_least_bound if task.target is None else _meeting_target)(task, ladder, budget)
    except (InfeasibleError, SolverError) as failure:
        if needs_stability and (error := hidden_instability(task)):
            raise error from None
        if needs_stability and (isinstance(failure, InfeasibleError) or _unprovable(task, ladder)):
            raise unproved(task) from None
        raise
    _require_target(task, proof.verdict.bound)
    return proof


def _unprovable(task: Task, ladder: list[Attempt]) -> bool:
    """Whether the method cannot even prove stability.

    A solver often breaks down on a problem with no solution. This one always has one, and the sign
    of its margin answers the question.
    """
    if task.method not in ("lifted", "krasovskii") or task.measure == "decay":
        return False
    plant = task.plant
    gains = task.gains or Filter(0, np.zeros(plant.n_outputs), np.zeros(plant.n_targets))
    question = replace(
        task, measure="decay", gains=gains, decay=task.decay or 1.0, target=None, timestamps=False
    )
    try:
        _solved(LMI_METHODS[task.method](question), ladder[:2], None)
    except (InfeasibleError, SolverError) as error:
        return isinstance(error, InfeasibleError)
    return False


def _solved(method: Method, ladder: list[Attempt], budget: Budget | None) -> Proof:
    found = solve(method.build, lambda values: verify(method, values, budget), ladder)
    attempt = found.attempt
    return Proof(
        method.task,
        found.verdict,
        method.units,
        found.values,
        attempt.solver,
        attempt.margin,
        found.problem,
    )


def _least_bound(task: Task, ladder: list[Attempt], budget: Budget) -> Proof:
    method = LMI_METHODS[task.method](task)
    best, cost = _solved(method, ladder, budget), cost_of(task)
    for solves in (2, 3):
        level = float(best.values["level"][0, 0]) if "level" in best.values else 1.0
        costly = price_of_margin(best.problem, best.imposed_margin) > 4e-4 * level and level < 0.2
        affordable = fits(cost.times(solves), budget)
        if not affordable or not (costly or level < _REFINE_BELOW):
            break
        method = type(method)(task, method.refined_units(max(np.sqrt(max(level, 0)), 0.03)))
        try:
            refined = _solved(method, precise(ladder), budget)
        except (InfeasibleError, SolverError):
            break
        if (refined.verdict.bound or 0) >= (best.verdict.bound or 0):
            break
        best = refined
    return best


def _meeting_target(task: Task, ladder: list[Attempt], budget: Budget) -> Proof:
    try:
        return _solved(LMI_METHODS[task.method](task), ladder[:1], budget)
    except (InfeasibleError, SolverError):
        return _least_bound(replace(task, target=None), ladder, budget)


def _require_target(task: Task, least: float | None) -> None:
    if task.target is not None and least is not None and least > task.target:
        options = ["feedthrough=True"] * (not task.feedthrough)
        options += ["timestamps=True"] * (not task.timestamps and task.network.n_modes > 1)
        options += ["method='lifted'"] * (task.method in ("he2007", "krasovskii"))
        raise InfeasibleError(
            f"gamma={task.target:g} is out of reach: the best that method {task.method!r} can "
            f"certify is {rounded_up(least)}. "
            + (f"Try {', or '.join(options)}." if options else "Ask for a larger one.")
        )


def _by_riccati(task: Task) -> Proof:
    gains, best, norm = _riccati.best_filter(task)
    bound = max(norm, best.rms) * (1 + 1e-9)
    _require_target(task, bound)
    values = {f"Sigma[{i}]": covariance for i, covariance in enumerate(best.covariance)}
    return Proof(task, Verdict(task.split(gains), bound, None, np.array([norm])), {}, values)


def _unstable_filter(task: Task, where: str) -> InfeasibleError:
    return instability(task) or InfeasibleError(
        f"the filter is not mean-square stable{where}, so no bound exists. Check its G."
    )


def _by_exact_measure(task: Task) -> Proof:
    assert task.gains is not None
    (plant,), network = task.actual
    value = exact(task.measure, plant, network, task.joined(task.gains))
    if not value * _EXACT_ROOM < (1 if task.measure == "decay" else math.inf):
        raise _unstable_filter(task, "")
    return Proof(task, Verdict(task.gains, value * _EXACT_ROOM, None, np.array([value])), {}, {})


def _exact_rate(task: Task, budget: Budget) -> float:
    """A rate that no certificate can beat, or 0 if finding one is past the budget."""
    assert task.gains is not None
    plants, network = task.actual
    linear = [corner for plant in plants for corner in corners(plant)]
    one = exact_cost("decay", linear[-1], network, task.filter_order)
    if not fits(one.times(len(linear)), budget):
        return 0.0
    return max(exact("decay", plant, network, task.joined(task.gains)) for plant in linear)


def _least_rate(task: Task, ladder: list[Attempt], budget: Budget, exact_rate: float) -> Proof:
    """Bisect on the rate, starting near the exact one, which is usually close."""
    kind = LMI_METHODS[task.method]
    units = kind(task).units

    def at(rate: float) -> Proof | None:
        try:
            return _solved(kind(replace(task, decay=rate), units), ladder[:1], None)
        except (InfeasibleError, SolverError):
            return None

    low, high, best = exact_rate, 1.0, None
    for step in range(2 * BISECTION_STEPS):
        if high - low <= 1e-4 * high * (1 if best else 1e-2) or high < 1e-6:
            break
        rate = low + (high - low) * (0.5 if step > 1 or not low else (1e-4 * low, 0.02)[step])
        if found := at(rate):
            high, best = rate, found
        else:
            low = rate
    if best is None or (method := best.method) is None:
        raise InfeasibleError("the inequalities have no solution")
    return replace(best, verdict=verify(method, best.values, budget))
