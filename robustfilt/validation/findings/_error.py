"""The real error beside the claimed one.

The mean of N squared errors with the autocovariances c has the variance (c₀ + 2 Σ c_k) / N. The sum
stops where a pair c_2m + c_2m+1 is first negative, since the rest is noise.

Source: Geyer, *Practical Markov chain Monte Carlo*, 1992, section 3.3.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from robustfilt._util import Array

ALWAYS_REPORTED = 1.6  # times the claim, however short the recording
_TOLERATED = 1.1  # times the claim, however long
_FALSE_ALARMS = 2e-3


class Accuracy(NamedTuple):
    rmse: float | None
    standard_error: float | None
    claimed: float | None
    independent: float = 0.0
    """How many independent errors the recordings are worth."""

    @property
    def passes_claim(self) -> bool:
        """Whether the error is above the claim by more than chance explains."""
        if self.rmse is None or self.standard_error is None or self.claimed is None:
            return False
        if self.rmse > ALWAYS_REPORTED * self.claimed:
            return True
        if self.rmse <= _TOLERATED * self.claimed:
            return False
        deviations = -stdtrit(max(self.independent - 1, 1), _FALSE_ALARMS)
        return bool(
            math.log(self.rmse / self.claimed) > deviations * self.standard_error / self.rmse
        )


def variance_of_sum(pieces: Sequence[Array]) -> float:
    """That of all the entries of some independent series, which have the mean zero."""
    covariances = np.zeros(2 * (max(map(len, pieces)) // 2 + 1))
    for piece in filter(len, pieces):
        power = np.abs(np.fft.rfft(piece, 2 * len(piece))) ** 2
        covariances[: len(piece)] += np.fft.irfft(power)[: len(piece)]
    pairs = covariances.reshape(-1, 2).sum(axis=1)
    kept = pairs[: np.argmax(np.append(pairs, 0) <= 0)]
    return float(max(2 * kept.sum() - covariances[0], covariances[0]))


def accuracy(
    errors: Sequence[Array], variances: Sequence[Array] | None, bound: float | None
) -> Accuracy:
    """The arrays are (steps, targets), with NaN in `errors` where there is no truth.

    Each entry of z is averaged over the steps at which it has a truth, and so is its variance.
    """
    known = ~np.isnan(pooled := np.concatenate(errors))
    counted = known if known.any() else np.ones_like(known)
    weights, claimed = 1 / np.maximum(counted.sum(axis=0), 1), bound
    if variances is not None:
        claimed = math.sqrt(
            max(np.sum(np.concatenate(variances), axis=0, where=counted) @ weights, 0)
        )
    if not known.any():
        return Accuracy(None, None, claimed)
    scale = float(np.nanmax(np.abs(pooled)))  # so that a diverged filter's squares do not overflow
    if scale == 0:
        return Accuracy(0.0, 0.0, claimed)
    means = np.nansum((pooled / scale) ** 2, axis=0) * weights
    terms = [
        np.nansum(((one / scale) ** 2 - means) * weights, axis=1)[~np.isnan(one).all(axis=1)]
        for one in errors
    ]
    variance, rms = variance_of_sum(terms), math.sqrt(means.sum())
    steps = sum(map(len, terms))
    independent = steps * sum(one @ one for one in terms) / variance if variance > 0 else steps
    spread = math.sqrt(variance) / (2 * rms) if steps > 1 else math.inf
    return Accuracy(scale * rms, scale * spread, claimed, independent)
