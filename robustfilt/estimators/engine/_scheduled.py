"""The kernels' model at every step of a path, from a plant's schedule.

Each matrix of the lifted plant is a series in the parameters. So its stack for a whole path is one
product: the polynomials at each step, times their coefficients.
"""

from typing import NamedTuple, Self

import numpy as np

from robustfilt._util import Array
from robustfilt.estimators.kernels._arrays import StepModel, make_model
from robustfilt.estimators.kernels._stacks import contiguous, require_memory
from robustfilt.model.polynomial._series import Series
from robustfilt.model.schedule._linear import LinearSchedule


def _stack(terms: Array, coefficients: Array) -> Array:
    """A matrix at each step, from the polynomials there."""
    flat = coefficients.reshape(len(coefficients), -1)
    return np.asarray(terms @ flat).reshape(len(terms), *coefficients.shape[1:])


def applied(terms: Array, coefficients: Array, u: Array) -> Array:
    """M[k] u[k] for each run and step, where M has these coefficients."""
    return np.asarray(np.einsum("kij,rkj->rki", _stack(terms, coefficients), u, order="C"))


class ScheduledModel(NamedTuple):
    """The coefficients of a `StepModel`, which have an axis of terms in place of its time."""

    series: Series
    F: Array
    Y: Array
    Z: Array
    Bu: Array
    least_sigma: Array
    """Over the box. It sets the scale of round-off for a reading with no noise in its own step."""
    has_noise: Array
    """Whether a reading has noise in its own step, by slot and row."""
    uncorrelated: bool

    @classmethod
    def of(cls, schedule: LinearSchedule, F: Array, Y: Array, Z: Array, Bu: Array) -> Self:
        """From the labels of one step. Entries of w that are always zero are left out."""
        series, n = schedule.series, len(F)
        F, Y, Z, Bu = (schedule.series_of(M).coefficients for M in (F, Y, Z, Bu))
        used = np.any([M.reshape(-1, F.shape[2]).any(axis=0) for M in (F, Y, Z)], axis=0)
        used[:n] = True
        F, Y, Z = (M[..., used] for M in (F, Y, Z))
        terms = series.terms(series.grid.points())
        sampled = make_model(*(_stack(terms, M) for M in (F, Y, Z)))
        has_noise = np.asarray(Y[..., n:].any(axis=(0, -1)))
        return cls(series, F, Y, Z, Bu, sampled.sigma.min(axis=0), has_noise, sampled.uncorrelated)

    @property
    def step_size(self) -> int:
        """The numbers that `along` holds for one step, or a few more."""
        return len(self.F) + sum(M[0].size for M in (self.F, self.F, self.Y, self.Z))

    def along(self, points: Array, u: Array) -> tuple[StepModel, Array]:
        """The model at each of these points, and the drive Bu u."""
        steps, n = len(points), self.F.shape[1]
        advice = "Filter fewer at a time, or use start()."
        require_memory(steps * self.step_size, f"the plant at each of {steps} steps", advice)
        terms = self.series.terms(points)
        F, Y, Z = (_stack(terms, M) for M in (self.F, self.Y, self.Z))
        sigma = np.sqrt(np.einsum("ksjw,ksjw->ksj", Y[..., n:], Y[..., n:]))
        sigma[:, ~self.has_noise] = self.least_sigma[~self.has_noise]
        noise = F[: steps if self.uncorrelated else 0, :, n:]  # only the covariance form reads Q
        Q = noise @ contiguous(noise.swapaxes(1, 2))
        model = StepModel(F, Y, Z, Q, np.zeros((steps, n)), sigma, self.uncorrelated)
        return model, applied(terms, self.Bu, u) if u.any() else np.zeros((1, steps, 0))
