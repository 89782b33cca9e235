"""Choose the weight λ of the truth, by fitting with a part of the data left out.

The parts are recordings, or blocks if there are fewer than three. Each is scored at the fit to the
others, by::

    the mean over its steps with a truth of        log s + ‖z − ẑ‖² / s

where s is the variance that the filter claims. That is least for a small error and a true claim.
The errors of θ are the jackknife's, from the K fits θ_k: √((K − 1) · their variance). A score's
curvature would give far too little, since a real machine's errors are correlated in time.

Sources: Stone, "Cross-validatory choice and assessment of statistical predictions", 1974; Künsch,
"The jackknife and the bootstrap for general stationary observations", 1989.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robustfilt._util import Array, count
from robustfilt.estimators.kernels._pieces import mapped
from ._likelihood import FitPoint, Likelihood
from ._scoring import Scoring

BLOCKS = 4
_LADDERS = (10.0, 100.0), (0.1, 0.0)  # from λ = 1, each is followed until the score rises
_WORTH_A_CHANGE = 0.01  # of the score, which is 0.5% of the error


class Trial(NamedTuple):
    """How one λ did on the parts that were left out."""

    weight: float
    score: float
    error: float
    claim: float
    refits: Array
    """θ with each part left out."""

    @property
    def errors(self) -> Array:
        return np.asarray(np.sqrt((len(self.refits) - 1) * self.refits.var(axis=0)))


def blocks_of(likelihood: Likelihood, scored: Array) -> Array:
    """The block of each entry, where the blocks share the `scored` entries equally."""
    place = likelihood.entries.recording * likelihood.steps + likelihood.entries.step
    ends = np.quantile(place[scored], np.arange(1, BLOCKS) / BLOCKS)
    return np.asarray(np.searchsorted(ends, place))


def parts_of(likelihood: Likelihood) -> tuple[Array, str]:
    """The part of each entry, or −1 for a recording with no truth; and what a part is, in words."""
    entries = likelihood.entries
    scored = entries.is_truth & ~entries.is_start
    known = np.unique(entries.recording[scored])
    if len(known) < 3:  # one of two recordings may be of quite another kind, and is half the data
        return blocks_of(likelihood, scored), f"each of {BLOCKS} blocks"
    part = np.full(likelihood.recordings, -1)
    part[known] = np.arange(len(known)) * min(len(known), BLOCKS) // len(known)
    groups = "" if len(known) <= BLOCKS else f"{BLOCKS} groups of the "
    return part[entries.recording], f"each of {groups}{count(len(known), 'recording')}"


def _trial(scoring: Scoring, parts: Array, weight: float, starts: Array) -> Trial:
    """`starts` has a θ for each part that has a truth."""
    likelihood, entries = scoring.at, scoring.at.entries
    weights, scored = likelihood.truth_weights(weight), entries.is_truth & ~entries.is_start

    def without(part_and_start: tuple[int, Array]) -> tuple[Array, Array, Array]:
        part, start = part_and_start
        others = Scoring(likelihood.weighted(weights * (parts != part)))
        theta = others.maximise(others.at(start), others.coarse / 3)[0].theta
        own = (parts == part) & scored
        found = likelihood.weighted(own * 1.0)(theta)
        failed = found.loglik == -math.inf
        return (
            theta,
            found.innovations[own] ** 2 + (math.inf if failed else 0),
            found.variances[own],
        )

    present = np.unique(parts[scored]).tolist()
    each = list(
        zip(present, np.broadcast_to(starts, (len(present), len(scoring.low))), strict=True)
    )
    refits, squares, variances = zip(*mapped(without, each, scoring.threads), strict=True)
    e2, s = (likelihood.targets * np.concatenate(each) for each in (squares, variances))
    with np.errstate(all="ignore"):
        score = float(np.nan_to_num(np.mean(np.log(s) + e2 / s), nan=math.inf, posinf=math.inf))
    return Trial(weight, score, math.sqrt(e2.mean()), math.sqrt(s.mean()), np.array(refits))


def best_trial(scoring: Scoring, start: Array, say: Callable[[str], None]) -> Trial:
    """`start` is the best θ for λ = 1. At each later λ, a part's fit goes on from its last one."""
    parts = parts_of(scoring.at)[0]

    def trial(weight: float, starts: Array) -> Trial:
        say(f"leaving data out, with a weight of {weight:g} on z")
        return _trial(scoring, parts, weight, starts)

    first = best = trial(1.0, start)
    for ladder in _LADDERS:
        last = first
        for weight in ladder:
            if not (last := trial(weight, last.refits)).score < best.score + _WORTH_A_CHANGE:
                break
            if last.score < best.score - _WORTH_A_CHANGE:
                best = last
        if best is not first:
            break
    return best


def fit_to_all(scoring: Scoring, trial: Trial, start: Array) -> tuple[FitPoint, bool]:
    """The maximum with nothing left out, and whether it was reached. `scoring` has the chosen λ."""
    starts = [start] if trial.weight == 1 else [start, np.median(trial.refits, axis=0)]
    highest = max(mapped(scoring.at, starts, scoring.threads), key=lambda point: point.loglik)
    return scoring.maximise(highest, scoring.fine)
