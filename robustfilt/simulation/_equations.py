"""Run the plant and the network forward, straight from the model's equations.

With φ and θ the sector nonlinearities, ω the multiplicative noise, and τ the age of a reading::

    x[k+1] = Σ (A[d] x[k−d] + S[d] φ[d](x[k−d])) + Bw w[k] + Σ Bu[d] u[k−d] + ω[k] Mx x[k]
    y[k]   = C x[k−τ] + T[τ] θ[τ](x[k−τ]) + Du u[k−τ] + Dw w + ω My x
    z[k]   = Σ H[d] x[k−d] + Ew w[k]

The noise in y is that of step k − τ at the sensor, and of step k at the receiver. Signals are
(runs, steps, entries), and deviate from the operating point. The model is in docs/model.md.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from robustfilt._util import Array
from robustfilt.errors import ModelError
from robustfilt.estimators.engine._nonlinear import simulated_states
from robustfilt.estimators.kernels._pieces import spans
from robustfilt.model.network._network import Network
from robustfilt.model.nonlinear._plant import require_faithful
from robustfilt.model.plant._equations import OTHER_AGES, input_terms
from robustfilt.model.plant._plant import Plant
from robustfilt.model.plant._sectors import Sector, argument_of, sector_value
from ._members import Members


class Simulation:
    """A batch of trajectories being simulated.

    `which` is (1 or runs, steps), and numbers the member at each step. With None there is only one.
    """

    def __init__(
        self,
        first: Plant,
        members: Members,
        which: Array | None,
        past: int,
        w: Array,
        omega: Array | None,
    ) -> None:
        self.first, self.members, self.which = first, members, which
        self.steps, self.past, self.w, self.omega = w.shape[1], past, w, omega
        self.x = np.zeros((past + self.steps, len(w), first.n_states))  # time first, for speed
        self.violations: dict[str, str] = {}

    def delayed(self, lag: int) -> Array:
        """x[k − lag] for every k."""
        return np.swapaxes(self.x[self.past - lag :][: self.steps], 0, 1)

    def paths(self, earlier: int = 0) -> Iterator[tuple[slice, Array]]:
        """The runs that share a path, and the number of their member at each step k − earlier."""
        which = np.zeros((1, self.steps), int) if self.which is None else self.which
        for r, path in enumerate(which[:, np.maximum(np.arange(self.steps) - earlier, 0)]):
            yield slice(None) if len(which) == 1 else slice(r, r + 1), path

    def stretches(self, earlier: int = 0) -> Iterator[tuple[slice, slice, Any]]:
        """Runs and steps k over which the plant of step k − earlier is the same, and that plant."""
        for runs, path in self.paths(earlier):
            changes = np.flatnonzero(np.diff(path)) + 1
            for start, stop in itertools.pairwise([0, *changes.tolist(), self.steps]):
                yield runs, slice(start, stop), self.members.plant(int(path[start]))

    def table(self, name: str, lag: Any = None) -> Array:
        """A matrix of every member. One with no lags serves at each, and a missing C is zero."""
        tables = self.members.tables
        for key in ((name, lag), (name, None), (name, OTHER_AGES)):
            if key in tables:
                return tables[key]
        return np.zeros((len(tables["Bw", None]), self.first.n_outputs, self.first.n_states))

    def multiply(self, name: str, signal: Array, lag: int | None = None, earlier: int = 0) -> Array:
        """The matrix of step k − earlier times the signal of step k, for every k."""
        table = self.table(name, lag)
        if self.which is None:
            return _product(signal, table[0])
        found = np.empty((*signal.shape[:2], table.shape[1]))
        for runs, path in self.paths(earlier):
            found[runs] = np.einsum("kij,rkj->rki", table[path], signal[runs])
        return found

    def multiply_at(self, k: int, table: Array, x: Array) -> Array:
        """The matrix of step k times each run's x."""
        if self.which is None or len(self.which) == 1:
            return np.asarray(x @ table[0 if self.which is None else self.which[0, k]].T)
        return np.asarray((table[self.which[:, k]] @ x[..., None])[..., 0])

    def nonlinearity(self, name: str, sector: Sector, x: Array) -> Array:
        """The sector's term at x. The first value outside the sector is noted in `violations`."""
        v = x @ argument_of(sector).T
        if not np.isfinite(v).all():
            return np.full((*x.shape[:-1], len(sector.matrix)), np.nan)  # reported as an overflow
        value = sector_value(name, sector, v)
        if callable(sector.function) and name not in self.violations:
            low, high = np.sort([sector.lower * v, sector.upper * v], axis=0)
            slack = 1e-9 * np.maximum(np.abs(low), np.abs(high)) + 1e-15
            outside = np.argwhere((value < low - slack) | (value > high + slack))
            if len(outside):
                place = tuple(outside[0])
                self.violations[name] = (
                    f"the function of {name} left its sector: entry {place[-1]} turned "
                    f"{v[place]:.6g} into {value[place]:.6g}, outside [{low[place]:.6g}, "
                    f"{high[place]:.6g}]. Bounds for this plant do not cover that function."
                )
        return np.asarray(value @ sector.matrix.T)

    def begin(self, history: Array) -> None:
        """Fill x up to step 0, from (x[0], x[−1], …) for each run."""
        newest = self.past + 1
        self.x[newest - history.shape[1] : newest] = np.swapaxes(history[:, ::-1], 0, 1)

    def advance(self, u: Array) -> None:
        """Fill the rest of x."""
        x, past = self.x, self.past
        drive = self.multiply("Bw", self.w)
        for lag in input_terms(self.first):
            drive = drive + self.multiply("Bu", _shifted(u, lag), lag)
        x[past + 1 :] = np.swapaxes(drive[:, :-1], 0, 1)
        state_tables = {lag: self.table("A", lag) for lag in self.first.A}
        paths = list(self.paths()) if self.first.state_sectors else []
        for k in range(self.steps - 1):
            now = past + k
            following = x[now + 1]
            for lag, A in state_tables.items():
                following += self.multiply_at(k, A, x[now - lag])
            for runs, path in paths:
                for lag, sector in self.members.plant(path[k]).state_sectors.items():
                    name = f"state_sectors[{lag}]"
                    following[runs] += self.nonlinearity(name, sector, x[now - lag, runs])
            if self.omega is not None:
                following += self.multiply_at(k, self.table("Mx"), x[now]) * self.omega[:, k]
        if not np.isfinite(x).all():
            step = int(np.argmin(np.isfinite(x).all(axis=(1, 2)))) - past
            raise ModelError(
                f"the state overflowed at step {step}: the plant is unstable. Simulate fewer steps."
            )

    def target(self) -> Array:
        z = self.multiply("Ew", self.w)
        for lag in self.first.H:
            z = z + self.multiply("H", self.delayed(lag), lag)
        return z

    def sensor_noise(self) -> Array:
        noise = self.multiply("Dw", self.w)
        if self.omega is not None:
            noise = noise + self.omega * self.multiply("My", self.delayed(0))
        return noise

    def rows_with_input(self) -> Array:
        if self.first.Du is None:
            return np.zeros(self.first.n_outputs, bool)
        return np.asarray(self.table("Du").any(axis=(0, 2)))

    def measure(self, network: Network, ages: Array, u: Array, is_drive: bool) -> Array:
        """y. In a drive, a late reading that holds u has the parameters of its own step."""
        noise = self.sensor_noise()
        y = np.where(network.at_sensor, np.nan, noise)
        row_ages = network.row_ages(ages)
        direct = None if self.first.Du is None else self.multiply("Du", u)
        whole = network.at_sensor | (is_drive & self.rows_with_input())
        for age in network.delivered:
            for in_packet, is_whole in set(zip(network.at_sensor, whole, strict=True)):
                here = (row_ages == age) & (network.at_sensor == in_packet) & (whole == is_whole)
                if here.any():
                    shifted = _shifted(noise, age if in_packet else 0)
                    if direct is not None:
                        shifted += _shifted(direct, age)
                    np.copyto(y, self.reading(age, age if is_whole else 0) + shifted, where=here)
        return y

    def reading(self, age: int, earlier: int) -> Array:
        """What the sensor makes of x[k − age], with the matrices of step k − earlier."""
        x = self.delayed(age)
        clean = self.multiply("C", x, age, earlier)
        if age in self.first.sensor_sectors:
            for runs, steps, plant in self.stretches(earlier):
                name, sector = f"sensor_sectors[{age}]", plant.sensor_sectors[age]
                clean[runs, steps] += self.nonlinearity(name, sector, x[runs, steps])
        return clean


class NonlinearSimulation(Simulation):
    """The same for members that are each a `NonlinearPlant`. `first` is their linear outline."""

    def advance(self, u: Array) -> None:
        x, w, self.u = self.delayed(0), self.w[..., : -self.first.n_outputs], u
        for runs, steps, plant in self.stretches():
            span = runs, slice(steps.start, steps.stop + 1)
            try:
                x[span] = simulated_states(plant, x[runs, steps.start], u[span], w[span])
            except ModelError as error:
                if not steps.start:
                    raise
                raise ModelError(f"counting from step {steps.start}, {error}") from None
        if self.which is None:
            some = np.linspace(0, self.steps - 1, 3).astype(int)
            require_faithful(self.members.plant(0), x[0, some], u[0, some])

    def target(self) -> Array:
        x, z = self.delayed(0), np.empty((*self.w.shape[:2], self.first.n_targets))
        for runs, steps, plant in self.stretches():
            z[runs, steps] = plant._target.along(x[runs, steps], self.u[runs, steps], steps.start)[
                0
            ]
        return z

    def rows_with_input(self) -> Array:
        return np.ones(self.first.n_outputs, bool)

    def sensor_noise(self) -> Array:
        noise = np.array(self.w[..., -self.first.n_outputs :])
        for runs, steps, plant in self.stretches():
            noise[runs, steps] *= plant.sensor_noise
        return noise

    def reading(self, age: int, earlier: int) -> Array:
        """Before step 0, x and u are zero. A reading from there that is not finite is missing."""
        x, u = self.delayed(age), _shifted(self.u, age)
        y = np.empty((*x.shape[:2], self.first.n_outputs))
        for runs, steps, plant in self.stretches(earlier):
            middle = min(max(steps.start, age), steps.stop)
            early, late = (runs, slice(steps.start, middle)), (runs, slice(middle, steps.stop))
            if steps.start < middle:
                values = plant._sensors.at(x[early], u[early])[0]
                y[early] = np.where(np.isfinite(values), values, np.nan)
            y[late] = plant._sensors.along(x[late], u[late], middle - age)[0]
        return y


def _shifted(signal: Array, lag: int) -> Array:
    """signal[k − lag] for every k. It is zero before step 0."""
    steps = signal.shape[1]
    return np.pad(signal, ((0, 0), (min(lag, steps), 0), (0, 0)))[:, :steps]


def _product(signal: Array, matrix: Array) -> Array:
    """The matrix times the signal at every step, in pieces, between which Ctrl-C is seen."""
    runs, steps, _ = signal.shape
    found = np.empty((runs, steps, len(matrix)))
    for start, stop in spans(0, steps, runs * matrix.size):
        found[:, start:stop] = signal[:, start:stop] @ matrix.T
    return found
