"""Say why a method cannot take a task. All advice is first tried against the table of methods."""

from collections.abc import Iterable
from typing import NoReturn

from robustfilt._util import Budget, fits, require_within
from robustfilt.design.core._features import Feature
from robustfilt.design.core._method import Method
from robustfilt.design.core._task import LmiOptions, Task
from robustfilt.design.direct._direct_method import DIRECT
from robustfilt.design.lmi.dissipation._lifted import layout_of
from robustfilt.design.scheduled._method import SCHEDULED
from robustfilt.errors import ModelError, RobustFiltError
from ._catalogue import (
    METHODS,
    accepted,
    assigned,
    candidates,
    cost_of,
    lacks_input_size,
    method_of,
)

_NEEDS_INPUT_SIZE = (
    "the plant has a known input, which this filter cannot cancel exactly, so the bound must cover "
    "it. Say how large u is relative to w with input_weight=. For a slow input give an "
    "rf.Spectrum(rms, bandwidth); 0 ignores u."
)
_SEARCH = "rf.worst_case gives a search, without a proof."


def own_options_given(task: Task) -> dict[str, str]:
    """Each option of one method alone that is not at its default, with that method's name."""
    given = vars(task.lmi_options) | {"delays": task.model.delays}
    defaults = vars(LmiOptions()) | {"delays": None}
    owners = {name: method.name for method in METHODS.values() for name in method.own_options}
    return {name: owner for name, owner in owners.items() if given[name] != defaults[name]}


def require_served(task: Task, method: Method, budget: Budget) -> None:
    """Raise a ModelError unless the method serves the task."""
    if method is SCHEDULED and not task.model.moving:
        raise ModelError(
            "method 'scheduled' is for a Family with a Range that has a rate or is measured. "
            f"{_other_methods(task, budget)}"
        )
    if task.measure not in (measures := method.measures_for(task)):
        raise ModelError(
            f"method {method.name!r} bounds only {_either(measures)}, not {task.measure!r}. "
            f"{_other_methods(task, budget)}"
        )
    if missing := method.unsupported(task):
        advice = _other_methods(task, budget)
        if any(other.serves(task) for other in METHODS.values()):
            advice += f" To keep {method.name!r}, {_remedies(missing)}."
        fault = missing[0].text
        if missing[0] is Feature.NOT_OBSERVER_ORDER:
            fault += f", which is order {layout_of(assigned(task, method)).size}"
        raise ModelError(f"method {method.name!r} cannot serve {fault}. {advice}")
    if lacks_input_size(assigned(task, method)):
        raise ModelError(_NEEDS_INPUT_SIZE)


def require_searchable(task: Task) -> None:
    """`worst_case` is the search of the direct or the scheduled method, and serves what they do."""
    if missing := (SCHEDULED if task.model.moving else DIRECT).unsupported(task):
        advice = _other_methods(task, Budget())
        raise ModelError(f"worst_case cannot serve {missing[0].text}, so try rf.certify. {advice}")


def refuse_auto(task: Task) -> NoReturn:
    """For a task that none of the candidates of "auto" can take."""
    if any(method.serves(task) for method in METHODS.values()):
        raise ModelError(_NEEDS_INPUT_SIZE)
    raise ModelError(_no_method(task))


def _either(names: Iterable[str]) -> str:
    return " or ".join(map(repr, names))


def _remedies(features: Iterable[Feature]) -> str:
    return " and ".join(dict.fromkeys(feature.remedy for feature in features))


def _obstacle(task: Task, budget: Budget) -> str | None:
    """What would stop a method that serves the task, as far as is known before it runs."""
    if lacks_input_size(task):
        return _NEEDS_INPUT_SIZE
    if not fits(cost := method_of(task).least_cost(task), budget):
        return f"it needs a budget of about {cost.seconds:.3g} s and {cost.gigabytes:.3g} GB."
    try:
        method_of(task).require_stability(task)
    except RobustFiltError as error:
        return str(error)
    return None


def _other_methods(task: Task, budget: Budget) -> str:
    serving = [method for method in METHODS.values() if method.serves(task)]
    if not serving:
        return _no_method(task)
    obstacles = {method.name: _obstacle(assigned(task, method), budget) for method in serving}
    usable = [name for name, obstacle in obstacles.items() if obstacle is None]
    if not usable:
        return f"Method {serving[0].name!r} serves that, but {obstacles[serving[0].name]}"
    if own := own_options_given(task):
        return f"Use method={_either(usable[:2])}, and leave out {' and '.join(own)}."
    return f"Use method={_either(usable[:2])}."


def _no_method(task: Task) -> str:
    """What to give up, for each of the methods that come nearest."""
    able = [method for method in METHODS.values() if task.measure in method.measures_for(task)]
    gaps = [tuple(method.unsupported(task)) for method in able]
    nearest = [gap for gap in dict.fromkeys(gaps) if not any(set(gap) > set(one) for one in gaps)]
    fewest = [gap for gap in nearest if len(gap) == min(map(len, nearest))]
    conflict = dict.fromkeys(feature.text for gap in nearest for feature in gap)
    remedies = "; or ".join(map(_remedies, fewest))
    return (
        f"For {task.measure!r}, no method serves {' together with '.join(conflict)}. "
        f"{remedies[0].upper()}{remedies[1:]}."
    )


def require_affordable(task: Task, options: list[Task], budget: Budget) -> None:
    """Raise a TooLargeError, with the size of the quickest, unless one of the options fits."""
    costs = {option: method_of(option).least_cost(option) for option in options}
    if not any(fits(cost, budget) for cost in costs.values()):
        quickest = min(costs, key=lambda option: costs[option].seconds)
        what = f"method {quickest.method!r}, {method_of(quickest).describe_size(quickest)},"
        advice = _smaller_tasks(task, budget)
        if (period := task.model.network.period) > 1:
            advice += f" The cost also grows with the channels' period of {period} steps."
        require_within(costs[quickest], budget, what, advice)


def _smaller_tasks(task: Task, budget: Budget) -> str:
    if task.model.ranges:
        advice = "Fix the parameters that matter least, or lower the order or the largest age."
        if task.model.noise_ranges:
            advice += f" The noise sizes ({', '.join(task.model.noise_ranges)}) are not counted."
        return f"{advice} {_SEARCH}"
    for option in filter(None, [*candidates(task, None), accepted(task, DIRECT)]):
        if fits(cost := cost_of(option), budget) and _obstacle(option, budget) is None:
            reduced = "" if option.lmi_options.full_multiplier else ", full_multiplier=False"
            return f"method={option.method!r}{reduced} would fit, in about {cost.seconds:.2g} s."
    advice = (
        "No method fits. Reduce the plant, the vertices, the filter's order or the number of ages."
    )
    return f"{advice} {_SEARCH}" if DIRECT.serves(task) else advice
