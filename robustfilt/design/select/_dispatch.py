"""Carry a task out by the method that it names or that "auto" chooses, and check a proof again."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

from robustfilt._util import Budget, as_budget, check, fits, rounded_up
from robustfilt._util._progress import progress_bar
from robustfilt.design.core._features import Feature
from robustfilt.design.core._method import Method, Resources
from robustfilt.design.core._observers import knows_the_mode
from robustfilt.design.core._proof import CheckFailed, Proof
from robustfilt.design.core._task import Task
from robustfilt.design.direct._direct_method import DIRECT
from robustfilt.design.lmi._lmi_method import LmiMethod
from robustfilt.design.lmi._methods import HE2007, KRASOVSKII
from robustfilt.design.lmi.core._solve import attempts
from robustfilt.design.lmi.dissipation._krasovskii import Krasovskii
from robustfilt.design.scheduled._method import SCHEDULED
from robustfilt.errors import InfeasibleError, RobustFiltError
from ._auto import MethodSelection
from ._catalogue import METHODS, assigned, cost_of, goes_to_direct, method_of
from ._refusals import refuse_auto, require_affordable, require_served

PREFERRED_SECONDS = 20.0
"""What ``method="auto"`` aims to stay under when no budget is given."""
_SMALL_HISTORY = 16  # up to here the full multiplier is cheap, and can be much tighter


@dataclass(frozen=True)
class RunOptions:
    """How a task is carried out, as opposed to what it asks. They are as the user gave them."""

    budget: Budget | float | None
    solver: str | None
    progress: bool | None
    full_multiplier: bool | None = None

    @property
    def resources(self) -> Resources:
        budget = as_budget(self.budget)
        preferred = replace(budget, seconds=PREFERRED_SECONDS) if self.budget is None else budget
        return Resources(budget, preferred, self.solver)

    def prove(self, task: Task) -> Proof:
        resources, full = self.resources, self.full_multiplier
        full = full if full is None else check.flag("full_multiplier", full)
        if task.method != "auto":
            proof = self._run(_for_method(task, method_of(task), resources, full), resources)
        elif task.model.moving or goes_to_direct(task):
            only = SCHEDULED if task.model.moving else DIRECT
            if not only.serves(task):
                refuse_auto(task)
            proof = self._run(_for_method(task, only, resources, full), resources)
        else:
            proof = MethodSelection(task, self._run, resources, full).best_proof()
        _require_target(task, proof)
        return proof

    def _run(self, task: Task, resources: Resources) -> Proof:
        attempts(resources.solver)  # a solver that does not exist is an error, needed or not
        seconds = min(cost_of(task).seconds, resources.budget.seconds)
        with progress_bar(f"Solving ({task.method})", seconds, self.progress) as say:
            return method_of(task).solve(task, replace(resources, say=say))


def _for_method(task: Task, method: Method, resources: Resources, full: bool | None) -> Task:
    """The task for one method, or a refusal before anything is built."""
    if method is DIRECT and method.serves(task):
        method.require_stability(task)  # no other argument can mend that
    require_served(task, method, resources.budget)
    chosen = assigned(task, method, full is not False)
    if method is KRASOVSKII and full is None:
        small = math.prod(Krasovskii.dimensions(chosen)) <= _SMALL_HISTORY
        chosen = assigned(task, method, small and fits(cost_of(chosen), resources.preferred))
    require_affordable(task, [chosen], resources.budget)
    return chosen


def _require_target(task: Task, proof: Proof) -> None:
    least, method = proof.verdict.bound, method_of(proof.task)
    if task.target is None or least is None or least <= task.target:
        return
    options = []
    if not task.structure.feedthrough and Feature.FEEDTHROUGH in method.supports:
        options.append("feedthrough=True")
    if not knows_the_mode(task) and Feature.TIMESTAMPS in method.supports:
        options.append("timestamps=True")
    if method in (HE2007, KRASOVSKII):
        options.append("method='lifted'")
    advice = f"Try {', or '.join(options)}." if options else "Ask for a larger one."
    raise InfeasibleError(
        f"gamma={task.target:g} is out of reach: the best that method {method.name!r} can certify "
        f"is {rounded_up(least)}. {advice}"
    )


def recheck(proof: Proof, budget: Budget) -> None:
    """Raise `CheckFailed` unless the stored numbers prove the stored bound for these gains."""
    method = METHODS.get(proof.task.method)
    if method is None or not method.serves(proof.task):
        raise CheckFailed(f"method {proof.task.method!r} cannot prove a bound for these plants")
    method.recheck(proof, budget)


def lmi_proof(proof: Proof) -> Proof:
    """The proof itself, or else its companion LMI, which is solved when it is first asked for."""
    companion = proof.companion
    if isinstance(companion, Task) and isinstance(METHODS.get(companion.method), LmiMethod):
        if "companion" not in proof.cache:
            proof.cache["companion"] = None
            without_exact_norms = Resources(Budget(), preferred=Budget(1e-9))
            with suppress(RobustFiltError):
                proof.cache["companion"] = method_of(companion).solve(
                    companion, without_exact_norms
                )
        companion = proof.cache["companion"]
    return companion if isinstance(companion, Proof) else proof
