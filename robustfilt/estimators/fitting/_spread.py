"""Do the recordings agree on the parameters? And what would each have given alone?

From the joint fit, one step of Fisher's scoring on a recording's own rows of J and r would move θ
by::

    δ = Σ_b δ_b        δ_b = (JᵀJ)⁻¹ J_bᵀ r_b

for blocks b of that recording. If it agrees with the others, the δ_b have no mean. Student's t
tests that, and so allows for noise that is correlated in time, or is not Gaussian.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from robustfilt._util import Array
from robustfilt.estimators.kernels._pieces import mapped
from ._left_out import blocks_of
from ._likelihood import FitPoint, Likelihood
from ._scoring import Scoring

_BLOCKS, _FEWEST_ENTRIES = 24, 100
_FALSE_ALARMS = 2e-3
_COLLINEAR = 1e-8  # of the largest eigenvalue of JᵀJ, with its columns scaled alike


class Dissent(NamedTuple):
    """The recording that pulls hardest at a parameter."""

    score: float
    recording: int
    name: str
    is_larger: bool


def dissent(scoring: Scoring, best: FitPoint, free: Array) -> Dissent | None:
    likelihood, found = scoring.at, []
    if likelihood.recordings < 2 or not free.any():
        return None
    names, recording = np.array(likelihood.names)[free], likelihood.entries.recording
    rows = scoring.rows(best, free).reshape(2, len(recording), -1).swapaxes(0, 1)
    starts = np.searchsorted(recording, np.arange(1, likelihood.recordings))
    for number, own in enumerate(np.split(np.arange(len(recording)), starts)):
        if len(own := own[likelihood.weights[own] > 0]) < _FEWEST_ENTRIES:
            continue
        J, r = rows[own, :, :-1], rows[own, :, -1]
        J = J / np.maximum(np.sqrt(np.sum(J**2, axis=(0, 1))), 1e-300)
        pulls = np.array(
            [one.sum(0) for one in np.array_split(np.einsum("eij,ei->ej", J, r), _BLOCKS)]
        )
        moves = pulls @ np.linalg.pinv(np.einsum("eij,eik->jk", J, J), _COLLINEAR, hermitian=True)
        t = moves.mean(axis=0) * np.sqrt(_BLOCKS) / np.maximum(moves.std(axis=0, ddof=1), 1e-300)
        i = int(np.abs(t).argmax())
        found.append(Dissent(float(abs(t[i])), number, str(names[i]), bool(t[i] > 0)))
    least = -stdtrit(_BLOCKS - 1, _FALSE_ALARMS / 2 / max(len(found) * len(names), 1))
    return max((one for one in found if one.score > least), default=None)


def own_fits(likelihood: Likelihood, start: Array, threads: int) -> Array:
    """θ for each recording alone, or for each block of the only one, from the joint fit."""
    parts, used = likelihood.entries.recording, likelihood.weights > 0
    if likelihood.recordings < 2:
        parts = blocks_of(likelihood, used)

    def alone(part: int) -> Array:
        scoring = Scoring(likelihood.weighted(likelihood.weights * (parts == part)))
        return scoring.maximise(scoring.at(start), max(scoring.fine, 1e-6))[0].theta

    return np.array(mapped(alone, np.unique(parts[used]).tolist(), threads))
