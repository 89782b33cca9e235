"""Run the plant and the network forward, straight from the model's equations.

With φ and θ the sector nonlinearities, ω the multiplicative noise, and τ the age of a reading::

    x[k+1] = Σ (A[d] x[k−d] + S[d] φ[d](x[k−d])) + Bw w[k] + Σ Bu[d] u[k−d] + ω[k] Mx x[k]
    y[k]   = C x[k−τ] + T[τ] θ[τ](x[k−τ]) + Du u[k−τ] + Dw w + ω My x
    z[k]   = Σ H[d] x[k−d] + Ew w[k]

The noise in y is that of step k − τ at the sensor, and of step k at the receiver. Signals are
(runs, steps, entries), and deviate from the operating point. The model is in docs/model.md.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from robustfilt._util import Array, MatrixLike, check
from robustfilt._util._seeds import Seed, streams
from robustfilt.errors import ModelError, SectorWarning, TooLargeError
from robustfilt.estimators.core._raw import read_start
from robustfilt.estimators.engine._nonlinear import simulated_states
from robustfilt.estimators.kernels._pieces import spans
from robustfilt.model._operating_point import wrapped
from robustfilt.model.filter import _series as signals
from robustfilt.model.filter._known_input import has_spectrum
from robustfilt.model.mjls._lifting import longest_lag
from robustfilt.model.network._network import ChannelLike, Network, bind
from robustfilt.model.nonlinear._plant import NonlinearPlant, outline_of, require_faithful
from robustfilt.model.plant._equations import input_terms, operating_point_of
from robustfilt.model.plant._plant import Plant, TimeVaryingPlant, noise_matrices, sensor_at
from robustfilt.model.plant._sectors import Sector, argument_of, sector_value
from robustfilt.model.uncertainty._plant_kinds import simulated_plant
from ._draws import draw_ages, draw_inputs, draw_noise

MAX_STORED_NUMBERS = 500_000_000
_COST_OF_A_DRAW = 20  # in multiplications


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A simulation's signals, each of shape (T, n), or (runs, T, n) for a batch.

    Attributes
    ----------
    x, z, w : ndarray
    y : ndarray
        What the filter receives. A lost packet is NaN with noise at the sensor. With noise at the
        receiver it is the noise alone, added to the operating point's y. The plant's `angles` wrap
        at ±π here, and not in x or z.
    ages : ndarray of int
        Of shape (T,) or (runs, T), with one more axis for a list of channels.
    u : ndarray or None
        The known input, if the plant has one.
    dt : float or None
    """

    x: Array
    y: Array
    z: Array
    w: Array
    ages: Array
    u: Array | None = None
    dt: float | None = None


def simulate(
    plant: Plant | TimeVaryingPlant | NonlinearPlant,
    channel: ChannelLike = None,
    *,
    steps: int,
    runs: int | None = None,
    seed: Seed = None,
    w: MatrixLike | None = None,
    u: MatrixLike | None = None,
    x0: MatrixLike | None = None,
    P0: MatrixLike | None = None,
    distribution: Any = None,
    ages: Any = None,
) -> Trajectory:
    """Simulate a plant behind a network.

    If the plant has an operating point, then x, y, z, u and x0 are raw, and "zero" below means that
    point.

    Parameters
    ----------
    steps : int
    runs : int, optional
        With it, every signal gets a first axis of this length.
    seed : int or Generator, optional
        The same seed gives the same trajectory.
    w, u, ages : array_like, optional
        One series for all runs, or one for each. By default w is white with unit covariance, u
        is zero, and the ages are drawn from the channel. w and u are zero before step 0. u may
        also be a `Spectrum`, or one for each input, to draw it from.
    x0, P0 : array_like, optional
        The mean and covariance of a Gaussian x[0], with older states zero. At a multiple of that
        size they describe the stack (x[0], x[−1], …). By default the plant starts at zero.
    distribution : scipy.stats distribution or list of them, optional
        The distribution of each entry of w, with mean 0 and variance 1. Gaussian by default.

    Warns
    -----
    SectorWarning
        If a nonlinearity's function is seen to leave its sector.
    """
    first = simulated_plant(plant, "simulate")
    network = bind(channel, first, every_age=True)
    steps = check.whole("steps", steps, 1)
    given = None if w is None else signals.recording("w", w, first.n_disturbances)
    if runs is None and given is not None and given.ndim == 3:
        runs = len(given)
    batch = 1 if runs is None else check.whole("runs", runs, 1)
    past = longest_lag(first, network)
    width = first.n_states + first.n_disturbances + 2 * first.n_outputs + first.n_targets
    if batch * (steps + past) * width > MAX_STORED_NUMBERS:
        raise TooLargeError(
            f"{batch} runs of {steps + past} steps, history included, would store more than "
            f"{MAX_STORED_NUMBERS:.0e} numbers. Simulate fewer at a time; rf.compare does that."
        )
    if w is not None and distribution is not None:
        raise ModelError("w and distribution are both given. Give only one of them.")
    for_noise, for_ages, for_omega, for_start, for_input = streams(seed, 5)
    if given is None:
        noise = _noise(distribution, (batch, steps, first.n_disturbances), for_noise)
    else:
        noise = np.array(signals.aligned("w", given, first.n_disturbances, batch, steps))
    if ages is None:
        drawn = np.stack([draw_ages(link, batch, steps, for_ages) for link in network.links], -1)
    else:
        drawn = np.array(signals.age_array(ages, network.known_ages, batch, steps))
    point = operating_point_of(first)
    if has_spectrum(u):
        u = point.u + draw_inputs(u, first, batch, steps, for_input)
    inputs = signals.known_input(u, first.n_inputs, batch, steps)
    raw_inputs = inputs + point.u if u is None else np.array(inputs)
    inputs = raw_inputs - point.u
    start = read_start(x0, P0, first, past)
    history = start.mean + for_start.standard_normal((batch, start.root.shape[1])) @ start.root.T
    omega = None if first.multiplicative is None else for_omega.standard_normal((batch, steps, 1))

    kind: Any = _NonlinearSimulation if isinstance(plant, NonlinearPlant) else _Simulation
    run = kind(plant, steps, past, noise, omega)
    with np.errstate(over="ignore", invalid="ignore"):
        run.begin(history.reshape(batch, -1, first.n_states))
        run.advance(inputs)
        y, z = run.measure(network, drawn, inputs), run.target()
    for message in run.violations.values():
        warnings.warn(message, SectorWarning, stacklevel=2)
    found = {"x": run.delayed(0), "y": y, "z": z, "w": noise}
    if first.operating_point is not None:
        for name in "xyz":
            found[name] += getattr(point, name)
    y[..., first.angles] = wrapped(y[..., first.angles])
    found["ages"] = drawn if isinstance(network.given, tuple) else drawn[..., 0]
    if first.n_inputs:
        found["u"] = raw_inputs
    dt = first.dt if all(one.dt == first.dt for one in run.plants) else None
    return Trajectory(**{k: v[0] if runs is None else v for k, v in found.items()}, dt=dt)


class _Simulation:
    """A batch of trajectories being simulated."""

    def __init__(self, plant: Any, steps: int, past: int, w: Array, omega: Array | None) -> None:
        self.varying = isinstance(plant, TimeVaryingPlant)
        if isinstance(plant, TimeVaryingPlant):
            self.plants = [plant.at(k) for k in range(steps)]
        else:
            self.plants = [plant]
        self.first = self.plants[0]
        self.steps, self.past, self.w, self.omega = steps, past, w, omega
        self.x = np.zeros((past + steps, len(w), self.first.n_states))  # time first, for speed
        self.violations: dict[str, str] = {}

    def delayed(self, lag: int) -> Array:
        """x[k − lag] for every k."""
        return np.swapaxes(self.x[self.past - lag :][: self.steps], 0, 1)

    def multiply(self, pick: Callable[[Plant], Any], signal: Array, earlier: int = 0) -> Array:
        """The matrix of step k − earlier times the signal of step k, for every k."""
        if not self.varying:
            return _product(signal, pick(self.first))
        stack = np.array([pick(self.plants[max(k - earlier, 0)]) for k in range(self.steps)])
        return np.asarray(np.einsum("kij,rkj->rki", stack, signal))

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
        drive = self.multiply(lambda plant: plant.Bw, self.w)
        for lag in input_terms(self.first):
            drive = drive + self.multiply(partial(_input_matrix, lag), _shifted(u, lag))
        x[past + 1 :] = np.swapaxes(drive[:, :-1], 0, 1)
        for k in range(self.steps - 1):
            plant, now = self.plants[k if self.varying else 0], past + k
            following = x[now + 1]
            for lag, A in plant.A.items():
                following += x[now - lag] @ A.T
            for lag, sector in plant.state_sectors.items():
                following += self.nonlinearity(f"state_sectors[{lag}]", sector, x[now - lag])
            if self.omega is not None:
                following += x[now] @ noise_matrices(plant)[0].T * self.omega[:, k]
        if not np.isfinite(x).all():
            step = int(np.argmin(np.isfinite(x).all(axis=(1, 2)))) - past
            raise ModelError(
                f"the state overflowed at step {step}: the plant is unstable. Simulate fewer steps."
            )

    def target(self) -> Array:
        z = self.multiply(lambda plant: plant.Ew, self.w)
        for lag in self.first.H:
            z = z + self.multiply(partial(_target_matrix, lag), self.delayed(lag))
        return z

    def measure(self, network: Network, ages: Array, u: Array) -> Array:
        noise = self.multiply(lambda plant: plant.Dw, self.w)
        if self.omega is not None:
            scale = self.multiply(lambda plant: noise_matrices(plant)[1], self.delayed(0))
            noise = noise + self.omega * scale
        y = np.where(network.at_sensor, np.nan, noise)
        row_ages = network.row_ages(ages)
        direct = None if self.first.Du is None else self.multiply(lambda plant: plant.Du, u)
        for age in network.delivered:
            for in_packet in set(network.at_sensor):
                here = (row_ages == age) & (network.at_sensor == in_packet)
                if here.any():
                    earlier = age if in_packet else 0
                    shifted = _shifted(noise, earlier)
                    if direct is not None:
                        shifted += _shifted(direct, age)
                    np.copyto(y, self.reading(age, earlier) + shifted, where=here)
        return y

    def reading(self, age: int, earlier: int) -> Array:
        """What the sensor makes of x[k − age], with the matrices of step k − earlier."""
        x = self.delayed(age)
        clean = self.multiply(lambda plant: sensor_at(plant, age), x, earlier)
        if age in self.first.sensor_sectors:
            for k in range(self.steps) if self.varying else [0]:
                when = slice(k, k + 1) if self.varying else slice(None)
                sector = self.plants[max(k - earlier, 0)].sensor_sectors[age]
                clean[:, when] += self.nonlinearity(f"sensor_sectors[{age}]", sector, x[:, when])
        return clean


class _NonlinearSimulation(_Simulation):
    """The same for a `NonlinearPlant`. Its linear outline carries only the sensors' noise."""

    def __init__(self, plant: NonlinearPlant, *signals: Any) -> None:
        super().__init__(outline_of(plant), *signals)
        self.plant = plant
        self.first = self.first.replace(Dw=self.first.Dw * plant.sensor_noise[:, None])

    def advance(self, u: Array) -> None:
        w = self.w[..., : -self.plant.n_outputs]
        x = simulated_states(self.plant, self.x[self.past], u, w)
        self.x[self.past :], self.u = np.swapaxes(x, 0, 1), u
        some = np.linspace(0, self.steps - 1, 3).astype(int)
        require_faithful(self.plant, x[0, some], u[0, some])

    def target(self) -> Array:
        return self.plant._target.along(self.delayed(0), self.u)[0]

    def reading(self, age: int, earlier: int) -> Array:
        """Before step 0, x and u are zero. A reading from there that is not finite is missing."""
        x, u, sensors = self.delayed(age), _shifted(self.u, age), self.plant._sensors
        early = sensors.at(x[:, :age], u[:, :age])[0]
        early[~np.isfinite(early)] = np.nan
        return np.hstack([early, sensors.along(x[:, age:], u[:, age:])[0]])


def _target_matrix(lag: int, plant: Plant) -> Array:
    return plant.H[lag]


def _input_matrix(lag: int, plant: Plant) -> Array:
    return input_terms(plant)[lag]


def _shifted(signal: Array, lag: int) -> Array:
    """signal[k − lag] for every k. It is zero before step 0."""
    steps = signal.shape[1]
    return np.pad(signal, ((0, 0), (min(lag, steps), 0), (0, 0)))[:, :steps]


def _noise(distribution: Any, shape: tuple[int, int, int], rng: np.random.Generator) -> Array:
    """w. Gaussian numbers are the same when drawn in pieces, between which Ctrl-C is seen."""
    if distribution is not None:
        return draw_noise(distribution, shape, rng)
    w = np.empty(shape)
    for start, stop in spans(0, w.size, _COST_OF_A_DRAW):
        rng.standard_normal(out=w.reshape(-1)[start:stop])
    return w


def _product(signal: Array, matrix: Array) -> Array:
    """The matrix times the signal at every step, in pieces, between which Ctrl-C is seen."""
    runs, steps, _ = signal.shape
    found = np.empty((runs, steps, len(matrix)))
    for start, stop in spans(0, steps, runs * matrix.size):
        found[:, start:stop] = signal[:, start:stop] @ matrix.T
    return found
