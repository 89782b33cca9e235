"""`simulate`: its arguments, its random draws, and the `Trajectory` that it gives."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustfilt._util import Array, MatrixLike, check
from robustfilt._util._seeds import Seed, streams
from robustfilt.errors import ModelError, SectorWarning, TooLargeError
from robustfilt.estimators.core._raw import read_start
from robustfilt.estimators.kernels._pieces import spans
from robustfilt.model._operating_point import wrapped
from robustfilt.model.filter import _series as signals
from robustfilt.model.filter._known_input import has_spectrum
from robustfilt.model.mjls._lifting import longest_lag
from robustfilt.model.network._network import ChannelLike, bind
from robustfilt.model.nonlinear._plant import NonlinearPlant
from robustfilt.model.plant._equations import operating_point_of
from robustfilt.model.plant._matrices import matrices
from robustfilt.model.plant._plant import Plant, TimeVaryingPlant
from robustfilt.model.uncertainty._family import Family
from ._draws import draw_ages, draw_inputs, draw_noise
from ._drive import Drive, is_nonlinear, outline_for
from ._equations import NonlinearSimulation, Simulation
from ._members import Members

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
    plant: Plant | TimeVaryingPlant | NonlinearPlant | Family | Drive,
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
    parameters: Mapping[str, Any] | None = None,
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
    parameters : {name: float or array_like}, optional
        For a `Family`: a number, one value for each step, or a row of those for each run. Any that
        is left out is at its centre. The plant of step k gives y[k], z[k] and x[k+1], as with
        `Plant.time_varying`. A late reading has the parameters of the step at which it was taken,
        if it holds its own noise or a term in u. A value outside its range is an error.

    Warns
    -----
    ModelWarning
        If a parameter changes faster than its rate.
    SectorWarning
        If a nonlinearity's function is seen to leave its sector.
    """
    first = outline_for(plant, parameters, "simulate")
    steps = check.whole("steps", steps, 1)
    given = None if w is None else signals.recording("w", w, first.n_disturbances)
    if runs is None and given is not None and given.ndim == 3:
        runs = len(given)
    batch = 1 if runs is None else check.whole("runs", runs, 1)
    if isinstance(plant, Family):
        plant = Drive.of(plant, parameters, batch, steps)
        first = outline_for(plant, None, "simulate")
    network = bind(channel, first, every_age=True)
    past = longest_lag(first, network)
    width = first.n_states + first.n_disturbances + 2 * first.n_outputs + first.n_targets
    stored = batch * (steps + past) * width
    if isinstance(plant, Drive) and plant.source.names:
        stored += len(plant.paths) * steps * sum(M.size for M in matrices(first).values())
    if stored > MAX_STORED_NUMBERS:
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

    members, which, dt = _at_each_step(plant, steps)
    kind = NonlinearSimulation if is_nonlinear(plant) else Simulation
    run = kind(first, members, which, past, noise, omega)
    with np.errstate(over="ignore", invalid="ignore"):
        run.begin(history.reshape(batch, -1, first.n_states))
        run.advance(inputs)
        y, z = run.measure(network, drawn, inputs, isinstance(plant, Drive)), run.target()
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
    return Trajectory(**{k: v[0] if runs is None else v for k, v in found.items()}, dt=dt)


def _at_each_step(plant: Any, steps: int) -> tuple[Members, Array | None, float | None]:
    """The plants; which one each (run, step) has, or None if there is one; and their one period."""
    if isinstance(plant, Drive) and plant.source.names:
        return *plant.members, plant.source.first.dt
    if isinstance(plant, TimeVaryingPlant):
        plants = [plant.at(k) for k in range(steps)]
        dt = plants[0].dt if len({one.dt for one in plants}) == 1 else None
        return Members.of(plants), np.arange(steps)[None], dt
    only = plant.source.first if isinstance(plant, Drive) else plant
    return Members.of([only]), None, only.dt


def _noise(distribution: Any, shape: tuple[int, int, int], rng: np.random.Generator) -> Array:
    """w. Gaussian numbers are the same when drawn in pieces, between which Ctrl-C is seen."""
    if distribution is not None:
        return draw_noise(distribution, shape, rng)
    w = np.empty(shape)
    for start, stop in spans(0, w.size, _COST_OF_A_DRAW):
        rng.standard_normal(out=w.reshape(-1)[start:stop])
    return w
