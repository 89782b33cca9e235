"""Estimate a family's parameters from recordings."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from robustfilt._util import FrozenMap, MatrixLike, check, count, one_blas_thread, warn
from robustfilt._util._progress import progress_bar
from robustfilt.errors import ModelError
from robustfilt.model.filter._series import NO_INPUT
from robustfilt.model.nonlinear._plant import NonlinearPlant
from robustfilt.model.plant._plant import Plant
from robustfilt.model.plant._spectrum import allow_any_bandwidth
from robustfilt.model.uncertainty._box import describe_point
from robustfilt.model.uncertainty._family import Family
from ._likelihood import Likelihood, threads_for
from ._misfit import Misfit
from ._result import Fit

_FEWEST_TRUTHS = 8
_AS_GOOD = 2.0  # another maximum is reported if its log-likelihood is within this of the best


def _warn_about(found: Fit, misfit: Misfit, lacks_input: bool, converged: bool) -> None:
    if wrong_start := misfit.of_start():
        warn(wrong_start)  # anything else that is amiss may follow from it
        return
    # A fit to a truth gives up white innovations on purpose. `validate` tests its filter.
    if found.weight is None and (wrong_model := misfit.of_model(found.on_bound, lacks_input)):
        warn(wrong_model)
    for name in found.on_bound:
        low, high = found._family.ranges[name]
        end = "lower" if found.parameters[name] == low else "upper"
        warn(
            f"{name} is on the {end} bound of its range [{low:g}, {high:g}]. Widen the range, "
            "unless that end is a physical limit."
        )
    if found.undetermined:
        warn(
            f"the data cannot tell {' and '.join(found.undetermined)}: other values fit as well. "
            "Fix a parameter with a range of equal ends, or record more, with a richer input."
        )
    if found._other_maxima:
        where = describe_point(found._other_maxima[0])
        warn(f"another maximum fits as well, at {where}. Narrow the ranges to choose one.")
    if not converged:
        warn("the search was still improving when it stopped. Fit again over fit.family().")


def _require_enough(likelihood: Likelihood) -> None:
    parameters, entries = len(likelihood.names), likelihood.entries
    if not parameters:
        fixed = "is measured or has equal ends" if likelihood.measured else "has equal ends"
        raise ModelError(f"every range of the family {fixed}, so there is nothing to fit.")
    if likelihood.readings < parameters:
        raise ModelError(
            f"y has {count(likelihood.readings, 'usable entry', 'usable entries')}, too few to fit "
            f"{count(parameters, 'parameter')}."
        )
    known = int((entries.is_truth & ~entries.is_start).sum()) // likelihood.targets
    if likelihood.has_truth and known < _FEWEST_TRUTHS:
        raise ModelError(
            f"z is known in full at {count(known, 'step')} after the start, which is left out; "
            f"{_FEWEST_TRUTHS} are needed. Record more, give the plant a z of just the entries "
            "that were recorded, or leave out z=."
        )


def _expected_seconds(likelihood: Likelihood, states: int) -> float:
    """Roughly, for the progress bar."""
    one_pass = 2e-3 + likelihood.steps * (2e-7 + 1e-8 * states**3)
    if likelihood.measured:  # the plant is sampled several times, and evaluated at every step
        one_pass = 2 * one_pass + 0.01
    return 120 * len(likelihood.names) * one_pass


def _search(
    family: Family, likelihood: Likelihood, threads: int, say: Callable[[str], None]
) -> tuple[Fit, bool]:
    """The fit, and whether its last climb came to an end."""
    from ._left_out import best_trial, fit_to_all
    from ._multistart import global_maximum
    from ._scoring import Scoring
    from ._spread import dissent
    from ._standard_errors import from_refits, standard_errors

    say("searching the box")
    scoring, names, left_out = Scoring(likelihood, threads), np.array(likelihood.names), {}
    top, converged, maxima = global_maximum(scoring)
    if likelihood.refine_schedule(top, scoring.coarse / 10):
        maxima = [likelihood(one.theta) for one in (top, *maxima)]
        top, converged = scoring.maximise(max(maxima, key=lambda one: one.loglik), scoring.fine)
    if likelihood.has_truth:
        trial = best_trial(scoring, top.theta, say)
        scoring = Scoring(likelihood.weighted(likelihood.truth_weights(trial.weight)), threads)
        top, converged = fit_to_all(scoring, trial, top.theta)
        best, errors, on_bound, undetermined = from_refits(scoring, top, trial.errors)
        left_out = {
            "weight": trial.weight,
            "left_out_error": trial.error,
            "left_out_claim": trial.claim,
        }
        maxima = []
        loglik = likelihood.weighted(1.0 * ~likelihood.entries.is_truth)(best.theta).loglik
    else:
        say("finding the standard errors")
        best, errors, on_bound, undetermined = standard_errors(scoring, top)
        loglik = best.loglik
    distinct = [best.theta]
    for theta, height, *_ in sorted(maxima, key=lambda one: -one.loglik):
        apart = ((np.abs(theta - distinct) > 3 * errors) & ~undetermined).any(axis=1).all()
        if apart and height > best.loglik - _AS_GOOD:
            distinct.append(theta)
    parameters = {
        name: low for name, (low, _) in family.ranges.items() if name not in likelihood.measured
    }
    parameters |= likelihood.parameters(best.theta)
    members = partial(family.at, **parameters)
    disagreement = None
    if odd := dissent(scoring, best, ~on_bound & ~undetermined):
        disagreement = (
            f"the recordings disagree: recording {odd.recording} alone would give a "
            f"{'larger' if odd.is_larger else 'smaller'} {odd.name}, by {odd.score:.0f} standard "
            "errors, so these ranges may not hold the next run. Use family(spread=True)."
        )
    found = Fit(
        parameters=FrozenMap(parameters),
        errors=FrozenMap(dict.fromkeys(parameters, 0.0) | likelihood.parameters(errors)),
        plant=Family(members, **likelihood.measured) if likelihood.measured else members(),
        loglik=loglik,
        on_bound=tuple(names[on_bound].tolist()),
        undetermined=tuple(names[undetermined].tolist()),
        _family=family,
        _other_maxima=tuple(FrozenMap(likelihood.parameters(theta)) for theta in distinct[1:]),
        _likelihood=scoring.at,
        _disagreement=disagreement,
        **left_out,
    )
    return found, converged


def fit(
    family: Family,
    channel: Any,
    y: MatrixLike,
    ages: Any = None,
    u: Any = None,
    *,
    x0: MatrixLike | None = None,
    P0: MatrixLike | None = None,
    times: Any = None,
    z: Any = None,
    parameters: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate a family's parameters from a recording, by maximum likelihood over its box.

    It needs no starting point, and a range may span many decades. The likelihood rewards predicting
    y, which on a real machine can give a poor filter. So give the true `z` too if you can record
    it.

    Parameters
    ----------
    family : Family
        Of linear plants or of nonlinear ones. Its parameters may be noises, physical constants, an
        input delay or the operating point. A measured one is not fitted, and one that has a rate is
        fitted as a constant.
    channel : Channel, list of Channel or None
        As in `KalmanFilter`.
    y, ages, u, times, parameters
        As in ``KalmanFilter.run``. For recordings of different lengths, each is a list.
    x0, P0 : array_like, optional
        The prior at the start of each recording. A plant that is not stable needs P0. For several
        recordings, x0 may be a list.
    z : array_like, optional
        The true signal, with NaN where there is none. The fit then also rewards a small error in
        the Kalman filter's z, and a true claim about it. The filter never sees z. If y has come
        whole, it is first put through the channel.
    progress : bool, optional
        Whether to show a bar for a long fit. By default, in a terminal or a notebook.

    Warns
    -----
    ModelWarning
        If a parameter is on a bound, or the data cannot tell it; or if the innovations show that
        the start or the model is wrong.
    """
    if not isinstance(family, Family) or not isinstance(family.nominal, Plant | NonlinearPlant):
        got = "one of channels" if isinstance(family, Family) else f"a {type(family).__name__}"
        raise ModelError(
            "fit needs a Family of plants, as in rf.Family(fn, q=(1e-6, 1), r=(1e-6, 1)), but it "
            f"got {got}. Channel.from_trace fits a channel."
        )
    allow_any_bandwidth()  # the search may try any in a range
    links = channel.nominal if isinstance(channel, Family) else channel
    signals = {"y": y, "ages": ages, "u": u, "z": z, "times": times, "parameters": parameters}
    likelihood = Likelihood(family, links, x0, P0, **signals)
    _require_enough(likelihood)
    if lacks_input := u is None and family.nominal.n_inputs > 0:
        warn(NO_INPUT)
    threads, seconds = (
        threads_for(likelihood),
        _expected_seconds(likelihood, family.nominal.n_states),
    )
    show = None if progress is None else check.flag("progress", progress)
    with one_blas_thread(), progress_bar("fit", seconds, show) as say:
        found, converged = _search(family, likelihood, threads, say)
    theta = np.array([found.parameters[name] for name in likelihood.names])
    _warn_about(found, Misfit(likelihood, theta, found._member), lacks_input, converged)
    return found
