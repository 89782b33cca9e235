"""What the scheduled method would cost, and so how large its LMIs may be.

The estimates come from the problem's size alone, and their constants are empirical.
"""

import math

from robustfilt._util import Budget, Cost
from robustfilt.design.core._task import Task
from robustfilt.design.direct.system._effort import n_error_states, solve_seconds
from robustfilt.design.scheduled.certificate._plan import Plan, sampled_steps
from robustfilt.design.scheduled.system._box import MovingBox
from robustfilt.design.scheduled.system._plants import designs_observer
from ._find_gains import descent_sides, usual_degree

MOST_MEASURED, MOST_MOVING = 2, 4
# For each number of moving parameters, from the richest: the correction's two degrees, and the
# most values of the constant parameters.
_PLANS = {
    1: [(8, 3, 66), (8, 2, 40), (6, 2, 25), (4, 2, 16), (3, 1, 9)],
    2: [(5, 2, 25), (4, 2, 16), (3, 2, 12), (2, 1, 9)],
    3: [(3, 2, 16), (3, 1, 9), (2, 1, 9)],
    4: [(2, 1, 9), (1, 1, 9)],
}
_QUICK_SECONDS, _SECONDS_FOR_AN_ENTRY = 4.0, 0.14
_USUAL_SIZE = 11  # along each axis, of the solution for parameters that stand still
_STEPS_IN_A_SOLVE, _SOLVES = 20, 1.3
_MOST_SOLVES = 21
_EVALUATIONS = {"h2": 450, "hinf": 1100}


def _n_states(task: Task) -> int:
    return n_error_states(task) - (task.filter_order if designs_observer(task) else 0)


def _lmi_cost(task: Task, box: MovingBox, plan: Plan) -> Cost:
    """One solve."""
    network, n, is_h2 = task.model.network, _n_states(task), task.measure == "h2"
    plant, states = task.model.actual.plants[0], network.n_chain_states
    side = n if is_h2 else n + plant.n_disturbances + plant.n_states
    local, rows = states * n * (n + 1) / 2 + 2, states * side * (side + 1) / 2
    unknowns = plan.unknowns(box, is_h2)
    moving, total = len(unknowns.moving), local * sum(unknowns.counts)
    samples = sampled_steps(box, [_USUAL_SIZE] * box.dimension, plan)
    points = len(samples.here) * len(samples.constants)
    products = total**3 / 3 + points * local**2 * (8 * rows + 4 * moving**2)
    entries = points * local * rows * (8 + 3 * network.n_modes / states**2) + 8 * total**2
    seconds = 4e-11 * products + 1.5e-9 * entries + points * states * (2e-5 + 4e-7 * side**2)
    pairs = len(unknowns.counts) * (len(unknowns.counts) + 1) / 2
    numbers = total**2 + 2 * points * local * rows + (pairs + 1) * (moving * local) ** 2
    return Cost(_STEPS_IN_A_SOLVE * seconds, 0.35 + 8e-9 * numbers)


def _plans(task: Task, box: MovingBox) -> list[Plan]:
    most_nodes = int(min(max(8 / solve_seconds(task, _n_states(task)), 200), 6000))
    return [Plan(*one, most_nodes) for one in _PLANS[box.n_moving]]


def chosen_plan(task: Task, box: MovingBox, budget: Budget) -> Plan:
    """The richest that is quick for a P of this size, and well within the budget."""
    plans = _plans(task, box)
    costs = [_lmi_cost(task, box, plan) for plan in plans]
    seconds = min(
        max(_QUICK_SECONDS, _SECONDS_FOR_AN_ENTRY * _n_states(task) ** 2), budget.seconds / 6
    )
    gigabytes = min(budget.gigabytes, 1.5)
    within = (
        p
        for p, c in zip(plans, costs, strict=True)
        if c.seconds <= seconds and c.gigabytes <= gigabytes
    )
    return next(within, plans[-1])


def _descent_cost(task: Task, box: MovingBox) -> Cost:
    if task.gains is not None:
        return Cost(0.0, 0.0)
    k, model, order = box.n_measured, task.model, task.filter_order
    plants = math.prod(descent_sides(box)) * min(2 ** (box.dimension - box.n_moving) + 1, 17)
    sets = model.network.n_modes if task.structure.timestamps else 1
    read = model.actual.network.n_outputs + (0 if designs_observer(task) else order)
    gains = sets * (order + model.plant.n_targets) * read * math.comb(k + usual_degree(box), k)
    seconds = 3e-3 + plants * (2.5 * solve_seconds(task, _n_states(task)) + 5e-5) + 1e-9 * gains**2
    return Cost(_EVALUATIONS[task.measure] * seconds, 0.2 + 4e-8 * gains**2)


def affordable_solves(task: Task, box: MovingBox, plan: Plan, budget: Budget) -> int:
    """How often the LMIs may be solved, over all attempts."""
    return int(min(max(budget.seconds / 2 / _lmi_cost(task, box, plan).seconds, 3), _MOST_SOLVES))


def total_cost(task: Task, budget: Budget | None) -> Cost:
    """With no budget, that of the least plan."""
    box = MovingBox(task)
    plan = _plans(task, box)[-1] if budget is None else chosen_plan(task, box, budget)
    lmis, descent = _lmi_cost(task, box, plan), _descent_cost(task, box)
    proof = 2e-6 * 4 ** len(box.stepping) * 8**box.dimension * _n_states(task) ** 2
    proof *= task.model.network.n_chain_states * (1 if task.measure == "h2" else 6)
    seconds = 2 + descent.seconds + _SOLVES * (lmis.seconds + proof)
    return Cost(seconds, max(lmis.gigabytes, descent.gigabytes))


def search_cost(task: Task) -> Cost:
    """One search for the worst constant plant and the worst sweep."""
    solves = 600 if task.measure == "h2" else 6000
    return Cost(1 + solves * solve_seconds(task, _n_states(task)), 0.5)
