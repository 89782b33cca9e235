"""The lifted plants and their error systems, for many plants at once.

The network makes each plant a Markov jump linear system. In term t::

    JumpSystems:   (ξ⁺, z, y) = rows[t] (ξ, w)
    the filter:    (xf⁺, ẑ) = [[G, K], [L, J]] (xf, y)
    ErrorSystems:  (η⁺, e) = rows[t] (η, w)            η = (ξ, xf),  e = z − ẑ

`rows` has the axes (…, t, row, column). `weights` has (…, i, t), and is the probability of term t
in state i of the chain. The leading axes list either plants or a polynomial's coefficients.

Source: Costa, Fragoso and Marques, Discrete-Time Markov Jump Linear Systems, 2005.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from robustfilt._util import Array
from robustfilt.model.mjls._jump_system import JumpSystem
from robustfilt.model.network._network import Mode
from robustfilt.model.polynomial import _chebyshev as chebyshev
from ._batched_stein import SteinBatch
from ._linalg import T, frobenius, is_semidefinite, triangular_inverse, whitening
from ._periodic_stein import Cycle, PeriodicSteinBatch


@dataclass(frozen=True)
class JumpSystems:
    """Jump systems of one shape, or the coefficients of a polynomial that has them as values.

    There is one term for each mode, and then one more for each mode's multiplicative noise.
    """

    rows: Array
    """(…, term, row, column): ξ⁺, z and y, one under the other, as functions of (ξ, w)."""
    weights: Array
    """(…, state of the chain, term)."""
    size: int
    """The length of ξ."""
    n_targets: int
    modes: Sequence[Mode]
    successor: Array
    """The state of the chain that each term leads to."""
    n_drift: int = 0
    """A deflated system has so many more rows after ξ⁺. They add to the first ones of xf⁺."""

    @classmethod
    def of(cls, systems: Sequence[JumpSystem]) -> JumpSystems:
        first, chain = systems[0], systems[0].network.chain
        ages, outputs = first.network.row_ages(chain.modes), np.arange(first.network.n_outputs)
        listed, index = np.unique(ages, return_inverse=True)

        def rows(system: JumpSystem) -> Array:
            terms = []
            for part in system.parts:
                by_age = np.array([part.sensors[age] for age in listed])
                y = by_age[index.reshape(ages.shape), outputs]
                common = np.vstack([part.dynamics, part.target])
                terms.append(np.concatenate([np.tile(common, (len(y), 1, 1)), y], axis=1))
            return np.concatenate(terms)

        parts = len(first.parts)
        return cls(
            np.array([rows(system) for system in systems]),
            np.array([np.tile(system.network.chain.transition, parts) for system in systems]),
            first.size,
            len(first.mean.target),
            chain.modes,
            np.tile(chain.successor, parts),
        )

    @property
    def n_outputs(self) -> int:
        return int(self.rows.shape[-2]) - self.size - self.n_drift - self.n_targets

    def __getitem__(self, index: Any) -> JumpSystems:
        return replace(self, rows=self.rows[index], weights=self.weights[index])

    def signals(self, order: int, constant: Array | float = 1.0) -> tuple[Array, Array]:
        """(ξ⁺, the drift, z) and (xf, y) as functions of s = (ξ, xf, w).

        Of a polynomial's coefficients only the `constant` one holds xf.
        """
        n, last = self.size, self.size + self.n_targets
        height = last + self.n_outputs + 2 * order
        wide = np.zeros((*self.rows.shape[:-2], height, self.rows.shape[-1] + order))
        places = np.r_[: n + self.n_drift, n + order : last + order, last + 2 * order : height]
        wide[..., places, :n] = self.rows[..., :n]
        wide[..., places, n + order :] = self.rows[..., n:]
        own = np.asarray(constant)[..., None, None, None] * np.eye(order)
        wide[..., : len(self.modes), last + order : last + 2 * order, n : n + order] = own
        return wide[..., : last + order, :], wide[..., last + order :, :]

    def closed(self, gains: Array, constant: Array | float = 1.0) -> ErrorSystems:
        """The error systems under ``gains[mode] = [[G, K], [L, J]]``, shared or their own."""
        order = gains.shape[-1] - self.n_outputs
        rows, read = self.signals(order, constant)
        acting = np.tile(gains, (len(self.successor) // gains.shape[-3], 1, 1))
        acting[..., order:, :] *= -1
        rows[..., self.size :, :] += acting @ read
        return ErrorSystems(rows, self.weights, self.size + order, self.successor, len(self.modes))


@dataclass(frozen=True)
class ErrorSystems:
    """``(η⁺, e) = rows[t] (η, w)`` in term t, which has the weight ``weights[i, t]`` in state i."""

    rows: Array
    weights: Array
    size: int
    successor: Array
    n_modes: int

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> ErrorSystems:
        return replace(self, rows=self.rows[index], weights=self.weights[index])

    @property
    def step(self) -> Array:
        """[A B], the rows of η⁺."""
        return self.rows[..., : self.size, :]

    @property
    def error(self) -> Array:
        """[C D], the rows of e."""
        return self.rows[..., self.size :, :]

    @property
    def n_disturbances(self) -> int:
        return int(self.rows.shape[-1]) - self.size

    @cached_property
    def chain(self) -> Array:
        """The probability of each state of the chain after each."""
        into = self.successor[: self.n_modes, None] == np.arange(self.weights.shape[-2])
        return np.asarray(self.weights[..., : self.n_modes] @ into)

    @cached_property
    def stationary(self) -> Array:
        """The stationary distribution of the chain."""
        states = self.weights.shape[-2]
        if states == 1:
            return np.ones(self.weights.shape[:-1])
        balance = T(np.eye(states) - self.chain + 1)
        return np.asarray(np.linalg.solve(balance, np.ones((states, 1)))[..., 0].clip(0))

    def identity(self, size: int) -> Array:
        """An identity matrix for each plant and each state of the chain."""
        return np.zeros((*self.weights.shape[:2], 1, 1)) + np.eye(size)

    def mean(self, terms: Array) -> Array:
        """Σ_t weights[i, t] terms[t], for each state i."""
        flat = self.weights @ terms.reshape(*terms.shape[:-2], -1)
        return np.asarray(flat.reshape(*flat.shape[:-1], *terms.shape[-2:]))

    @cached_property
    def error_form(self) -> Array:
        """The mean of eᵀe, as a form in (η, w)."""
        return self.mean(T(self.error) @ self.error)

    def after(self, P: Array) -> Array:
        """The P that holds after each term."""
        return P if P.shape[-3] == 1 else P[..., self.successor, :, :]

    def storage_form(self, P: Array, rows: slice = slice(None)) -> Array:
        """Some rows of the mean of η⁺ᵀ P η⁺, as a form in (η, w). With `error_form` it is Φ."""
        return self.mean(T(self.step[..., rows]) @ self.after(P) @ self.step)

    @cached_property
    def _cycle(self) -> Cycle | None:
        return Cycle.of(self.weights, self.successor)

    def stein(self, feedback: Array | None = None) -> SteinBatch:
        """The Stein equations of the systems, with ``w = feedback[i] η`` in state i."""
        A, B = self.step[:, None, ..., : self.size], self.step[:, None, ..., self.size :]
        if (cycle := self._cycle) is not None:
            A, B = cycle.by_branch(A), cycle.by_branch(B)
        closed = A if feedback is None else A + B @ feedback[:, :, None]
        if cycle is None:
            return SteinBatch(closed, self.weights, self.successor, self.n_modes)
        return PeriodicSteinBatch(closed, self.weights, self.successor, self.n_modes, cycle)

    def injected(self, covariance: Array | None = None) -> Array:
        """The second moment that a white w, of this covariance in each state, adds to η."""
        B = self.step[:, None, ..., self.size :]
        frequencies = self.stationary[..., None] * self.weights
        if self._cycle is not None:
            B, frequencies = self._cycle.by_branch(B), self._cycle.by_branch(frequencies)
        terms = B @ T(B) if covariance is None else B @ covariance[:, :, None] @ T(B)
        terms = terms * frequencies[..., None, None]
        if self._cycle is not None:
            return self.stein().gathered(terms)
        terms = terms.sum(axis=1)
        into = self.successor == np.arange(frequencies.shape[1])[:, None]
        flat = into @ terms.reshape(*terms.shape[:2], -1)
        return np.asarray(flat.reshape(len(terms), -1, self.size, self.size))

    def in_basis(self, basis: Array, noise: float = 1.0) -> ErrorSystems:
        """The error systems in (η′, w′), where w = noise w′ and η = basis η′, a lower triangle."""
        rows = np.empty_like(self.rows)
        np.matmul(self.rows[..., : self.size], basis, out=rows[..., : self.size])
        rows[..., self.size :] = self.rows[..., self.size :] * noise
        rows[..., : self.size, :] = triangular_inverse(basis) @ rows[..., : self.size, :]
        return replace(self, rows=rows)

    def are_stable(self) -> Array:
        """Whether each system is mean-square stable. Its states must be of about equal size."""
        stein = self.stein()
        P = stein.solve_backward(self.identity(self.size), 0.05 / self.size)
        return np.asarray(stein.solved & is_semidefinite(P - np.eye(self.size) / 2, 1e-13))


def pole_margin(batch: ErrorSystems) -> float:
    """How far the slowest pole of any mean system is from the unit circle."""
    frequencies = (batch.stationary[:, None] @ batch.weights)[:, 0, : batch.n_modes]
    mean = np.einsum("bt,btij->bij", frequencies, batch.step[:, : batch.n_modes, :, : batch.size])
    return float(1 - np.abs(np.linalg.eigvals(mean)).max())


def state_scales(batch: ErrorSystems) -> Array:
    """The rough size of each entry of η, from the mean system's response to noise.

    It needs no scaling beforehand, and gives a size even to an entry that no noise reaches.
    """
    n, frequencies = batch.size, (batch.stationary[:, None] @ batch.weights)[:, 0]
    A = batch.step[..., :n]
    power = np.einsum("bt,btij->bij", frequencies[:, : batch.n_modes], A[:, : batch.n_modes])
    radii = np.abs(np.linalg.eigvals(power)).max(axis=1)
    power = power / np.maximum(radii, 1)[:, None, None]
    S = batch.injected().sum(axis=1)
    S = S + np.einsum("bt,btij->bij", frequencies, A @ S[:, None] @ T(A))
    for _ in range(int(np.log2(n + 1 / max(1 - radii.max(), 1e-7))) + 1):
        S, power = S + power @ S @ T(power), power @ power
    units = np.sqrt(np.maximum(np.einsum("bii->i", S), 0) / len(S))
    frequencies = np.maximum(frequencies, 0)  # a fitted probability of 0 can come out as −1e-17
    links = np.sqrt(np.einsum("bt,btij->ij", frequencies, batch.rows[..., :n] ** 2) / len(S))
    links[:n] -= np.diag(np.diag(links[:n]))
    units = np.maximum(units, 1e-5 * links[:n] @ units)  # for cancellation
    while (fed := (units == 0) & (links[:n] @ units > 0)).any():
        units = np.where(fed, links[:n] @ units, units)
    # A state that no noise reaches gets a size at which it hardly moves what it feeds.
    output = np.sqrt(((links[n:] @ units) ** 2).sum() + (batch.error[..., n:] ** 2).mean()) or 1.0
    while not units.all():
        sizes = np.concatenate([units, np.full(len(links) - n, output)])
        effect = (links[sizes > 0] / sizes[sizes > 0, None]).max(axis=0) * (units == 0)
        if effect.any():
            units = np.where(effect > 0, 0.3 / np.maximum(effect, 1e-300), units)
        else:
            units[np.argmin(units)] = 1.0
    return np.asarray(units)


def whitened_basis(batch: ErrorSystems) -> Array:
    """Coordinates in which an error that is small beside the state loses no digits."""
    units = state_scales(batch)
    scaled = batch.in_basis(np.diag(units))
    stein = scaled.stein()
    S = stein.solve_forward(scaled.injected(), 1e-9)
    good = stein.solved & is_semidefinite(S)
    if not good.any():
        return np.diag(units)
    S = S[good].sum(axis=1).mean(axis=0)
    forms = np.einsum("bi,bijk->jk", scaled.stationary, scaled.error_form) / len(batch)
    n = batch.size
    error = frobenius(forms[:n, :n], S) + np.trace(forms[n:, n:])
    cancellation = error / (np.diag(forms)[:n] @ np.diag(S) + 1e-300)
    ridge = float(np.clip(0.1 * cancellation, 1e-12, 1e-4))
    return np.asarray(units[:, None] * whitening(S, ridge))


def constant_term(systems: JumpSystems) -> Array:
    """1 for the constant one among a polynomial's coefficients, and 0 for the rest."""
    shape = systems.rows.shape[:-3]
    return np.eye(1, math.prod(shape)).reshape(shape)


_Series = TypeVar("_Series", JumpSystems, ErrorSystems)


def series_at(series: _Series, points: Array) -> _Series:
    """The systems that a polynomial, given by its Chebyshev coefficients, has at these points."""
    rows, weights = (chebyshev.at_points(M, points) for M in (series.rows, series.weights))
    return replace(series, rows=rows, weights=weights)


def series_on_grid(series: ErrorSystems, axes: list[Array]) -> ErrorSystems:
    """The same on a grid, with one leading axis for each parameter."""
    rows, weights = (chebyshev.on_grid(M, axes) for M in (series.rows, series.weights))
    return replace(series, rows=rows, weights=weights)
