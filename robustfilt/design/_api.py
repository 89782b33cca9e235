"""The public design functions."""

from __future__ import annotations

import inspect
import time
from collections.abc import Mapping
from typing import Any

from robustfilt._util import Budget, MatrixLike, as_budget, check, require_within
from robustfilt._util._progress import progress_bar
from robustfilt.design.core._proof import WorstPoint
from robustfilt.design.core._settling import warn_of_undisturbed_modes
from robustfilt.design.core._task import DEFAULT_TOLERANCE, MEASURES, NORMS, FilterStructure, Task
from robustfilt.design.direct.search._worst_plant import search_worst
from robustfilt.design.direct.system._effort import n_error_states, search_cost
from robustfilt.design.direct.system._plants import LiftedPlants
from robustfilt.design.scheduled._effort import search_cost as sweep_search_cost
from robustfilt.design.scheduled._sweeps import worst_drive
from robustfilt.design.select._catalogue import method_names
from robustfilt.design.select._dispatch import RunOptions
from robustfilt.design.select._refusals import require_searchable
from robustfilt.model.filter._filter import FixedGainFilter
from robustfilt.model.network._network import ChannelLike
from robustfilt.model.plant._plant import Plant
from robustfilt.model.uncertainty._family import Family
from robustfilt.model.uncertainty._polytope import Polytope
from ._delivery import at_centre, with_plant_states
from ._request import for_budget, for_filter, for_search, make_task
from ._result import Certification, Design
from ._stable import other_measure
from ._worst_case import WorstCase, describe_worst
from ._worst_drive import describe_drive


def design_filter(
    plant: Plant | Polytope | Family,
    channel: ChannelLike | Family = None,
    *,
    measure: str = "h2",
    feedthrough: bool = True,
    timestamps: bool = True,
    **options: Any,
) -> Design:
    """Design a filter that uses all that a packet network gives, with a certified bound.

    It is `design_h2` or `design_hinf`, for a filter that uses each reading in the step in which it
    comes, and knows whether that reading is fresh, late or lost.

    Parameters
    ----------
    plant : Plant, Polytope or Family
    channel : Channel, list of Channel, Family or None
        Mostly `Channel.packets`. None is a perfect network.
    measure : {"h2", "hinf"}
        The RMS error for white noise, or the worst gain from any disturbance to the error.
    **options
        Those of `design_hinf`, such as ``input_weight``, ``gamma``, ``decay`` and ``order``.
    """
    design = design_h2 if check.choice("measure", measure, NORMS) == "h2" else design_hinf
    for name in options:
        check.choice(
            "an option of design_filter", name, list(inspect.signature(design).parameters)[2:]
        )
    return design(plant, channel, feedthrough=feedthrough, timestamps=timestamps, **options)


def design_hinf(
    plant: Plant | Polytope | Family,
    channel: ChannelLike | Family = None,
    *,
    method: str = "auto",
    gamma: float | None = None,
    decay: float | None = None,
    order: int | None = None,
    feedthrough: bool = False,
    timestamps: bool = False,
    input_weight: MatrixLike | None = None,
    budget: Budget | float | None = None,
    solver: str | None = None,
    full_multiplier: bool | None = None,
    parameter_dependent: bool = True,
    delay_dependent: bool = True,
    delays: Mapping[int, int] | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    progress: bool | None = None,
) -> Design:
    """Design a filter with ``Σ E‖z − ẑ‖² ≤ γ² Σ E‖w‖²`` for every w of finite energy.

    ::

        xf[k+1] = G xf[k] + K y[k] + Ku u[k]        ẑ[k] = L xf[k] + J y[k] + Ju u[k]

    Parameters
    ----------
    plant : Plant, Polytope or Family
    channel : Channel, list of Channel, Family or None
    method : {"auto", "direct", "scheduled", "lifted", "krasovskii", "observer", "he2007"}
        "auto" runs the methods that are worth their time, and keeps the least bound. It is mostly
        "direct", which needs no SDP; sectors and a varying polytope need an LMI. It aims to stay
        within the budget, or within 20 s if no budget is given. A family with a `Range` that has a
        rate or is measured takes "scheduled", and its gains follow the measured ones.
    gamma : float, optional
        A bound to meet. By default the bound is minimised. "direct" spends the margin that this
        leaves on a small RMS error.
    decay : float, optional
        A rate β below 1: the mean square of what the filter remembers of a wrong start falls at
        least by this factor in each step. It needs "direct".
    order : int, optional
        The size of xf. By default the plant's. An observer has the size of the lifted history, and
        so has a family's filter with timestamps.
    feedthrough : bool
        Let the estimate use this step's reading. It is not the plant's D.
    timestamps : bool
        Let the gains depend on the age of each reading. The filter is then a `SwitchedFilter`.
    input_weight : float, Spectrum or list of them, optional
        The size of a known input relative to w: ``u = input_weight·v``, and the bound covers w
        and v together. For H2 a number means a white u, so give a slow input a `Spectrum`. An
        observer cancels u, and needs none.
    budget : Budget or float, optional
        The most time and memory to spend, as estimated before the solve.
    solver : str, optional
        An SDP solver that cvxpy finds. By default Clarabel, and then SCS. With this or
        `full_multiplier`, "auto" takes an LMI where one serves.
    full_multiplier : bool, optional
        For "lifted" and "krasovskii": False restricts the multiplier of the plant's equation,
        which is faster and may be less tight. By default "krasovskii" does so on large plants.
    parameter_dependent, delay_dependent : bool
        For "he2007": its Problems 1 to 4.
    delays : {delay: delay}, optional
        For "he2007": place the terms and ages written at one delay at another. Terms that meet
        stay apart in the theorem, as in the paper's Figure 5.
    tolerance : float
        For "direct": how far the bound may be above the worst norm found, as a fraction of it.
        It widens if the budget runs out. For "scheduled": about what the proof's margin may cost.
    progress : bool, optional
        Show a bar during a long solve. By default only in a terminal or a notebook.

    Returns
    -------
    Design

    Raises
    ------
    ModelError, InfeasibleError, SolverError, TooLargeError
    """
    task = make_task(
        "design_hinf",
        plant,
        channel,
        "hinf",
        check.choice("method", method, method_names(designing="hinf")),
        target=gamma,
        decay=decay,
        structure=FilterStructure(order, feedthrough, timestamps),
        input_weight=input_weight,
        parameter_dependent=parameter_dependent,
        delay_dependent=delay_dependent,
        delays=delays,
        tolerance=tolerance,
    )
    return _design(task, RunOptions(budget, solver, progress, full_multiplier))


def design_h2(
    plant: Plant | Polytope | Family,
    channel: ChannelLike | Family = None,
    *,
    method: str = "auto",
    gamma: float | None = None,
    decay: float | None = None,
    order: int | None = None,
    feedthrough: bool = False,
    timestamps: bool = False,
    input_weight: MatrixLike | None = None,
    budget: Budget | float | None = None,
    solver: str | None = None,
    full_multiplier: bool | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    progress: bool | None = None,
) -> Design:
    """Design a filter whose steady-state RMS error is at most γ, for white w of unit covariance.

    The parameters are those of `design_hinf`. The methods are "auto", "direct", "scheduled",
    "lifted", "krasovskii", "observer", and "riccati", which needs no SDP and so serves large known
    plants.
    """
    method = check.choice("method", method, method_names(designing="h2"))
    task = make_task(
        "design_h2",
        plant,
        channel,
        "h2",
        method,
        target=gamma,
        decay=decay,
        input_weight=input_weight,
        tolerance=tolerance,
        structure=FilterStructure(order, feedthrough, timestamps),
    )
    return _design(task, RunOptions(budget, solver, progress, full_multiplier))


def _design(task: Task, options: RunOptions) -> Design:
    start = time.perf_counter()
    proof = options.prove(for_budget(task, as_budget(options.budget)))
    warn_of_undisturbed_modes(proof.task, at_centre(proof.verdict.gains, proof.task))
    return Design((with_plant_states(proof),), time.perf_counter() - start)


def certify(
    plant: Plant | Polytope | Family,
    channel: ChannelLike | Family,
    filter: FixedGainFilter,
    *,
    measure: str | None = None,
    method: str = "auto",
    input_weight: MatrixLike | None = None,
    budget: Budget | float | None = None,
    solver: str | None = None,
    full_multiplier: bool | None = None,
    parameter_dependent: bool = True,
    delay_dependent: bool = True,
    delays: Mapping[int, int] | None = None,
    as_printed: bool = False,
    tolerance: float = DEFAULT_TOLERANCE,
    progress: bool | None = None,
) -> Certification:
    """Bound a given filter over a whole family, or polytope and sector. See the result's ``bound``.

    Parameters
    ----------
    measure : {"hinf", "h2", "decay", "energy"}
        By default "hinf", or "decay" for method "wei2009". "energy" is that of `design_stable`.
    method : {"auto", "direct", "scheduled", "lifted", "krasovskii", "exact", "he2007", "wei2009"}
        For one linear plant "auto" takes "exact", which needs no SDP and also serves an observer
        of an unstable plant. "he2007" is that paper's Corollary 2 for a polytope, Corollary 1 for
        one plant, and Theorem 1 with ``parameter_dependent=False``. "wei2009" is that paper's
        Theorem 1, which proves stability alone; the number then comes from "auto".
    input_weight : float or array_like, optional
        As in `design_hinf`. By default u is zero.

    The other parameters are those of `design_hinf` and `design_stable`.
    """
    start = time.perf_counter()
    if measure is None:
        measure = "decay" if method == "wei2009" else "hinf"
    task = make_task(
        "certify",
        plant,
        channel,
        check.choice("measure", measure, MEASURES),
        check.choice("method", method, method_names(designing=None)),
        as_printed=as_printed,
        input_weight=input_weight,
        parameter_dependent=parameter_dependent,
        delay_dependent=delay_dependent,
        delays=delays,
        tolerance=tolerance,
    )
    options = RunOptions(budget, solver, progress, full_multiplier)
    proofs = [options.prove(for_budget(for_filter(task, filter), as_budget(budget)))]
    if proofs[0].verdict.bound is None:  # a theorem on stability alone
        proofs.append(other_measure(proofs[0], measure, options))
    return Certification(tuple(proofs), time.perf_counter() - start)


def worst_case(
    plant: Plant | Polytope | Family,
    channel: ChannelLike | Family,
    filter: FixedGainFilter,
    *,
    measure: str = "hinf",
    input_weight: MatrixLike | None = None,
    budget: Budget | float | None = None,
    progress: bool | None = None,
) -> WorstCase:
    """Search a family or a polytope for the plant on which a filter does worst.

    It is a search, not a proof: a narrow peak can escape it, and `certify` gives a bound. A
    family's own function is called, so it need not be smooth. Where parameters have a rate, it
    does have to be, and periodic sweeps of them are searched too.

    Parameters
    ----------
    measure : {"hinf", "h2"}

    The other parameters are those of `certify`.
    """
    measure = check.choice("measure", measure, NORMS)
    task = make_task("worst_case", plant, channel, measure, "direct", input_weight=input_weight)
    task = for_filter(task, filter)
    require_searchable(task)
    task = for_search(task)
    cost = sweep_search_cost(task) if task.model.moving else search_cost(task)
    what = f"worst_case for an error system of {n_error_states(task)} states"
    require_within(cost, as_budget(budget), what)
    with progress_bar("Searching", cost.seconds, progress):
        if task.model.moving:
            return describe_drive(task, worst_drive(task))
        plants = LiftedPlants(task)
        space, (value, point) = plants.space, search_worst(plants, filter)
    return describe_worst(space.whole, WorstPoint(value, space.in_whole(point)))
