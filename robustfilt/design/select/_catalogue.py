"""The table of methods, and which of them ``method="auto"`` considers for a task.

=====================================================  ========================================
the task                                               what "auto" considers, tightest first
=====================================================  ========================================
has parameters with a rate, or that are measured       scheduled alone
has a Family, or ``decay=`` for a norm                 direct alone
designs an observer for a channel with hidden states   direct alone
has Du or a non-decaying mode, and is not simply one   direct alone
known plant with an observer or a given filter
certifies a filter                                     exact, lifted, krasovskii
designs for stability                                  lifted, krasovskii
designs for a norm, where an observer is natural       riccati or observer, lifted, krasovskii
designs for a norm otherwise                           lifted, krasovskii, riccati or observer
=====================================================  ========================================

In the last four rows a method that cannot serve the task drops out, and `_auto.py` sets the direct
method against the first of the rest that fits the time.
"""

from collections.abc import Callable
from dataclasses import replace

from robustfilt._util import Budget, Cost, fits
from robustfilt.design.core._diagnosis import instability
from robustfilt.design.core._features import Feature, features_of
from robustfilt.design.core._method import Method
from robustfilt.design.core._observers import knows_the_mode, observer_serves
from robustfilt.design.core._task import NORMS, Task
from robustfilt.design.direct._direct_method import DIRECT
from robustfilt.design.direct.synthesis._faults import require_trackable
from robustfilt.design.known_plant._exact import EXACT
from robustfilt.design.known_plant._riccati import RICCATI
from robustfilt.design.lmi._methods import HE2007, KRASOVSKII, LIFTED, OBSERVER, WEI2009
from robustfilt.design.lmi.dissipation._lifted import layout_of
from robustfilt.design.scheduled._method import SCHEDULED

METHODS: dict[str, Method] = {
    method.name: method
    for method in (DIRECT, SCHEDULED, LIFTED, KRASOVSKII, OBSERVER, RICCATI, EXACT, HE2007, WEI2009)
}
GENERAL_LMIS = (LIFTED, KRASOVSKII)
_OBSERVER_FOR = {"h2": RICCATI, "hinf": OBSERVER}


def method_of(task: Task) -> Method:
    return METHODS[task.method]


def cost_of(task: Task) -> Cost:
    return method_of(task).cost(task)


def method_names(*, designing: str | None) -> list[str]:
    """What ``method=`` may be in a design for that measure, or with None in `certify`."""
    if designing is None:
        return ["auto", *(name for name, method in METHODS.items() if method.certifies)]
    return ["auto", *(name for name, method in METHODS.items() if designing in method.designs)]


def assigned(task: Task, method: Method, full_multiplier: bool = True) -> Task:
    """The task as one method takes it. One that cancels a known input needs no size for it."""
    options = replace(task.lmi_options, full_multiplier=full_multiplier)
    task = replace(task, method=method.name, lmi_options=options)
    return task.without_inputs() if method.cancels_input(task) else task


def lacks_input_size(task: Task) -> bool:
    """Whether a design for a norm has a known input that it neither cancels nor has a size for."""
    if task.gains is not None or task.measure not in NORMS or task.model.input_sizes is not None:
        return False
    return task.model.plant.n_inputs > 0 and not method_of(task).cancels_input(task)


def accepted(task: Task, method: Method, full_multiplier: bool = True) -> Task | None:
    """`assigned`, or None if the method would refuse the task."""
    own = assigned(task, method, full_multiplier)
    return own if method.serves(task) and not lacks_input_size(own) else None


def goes_to_direct(task: Task) -> bool:
    """The second to fourth rows of the table."""
    model = task.model
    if model.ranges or (task.measure in NORMS and task.decay is not None):
        return True
    if task.measure in NORMS and model.network.has_hidden_states and observer_serves(task):
        return DIRECT.serves(task)
    simple = len(model.polytope) == 1 and (task.gains is not None or observer_serves(task))
    if simple or not DIRECT.serves(task):
        return False
    if instability(task) is not None and require_trackable(task):
        return True
    return Feature.DIRECT_INPUT in features_of(task)


def candidates(task: Task, full_multiplier: bool | None) -> list[Task]:
    """The last four rows: the task for each method that serves it, tightest first."""
    multipliers = [True, False] if full_multiplier is None else [full_multiplier]
    row: list[tuple[Method, bool]] = [(LIFTED, multipliers[0])]
    row += [(KRASOVSKII, full) for full in multipliers]
    if task.gains is not None:
        row.insert(0, (EXACT, True))
    elif task.measure in NORMS:
        # A blind filter has the plant's order by default, and an observer the lifted history's.
        natural = knows_the_mode(task) or layout_of(task).size == task.filter_order
        row.insert(0 if natural else len(row), (_OBSERVER_FOR[task.measure], True))
    return [one for method, full in row if (one := accepted(task, method, full))]


def first_choice(options: list[Task], preferred: Budget, cost: Callable[[Task], Cost]) -> Task:
    """The tightest that fits the preferred time, or else the quickest."""
    tightest = options[0]
    if fits(cost(tightest), preferred):
        return tightest
    if method_of(tightest) in (OBSERVER, EXACT) and instability(tightest):
        return tightest  # the rest need a stable plant
    within = (option for option in options if fits(cost(option), preferred))
    return next(within, None) or min(options, key=lambda option: cost(option).seconds)
