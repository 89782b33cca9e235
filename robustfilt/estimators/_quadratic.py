"""The quadratic filter: a Kalman filter for the state and its products.

Let X hold x, its distinct products and 1, and Y a sample's readings and their products. Then::

    (X⁺, Y, z) = M (X, U) + the deviation that losses cause

where U holds the centred monomials in which w appears (`_monomials.py`). Both noises are white,
and their covariances follow from E X Xᵀ. For n states, X has (n + 1)(n + 2) / 2 entries.

Source: Li, Tan, Song and Yan, *Quadratic filtering for discrete-time systems with measurement
delay and packet dropping*, 2020. The moments are our own derivation: see docs/papers.md.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from robustfilt._util import Array, MatrixLike
from robustfilt.analysis._coupled_riccati import root_of
from robustfilt.errors import ModelError, TooLargeError
from robustfilt.estimators.core._moments import has_converged, require_finite
from robustfilt.estimators.core._windowed import Entries, SampleRange, WindowedEstimator
from robustfilt.estimators.kernels._arrays import StepModel, make_model
from robustfilt.estimators.kernels._pieces import by_pieces
from robustfilt.estimators.kernels._stacks import require_memory
from robustfilt.model._ages import LOST
from robustfilt.model.network._network import ChannelLike
from robustfilt.model.plant._distribution import unit_distributions
from robustfilt.model.plant._plant import (
    Plant,
    TimeVaryingPlant,
    has_multiplicative_noise,
    sensor_at,
)
from ._monomials import Monomials, distinct_pairs, gaussian_moments

MAX_MONOMIALS = 3000


class _Equations(NamedTuple):
    """One sample's equations in the basis (X, U)."""

    basis: Monomials
    mean: Array
    """The rows of (X⁺, Y, z), averaged over the losses."""
    terms: Array
    """The parts of Y that a loss can remove: three blocks, each with a row for each entry of Y."""


class QuadraticFilter(WindowedEstimator):
    """The best estimate that is linear in each sample's readings and in their products.

    It is blind: it knows only how often each channel delivers, and reads NaN as zero. The products
    help when the noise is skewed or the state's mean is not zero, and otherwise it equals
    `BlindKalmanFilter`. Each channel must have one age, and independent losses. x[0] is Gaussian,
    and readings of samples before step 0 are not used.

    Parameters
    ----------
    distribution : scipy.stats distribution or list of them, optional
        The distribution of each entry of w, with mean 0 and variance 1. The entries are
        independent. Gaussian by default.

    The other parameters are those of `KalmanFilter`.
    """

    uses_ages = False

    def __init__(
        self,
        plant: Plant | TimeVaryingPlant,
        channel: ChannelLike = None,
        *,
        x0: MatrixLike | None = None,
        P0: MatrixLike | None = None,
        distribution: Any = None,
    ) -> None:
        noises = self._outline(plant).n_disturbances
        distributions = unit_distributions(distribution, noises)
        shapes = np.zeros((noises, 2))  # skewness and excess kurtosis
        if distributions:
            shapes = np.array([one.stats(moments="sk") for one in distributions], float)
        if not np.isfinite(shapes).all():
            raise ModelError(
                "distribution must have a finite fourth moment for a quadratic filter."
            )
        self._gaussian = not shapes.any()
        self._skew, self._kurtosis = shapes[:, 0], shapes[:, 1] + 3
        super().__init__(plant, channel, x0=x0, P0=P0)

    @property
    def _gains_depend_on_input(self) -> bool:
        return True

    def _prepare(self) -> None:
        network = self._network
        if self._first.angles:
            raise ModelError(
                "QuadraticFilter multiplies readings together, which has no meaning for angles "
                "that wrap. Use KalmanFilter, or pass plant.replace(angles=None) and unwrapped "
                "readings."
            )
        if not network.independent or any(len(ages) > 1 for ages in network.ages_by_row):
            raise ModelError(
                "QuadraticFilter needs each channel to have one age and independent losses, and "
                "to send at every step. Use BlindKalmanFilter."
            )
        self._lay_out()
        entries, size = len(self._samples.entries), self._layout.size
        self._check_monomials(max(2 * size, 2 * entries))
        self._check(self._first)
        self._pairs = tuple(index[:-1] for index in distinct_pairs(entries))
        self._arrival, self._loss_covariance = self._loss_moments()
        self._constant = self._equations(lambda _: self._first, 0, np.zeros(entries, int), None)
        prior = self._lifted_prior(self._lift_plant(self._first), self._layout)
        mean, covariance = gaussian_moments(*prior)
        self._belief = mean, np.ascontiguousarray(root_of(covariance))
        self._moments = covariance + np.outer(mean, mean)

    @staticmethod
    def _check_monomials(variables: int) -> None:
        if variables * (variables + 1) // 2 > MAX_MONOMIALS:
            raise TooLargeError(
                f"the quadratic filter would need over {MAX_MONOMIALS} products of states, noises "
                "and readings. BlindKalmanFilter is its linear part."
            )

    def _check(self, plant: Plant) -> None:
        if has_multiplicative_noise(plant):
            raise ModelError(
                "QuadraticFilter does not model multiplicative noise. BlindKalmanFilter does."
            )
        self._samples.require_separable(plant, "QuadraticFilter", disjoint=not self._gaussian)

    def _loss_moments(self) -> tuple[Array, Array]:
        """The mean and covariance of the indicators that multiply the three kinds of term.

        A product of indicators has the mean Π α over its distinct channels, since γ² = γ.
        """
        first, second = self._pairs
        mean, moment = np.ones(3 * len(first)), np.ones((3 * len(first),) * 2)
        for link in self._network.links:
            on = np.append(np.isin(self._samples.rows, link.rows), False)
            involved = np.concatenate([on[first], on[second], on[first] | on[second]])
            arrives = 1 - link.channel.probabilities[LOST]
            mean *= np.where(involved, arrives, 1)
            moment *= np.where(involved[:, None] | involved, arrives, 1)
        return mean, moment - np.outer(mean, mean)

    def _equations(self, plant_at: Any, sample: int, due: Array, u: Array | None) -> _Equations:
        """A reading is `always` + γ·`sent`, as rows on (x, 1, w), with γ = 0 for a loss."""
        samples, size = self._samples, self._layout.size
        system, noises = self._lift_plant(plant_at(sample)), self._first.n_disturbances
        draws = sorted({0, *samples.noise_ages.tolist()})  # each has its own copy of w
        width = size + 1 + noises * len(draws)

        def widened(rows: Array) -> Array:
            state, noise = system.split(rows)
            return np.hstack([state, np.pad(noise, ((0, 0), (1, width - size - 1 - noises)))])

        moved, z = widened(system.mean.dynamics), widened(system.mean.target)
        if u is not None:
            moved[:, size] = system.Bu @ u
        always, sent = np.zeros((2, len(samples.entries) + 1, width))
        always[-1, size] = 1
        for j, (age, row) in enumerate(samples.entries):
            later = samples.noise_ages[j]
            plant = plant_at(int(due[j]) if later else sample)
            sent[j, : plant.n_states] = sensor_at(plant, age)[row]
            if u is not None:
                sent[j, size] = system.Du[row] @ u
            start = size + 1 + noises * draws.index(later)
            carrier = sent if self._network.at_sensor[row] else always
            carrier[j, start : start + noises] = plant.Dw[row]
        used = np.vstack([moved, z, always, sent]).any(axis=0) | (np.arange(width) <= size)
        self._check_monomials(int(used.sum()))
        moved, z, always, sent = (rows[:, used] for rows in (moved, z, always, sent))
        skew, kurtosis = np.tile([self._skew, self._kurtosis], len(draws))[:, used[size + 1 :]]
        basis = Monomials(size, skew, kurtosis)
        a, b = self._pairs
        lossy = (sent, always), (always, sent), (sent, sent)
        terms = np.vstack([basis.product(p[a], q[b]) for p, q in lossy])
        Y = basis.product(always[a], always[b]) + sum(np.split(self._arrival[:, None] * terms, 3))
        Z = basis.product(z, always[[-1] * len(z)])
        return _Equations(basis, np.vstack([basis.all_products(moved), Y, Z]), terms)

    def _model(self, span: SampleRange, moments: Array) -> tuple[StepModel, Array, Array]:
        size, readings = len(moments), len(self._pairs[0])
        total, early = len(self._constant.mean), min(max(-span.first, 0), span.length)
        constant = not self._varying and not span.u.any()
        if not constant:
            numbers = 6.0 * span.length * total**2
            require_memory(numbers, "the quadratic filter's model", "Use start().")
        linear = [np.eye(total, size) * (np.arange(total) < size)[:, None]] * early
        noise = [np.zeros((total, total))] * early
        for k in range(early, span.length):
            sample = self._constant
            if not constant:
                self._check(span.plant_at(span.first + k))
                sample = self._equations(span.plant_at, span.first + k, span.due[k], span.u[0, k])
            of_noise = sample.basis.noise_covariance(moments)
            on_X, on_U = np.split(sample.mean, [size], axis=1)
            covariance = on_U @ of_noise @ on_U.T
            before = moments
            moments = on_X[:size] @ before @ on_X[:size].T + covariance[:size, :size]
            tX, tU = np.split(sample.terms, [size], axis=1)
            lost = self._loss_covariance * (tX @ before @ tX.T + tU @ of_noise @ tU.T)
            rows = slice(size, size + readings)
            covariance[rows, rows] += lost.reshape(3, readings, 3, readings).sum(axis=(0, 2))
            linear.append(on_X)
            noise.append(covariance)
            require_finite(moments)
            if constant and has_converged(before, moments):
                break
        whole = np.concatenate([np.array(linear), by_pieces(root_of, np.array(noise))], axis=2)
        F, Y, Z = np.split(whole, [size, size + readings], axis=1)
        return make_model(F, Y[:, None], Z), np.zeros((1, span.length, 0)), moments

    def _expand(self, y: Array, present: Array, due: Array, first: int) -> Entries:
        """A product arrives with the later of its two factors."""
        a, b = self._pairs
        y = np.concatenate([y, np.ones((*y.shape[:2], 1))], axis=2)
        due = np.column_stack([due, np.arange(first, first + len(due))])
        due = np.maximum(due[:, a], due[:, b])
        came = np.column_stack([present[0], np.arange(len(due)) >= -first])
        return y[..., a] * y[..., b], (came[:, a] & came[:, b] & came[:, -1:])[None], due
