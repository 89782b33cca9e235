"""What the direct method would cost, from a problem's size alone.

The unit of work is one Stein equation, and the constants are empirical. Choices that depend on time
use these estimates and never a clock, so that results repeat.
"""

from collections.abc import Mapping

import numpy as np

from robustfilt._util import Array, Cost
from robustfilt.design.core._observers import observer_serves
from robustfilt.design.core._task import Task
from robustfilt.model.mjls._lifting import history_layout
from robustfilt.model.plant._matrices import matrices
from ._hull import affine_rank

ROUND_SECONDS = {"h2": 0.007, "hinf": 0.025}
"""What any attempt at a cell costs, however small."""
WIDEST_TOLERANCE = 1.0
FEW_PARAMETERS = 4
"""Up to so many, a proof is quick enough to take every range as it comes."""
CHECKS_IN_A_SOLVE = 10
"""Checking a certificate at so many nodes costs as much as finding it at one."""
_NODES = 7.0  # of a cell's grid, for each range
_CELLS = {"h2": 1.5, "hinf": 2.2}  # for each parameter, at the default tolerance
_HELD_AT_A_NODE = {"h2": 1.5, "hinf": 5.0}
_HELD_FOR_A_COEFFICIENT = 6.0
_SMALL_SOLVE = 3e-4
_SOLVES_AT_A_NODE = {"h2": 1.5, "hinf": 4.0}
_SOLVES_IN_A_NORM = {"h2": 3.0, "hinf": 18.0}
_SOLVES_IN_A_DESCENT = {"h2": 250.0, "hinf": 1600.0}
_MORE_PLANTS = 1.8  # for each of the first parameters, a descent grows by this factor


def n_error_states(task: Task) -> int:
    """The number of states of the error system."""
    size = history_layout(*task.model.actual).size
    return size + (0 if observer_serves(task) else task.filter_order)


def n_parameters(task: Task) -> int:
    """The dimension of the uncertain set."""
    plants = task.model.actual.plants
    rows = [np.concatenate([M.ravel() for M in matrices(p).values()]) for p in plants]
    return affine_rank(np.array(rows)) + _free_ranges(task)


def _free_ranges(task: Task) -> int:
    return len(_widths(task.model.searched_ranges))


def solve_seconds(task: Task, size: int | None = None) -> float:
    """One Stein equation in a batch. By default it has the size of the error system."""
    size, network = size or n_error_states(task), task.model.network
    terms = network.n_modes * (1 if task.model.plant.multiplicative is None else 2)
    states, branches = network.n_chain_states, terms / network.period
    products = states * (2 * branches + 20) * (5 if network.independent else 9)
    chain = 0.0 if network.period == 1 else 2e-11 * states**3  # its stationary distribution
    return products * (4e-11 * size**3 + 1.5e-9 * size**2 + 3e-7) + chain


def is_small(task: Task) -> bool:
    """Whether the last tenth of a percent is cheap."""
    return solve_seconds(task) < _SMALL_SOLVE


def norm_accuracy(task: Task) -> float:
    """The relative accuracy of the exact norm at the worst point."""
    return 1e-7 if is_small(task) else min(3e-6, task.tolerance / 100)


def node_seconds(task: Task) -> float:
    """Finding the certificate at one node of a cell's grid."""
    return solve_seconds(task) * _SOLVES_AT_A_NODE[task.measure]


def search_points(task: Task, measure: str, thorough: bool = False) -> int:
    """How many plants a search starts from. A small problem can afford to look closely."""
    seconds = solve_seconds(task) * _SOLVES_IN_A_NORM[measure]
    if thorough and task.model.family:  # the family's own function is called
        seconds += 2e-3
    most = 40 * len(task.model.polytope) + 90 * len(task.model.ranges)
    return int(np.clip((1.0 if thorough else 0.04) / seconds, 9, most if thorough else 36))


def _gigabytes(task: Task, matrices: float) -> float:
    """The memory for so many unknowns of a Stein equation, and for the systems themselves."""
    network = task.model.network
    each = 8e-9 * n_error_states(task) ** 2 * network.n_chain_states
    weights = 0.0 if network.period == 1 else 1e-6 * network.n_chain_states * network.n_modes
    return 0.15 + each * (matrices + 60 * network.n_modes / network.period) + weights


def search_cost(task: Task) -> Cost:
    """One thorough search for the worst plant."""
    corners = len(task.model.polytope) * 2 ** _free_ranges(task)
    points = search_points(task, task.measure, thorough=True) + corners + 20 * np.log2(corners)
    seconds = solve_seconds(task) * _SOLVES_IN_A_NORM[task.measure]
    if task.model.family:
        seconds += 1e-3
    return Cost(float(0.05 + points * seconds), _gigabytes(task, 300))


def descent_cost(task: Task) -> Cost:
    """Finding the gains, which costs nothing if they are given."""
    if task.gains is not None:
        return Cost(0.0, 0.0)
    solves = _SOLVES_IN_A_DESCENT[task.measure] * _MORE_PLANTS ** min(n_parameters(task), 4)
    return Cost(solves * (solve_seconds(task) + 1.5e-4), _gigabytes(task, 600))


def _widths(ranges: Mapping[str, tuple[float, float]]) -> Array:
    """Half of each free range, as a fraction of its centre. It is 1 for a range that holds 0."""
    return np.array([(b - a) / (abs(a) + abs(b)) for a, b in ranges.values() if a < b])


def _nodes_by_axis(task: Task) -> Array | None:
    """On the grid that checks a cell. A narrow range needs only a low degree.

    None for few parameters, where it hardly matters.
    """
    if (p := n_parameters(task)) <= FEW_PARAMETERS or not task.model.ranges:
        return None
    widths = _widths(task.model.searched_ranges)
    widths = np.pad(widths, (0, p - len(widths)), constant_values=1)
    return np.asarray(np.minimum(4 + 8 * np.sqrt(widths), _NODES))


def _proof_seconds(task: Task, tolerance: float) -> float:
    """If it needs no more cells than is usual."""
    p = n_parameters(task)
    nodes = (_NODES if task.model.ranges else 4.5) ** p
    if (sizes := _nodes_by_axis(task)) is not None:  # cells are larger, and only some axes are cut
        p, nodes = FEW_PARAMETERS, (sizes - 2.5).prod() + sizes.prod() / CHECKS_IN_A_SOLVE
    cells = _CELLS[task.measure] ** (p * max(np.log(0.3 / tolerance), 0) / np.log(60))
    return float(cells * nodes * node_seconds(task))


def _proof_matrices(task: Task) -> float:
    """How many unknowns of a Stein equation would fill the memory that a proof takes."""
    for_any_ranges = 16 * 8.0 ** n_parameters(task)
    if (sizes := _nodes_by_axis(task)) is None:
        return for_any_ranges
    family = task.model.family
    coefficients = (2 + 12 * np.sqrt(_widths(family.ranges if family else {}))).prod()
    held = sizes.prod() * _HELD_AT_A_NODE[task.measure] + coefficients * _HELD_FOR_A_COEFFICIENT
    return min(float(held), for_any_ranges)


def total_cost(task: Task, tolerance: float | None = None) -> Cost:
    """A design and its proof."""
    seconds = descent_cost(task).seconds + _proof_seconds(task, tolerance or task.tolerance)
    gigabytes = _gigabytes(task, 600 + _proof_matrices(task))
    return Cost(seconds + search_cost(task).seconds, gigabytes)


def first_tolerance(task: Task, seconds: float) -> float:
    """What a proof aims for: less than is asked where that is cheap, and more past the budget."""
    p, tolerance = n_parameters(task), task.tolerance
    if not task.model.ranges and not (task.target and task.measure == "hinf"):
        fraction = 0.15 if is_small(task) and p < 3 else 0.4
        tighter = tolerance * (fraction if p else 0.02)
        if total_cost(task, tighter).seconds < seconds / 4 and _proof_seconds(task, tighter) < 10:
            return max(tighter, 1e-6)
    many = len(_widths(task.model.ranges)) > FEW_PARAMETERS
    if many and not task.target and total_cost(task, tolerance / 2).seconds < seconds / 10:
        return max(tolerance / 2, 1e-6)
    while tolerance < WIDEST_TOLERANCE and total_cost(task, tolerance).seconds > seconds:
        tolerance = min(2 * tolerance, WIDEST_TOLERANCE)
    return tolerance
