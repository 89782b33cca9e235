"""A plant whose equations are NumPy functions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from robustfilt._util import Array, Immutable, MatrixLike, check, count, extent, warn
from robustfilt.errors import ModelError, TooLargeError
from robustfilt.model._operating_point import read_angles
from robustfilt.model.plant._equations import as_linearised
from robustfilt.model.plant._extension import error_weights
from robustfilt.model.plant._plant import Plant
from robustfilt.model.plant._sampling import SensorNoise, with_sensor_noise
from robustfilt.model.plant._spectrum import Spectrum, continuous_lowpass, lowpass_coefficients
from ._derivatives import require_casadi
from ._tracing import Function, Traced, describe, flat_entries

MAX_STATES = 200
ARGUMENTS = (
    "dynamics",
    "sensors",
    "target",
    "Bw",
    "sensor_noise",
    "dt",
    "inputs",
    "continuous",
    "angles",
)
_AT_REST = 1e-4  # of the terms that cancel at an equilibrium, so that five digits of x suffice


def _whole_state(x: Any, u: Any) -> Any:
    return x


@dataclass(frozen=True, eq=False)
class _WithError:
    """A function of the states before the last, plus that last state times a weight in each row."""

    function: Function
    weights: Array
    pole: float | None = None
    """For the dynamics, which gain a row for the last state."""

    def __call__(self, x: Any, u: Any) -> list[Any]:
        rows = zip(flat_entries(self.function(x[:-1], u)), self.weights.tolist(), strict=True)
        values = [row + weight * x[-1] if weight else row for row, weight in rows]
        return values if self.pole is None else [*values, self.pole * x[-1]]


class NonlinearPlant(Immutable):
    """A plant that is given by NumPy functions of (x, u). It needs no Jacobians.

    ::

        dx/dt = dynamics(x, u) + Bw w        or        x[k+1] = dynamics(x[k], u[k]) + Bw w[k]
        y[k]  = sensors(x[k], u[k]) + sensor_noise · v[k]
        z[k]  = target(x[k], u[k])

    u is held over each period. Each function is called once on stand-ins for x and u, which gives
    its exact derivatives, its machine code and its C. So it must not branch on them with ``if``.
    It needs the extra "nonlinear".

    Parameters
    ----------
    dynamics, sensors, target : callable
        Each takes two flat arrays, and gives a list or an array. By default the target is x.
    Bw : array_like
        How white noise of unit intensity, or of unit variance in discrete time, enters. It has a
        row for each state, so a flat list is one column. For a noise on each state, use np.diag.
    sensor_noise : float or array_like
        The standard deviation of each sample of y, which is not scaled by `dt`.
    dt : float
        The sampling period. A discrete plant may have None.
    inputs : int
        The size of u.
    continuous : bool
        With False, `dynamics` gives the next state.
    angles : sequence of int
        The rows of y that wrap at ±π.

    Attributes
    ----------
    n_states, n_outputs, n_targets, n_inputs, n_disturbances : int
        The sizes of x, y, z, u and w. w has an entry for each state, or in discrete time for each
        column of Bw, and then one for each sensor.
    """

    dynamics: Function
    sensors: Function
    target: Function
    Bw: Array
    sensor_noise: Array
    dt: float | None
    continuous: bool
    angles: tuple[int, ...]
    n_states: int
    n_outputs: int
    n_targets: int
    n_inputs: int
    n_disturbances: int
    _dynamics: Traced
    _sensors: Traced
    _target: Traced

    def __init__(
        self,
        dynamics: Function,
        sensors: Function,
        *,
        target: Function | None = None,
        Bw: MatrixLike,
        sensor_noise: MatrixLike,
        dt: float | None,
        inputs: int = 0,
        continuous: bool = True,
        angles: Sequence[int] = (),
    ) -> None:
        require_casadi()
        continuous, m = check.flag("continuous", continuous), check.whole("inputs", inputs)
        dt = None if dt is None and not continuous else check.period(dt)
        given = check.real_array("Bw", Bw)
        Bw = check.matrix("Bw", given if given.ndim > 1 else given.reshape(-1, 1))
        if max(n := len(Bw), m) > MAX_STATES:
            raise TooLargeError(
                f"the plant has {count(n, 'state')} and {count(m, 'input')}; the limit for a "
                f"NonlinearPlant is {MAX_STATES} of each. Reduce the model, or use a linear Plant."
            )
        target = _whole_state if target is None else target
        f = Traced.of("dynamics", dynamics, n, m)
        if f.rows != n:
            raise ModelError(
                f"dynamics gives {count(f.rows, 'entry', 'entries')}, but Bw has "
                f"{count(n, 'row')}. Each needs one for every state: give Bw a row of zeros for a "
                "state that has no noise."
            )
        h, g = Traced.of("sensors", sensors, n, m), Traced.of("target", target, n, m)
        self._set(
            dynamics=dynamics,
            sensors=sensors,
            target=target,
            Bw=Bw,
            sensor_noise=check.frozen(np.diag(SensorNoise(sensor_noise, None).root(h.rows)).copy()),
            dt=dt,
            continuous=continuous,
            angles=read_angles(() if angles is None else angles, h.rows),
            n_states=n,
            n_outputs=h.rows,
            n_targets=g.rows,
            n_inputs=m,
            n_disturbances=(n if continuous else Bw.shape[1]) + h.rows,
            _dynamics=f,
            _sensors=h,
            _target=g,
        )

    def replace(self, **changes: Any) -> NonlinearPlant:
        """A copy in which the named arguments of `NonlinearPlant` are changed."""
        for name in changes:
            check.choice("an argument of NonlinearPlant", name, ARGUMENTS)
        return NonlinearPlant(**(arguments_of(self) | changes))

    def with_error(
        self,
        spectrum: Spectrum,
        *,
        state: int | Mapping[int, float] | None = None,
        sensor: int | Mapping[int, float] | None = None,
    ) -> NonlinearPlant:
        """The plant with a slow unknown term as a last state, as in `Plant.with_error`."""
        in_x, in_y = error_weights(spectrum, state, sensor, self.n_states, self.n_outputs)
        lowpass = continuous_lowpass if self.continuous else lowpass_coefficients
        Bw = np.pad(self.Bw, (0, 1))
        pole, Bw[-1, -1] = lowpass(spectrum, self.dt)
        return self.replace(
            dynamics=_WithError(self.dynamics, in_x, pole),
            sensors=_WithError(self.sensors, in_y),
            target=_WithError(self.target, np.zeros(self.n_targets)),
            Bw=Bw,
        )

    def linearize(self, x: MatrixLike, u: MatrixLike | None = None) -> Plant:
        """The `Plant` of small deviations from this point, which is its operating point.

        A bound for it is for that linear plant, and a design's assumptions say so.

        Warns
        -----
        ModelWarning
            If the point is no equilibrium.
        """
        x = check.vector("x", x, extent("the plant has", self.n_states, "state"))
        u = np.zeros(self.n_inputs) if u is None else u
        u = check.vector("u", u, extent("the plant has", self.n_inputs, "input"))
        require_faithful(self, x[None], u[None])
        plant = tangent_plant(self, x, u)
        _warn_unless_at_rest(self, x, u)
        y, z = self._sensors.at(x, u)[0], self._target.at(x, u)[0]
        if self.n_inputs and self._target.at(x, u, "u")[1].any():
            warn(
                "the target depends on u, and a linear plant's z cannot. So this z leaves out what "
                "u's deviation from the point adds, which is known. Add that term to the estimate."
            )
        return as_linearised(plant.around(x=x, u=u, y=y, z=z))

    def __repr__(self) -> str:
        parts = [count(self.n_states, "state"), count(self.n_outputs, "output")]
        if self.n_inputs:
            parts.append(count(self.n_inputs, "known input"))
        parts.append("continuous" if self.continuous else "discrete")
        if self.angles:
            parts.append(f"angles {list(self.angles)}")
        return f"NonlinearPlant({', '.join(parts)})"


def arguments_of(plant: NonlinearPlant) -> dict[str, Any]:
    """Those that build the same plant."""
    return {name: getattr(plant, "n_inputs" if name == "inputs" else name) for name in ARGUMENTS}


def traces_of(plant: NonlinearPlant) -> tuple[Traced, Traced, Traced]:
    """The dynamics, the sensors and the target."""
    return plant._dynamics, plant._sensors, plant._target


def require_faithful(plant: NonlinearPlant, *points: Array) -> None:
    """Raise unless every trace still gives what its function does.

    That is tested where it first was, and at any further rows of x and u in `points`.
    """
    for traced in traces_of(plant):
        traced.require_faithful(*traced.probes)
        if points:
            traced.require_faithful(*points)


def _linear(
    A: Array, C: Array, H: Array, Bu: Array, Du: Array, Bw: Array, noise: Array,
    period: float | None, continuous: bool, angles: tuple[int, ...],
) -> Plant:  # fmt: skip
    """The plant of these Jacobians, whose w is that of the nonlinear one."""
    parts: dict[str, Any] = {"Bw": Bw, "C": C, "H": H, "dt": period, "angles": angles}
    parts |= {"Bu": Bu if Bu.size else None, "Du": Du if Du.any() else None}
    if continuous:
        return Plant.from_continuous(A, sensor_noise=noise, **parts)
    return with_sensor_noise(Plant(A, Dw=np.zeros((len(C), Bw.shape[1])), **parts), np.diag(noise))


def tangent_plant(plant: NonlinearPlant, x: Array, u: Array) -> Plant:
    """The linear plant of the Jacobians at a point, with no operating point."""
    by_x, by_u = [], []
    for traced in traces_of(plant):
        values, slopes = traced.at(x, u)
        by_x.append(slopes)
        by_u.append(traced.at(x, u, "u")[1] if len(u) else np.zeros((traced.rows, 0)))
        if not np.isfinite(np.column_stack([values, slopes, by_u[-1]])).all():
            raise ModelError(
                f"{traced.name} or its slope is not finite at {describe(x, u)}. Choose a point "
                "inside its domain."
            )
    (A, C, H), (Bu, Du, _) = by_x, by_u
    noises = plant.Bw, plant.sensor_noise
    return _linear(A, C, H, Bu, Du, *noises, plant.dt, plant.continuous, plant.angles)


@lru_cache(maxsize=64)
def _outline(n: int, p: int, targets: int, m: int, columns: int, *rest: Any) -> Plant:
    A, C, H, Bu, Du, Bw = map(
        np.zeros, [(n, n), (p, n), (targets, n), (n, m), (p, m), (n, columns)]
    )
    return _linear(A, C, H, Bu, Du, Bw, np.ones(p), *rest)


def outline_of(plant: NonlinearPlant) -> Plant:
    """A linear plant of zeros with its sizes, period and angles. Signals are checked against it."""
    sizes = plant.n_states, plant.n_outputs, plant.n_targets, plant.n_inputs, plant.Bw.shape[1]
    return _outline(*sizes, plant.dt, plant.continuous, plant.angles)


def require_same_outline(nominal: NonlinearPlant, member: Any, where: str) -> None:
    """Raise unless a family's member has the sizes, period and angles of the one at its centre."""
    if not isinstance(member, NonlinearPlant):
        raise ModelError(
            f"fn gives a {type(member).__name__} at {where}, but a NonlinearPlant at the centre."
        )
    for name in ("n_states", "n_outputs", "n_targets", "n_inputs", "dt", "continuous", "angles"):
        if (theirs := getattr(member, name)) != (ours := getattr(nominal, name)):
            raise ModelError(
                f"the plant at {where} has {name} = {theirs}, but the centre's has {ours}. It must "
                "be the same for every member."
            )


def _warn_unless_at_rest(plant: NonlinearPlant, x: Array, u: Array) -> None:
    """A drift counts unless it is round-off, or is far below the noise of one step."""
    drift, A = plant._dynamics.at(x, u)
    period = (plant.dt or 1.0) if plant.continuous else 1.0
    if not plant.continuous:
        drift, A = drift - x, A - np.eye(len(x))
    terms = np.abs(A) @ np.abs(x) + (np.abs(plant._dynamics.at(x, u, "u")[1] @ u) if len(u) else 0)
    noise = np.linalg.norm(plant.Bw, axis=1) / np.sqrt(period)
    moving = np.abs(drift) > _AT_REST * (terms + noise) + 1e-14 * np.abs(x) / period
    if moving.any():
        row, unit = int(moving.argmax()), "unit of time" if plant.continuous else "step"
        warn(
            f"{describe(x, u)} is no equilibrium: state {row} moves by {drift[row]:.4g} in each "
            f"{unit} there. The linear plant leaves that drift out, so its filters will be biased. "
            "Choose x and u at which the plant rests, or use rf.ExtendedKalmanFilter."
        )
