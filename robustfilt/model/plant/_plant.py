"""The plant: a discrete-time system with state delays, and the ways to describe one."""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any

import numpy as np

from robustfilt._util import Array, Immutable, MatrixLike, check, count
from robustfilt.errors import ModelError
from . import _extension as extension
from ._equations import OPTIONAL_ARGUMENTS, OTHER_AGES, Equations, is_mapping, sizes_of
from ._matrices import require_alike, require_same_point
from ._sampling import SensorNoise, from_continuous, from_system
from ._sectors import Sector, argument_of
from ._spectrum import Spectrum


class Plant(Equations):
    """A plant with delayed states, and a sensor whose readings may arrive late.

    ::

        x[k+1] = Σ_d A_d x[k−d] + Bw w[k] + Σ_d Bu_d u[k−d] + Σ_d S_d φ_d(x[k−d]) + Mx x[k] ω[k]
        z[k]   = Σ_d H_d x[k−d] + Ew w[k]
        y[k]   = C_τ x[k−τ] + Du u[k−τ] + Dw w[k] + T_τ θ_τ(x[k−τ]) + My x[k] ω[k]

    z is the signal to estimate, and τ is the age that a `Channel` gives to the reading at step k.

    Parameters
    ----------
    A : array_like or {delay: array_like}
    Bw, Dw : array_like
        How the disturbance w enters the state and the measurement.
    C : array_like or {age: array_like}
        One matrix means the same sensor at every age. In a mapping, the key ``"other"`` serves
        the ages that are not named.
    H : array_like or {delay: array_like}, optional
        By default the identity, so that z = x.
    Ew : array_like, optional
        How w enters z.
    Bu : array_like or {delay: array_like}, optional
        How the known input u enters the state: at once, or so many steps late.
    Du : array_like, optional
        How u reaches y directly. That term travels with the reading, and a loss has none of it.
    dt : float, optional
        The sampling period. It labels plots and exports, and is the unit of time of a `Spectrum`.
    state_sectors, sensor_sectors : {delay or age: Sector}, optional
    multiplicative : Multiplicative, optional
    angles : sequence of int, optional
        The rows of y that wrap at ±π. A filter takes the turn that is nearest to its prediction,
        so its x and z do not wrap.

    Attributes
    ----------
    A, H : mapping of delay to ndarray
    C, Bu : ndarray, or mapping of age or delay to ndarray
    operating_point
        From `around`: its ``x``, ``u``, ``y`` and ``z``. Otherwise None.
    n_states, n_disturbances, n_outputs, n_targets, n_inputs : int
        The sizes of x, w, y, z and u.
    """

    @classmethod
    def from_covariances(
        cls,
        A: MatrixLike | Mapping[int, MatrixLike],
        C: MatrixLike | Mapping[int, MatrixLike],
        Q: MatrixLike,
        R: MatrixLike,
        *,
        S: MatrixLike | None = None,
        **others: Any,
    ) -> Plant:
        """The plant with process noise of covariance Q and sensor noise of covariance R.

        w has one entry for each state and then one for each output.

        Parameters
        ----------
        Q, R : array_like
            They may be singular.
        S : array_like, optional
            The covariance between the process noise and the sensor noise.
        **others
            ``H``, ``Bu``, ``Du``, ``dt`` and the other arguments of `Plant`.
        """
        for name in others:
            check.choice("another argument", name, OPTIONAL_ARGUMENTS)
        states, outputs = sizes_of(A, C)
        n, p = states[0], outputs[0]
        root = np.zeros((n + p, n + p))
        root[:n, :n] = check.covariance_root("Q", Q, states)
        root[n:, n:] = check.covariance_root("R", R, outputs)
        if S is not None:
            joint = root @ root.T
            joint[:n, n:] = check.matrix("S", S, states, outputs)
            joint[n:, :n] = joint[:n, n:].T
            name = "the joint covariance [[Q, S], [Sᵀ, R]]"
            root = check.covariance_root(name, joint, parts=[Q, R, S])
        return cls(A, Bw=root[:n], C=C, Dw=root[n:], **others)

    @staticmethod
    def from_continuous(
        A: MatrixLike,
        *,
        Bw: MatrixLike,
        C: MatrixLike,
        dt: float,
        Dw: MatrixLike | None = None,
        sensor_noise: MatrixLike | None = None,
        R: MatrixLike | None = None,
        H: MatrixLike | None = None,
        Bu: MatrixLike | None = None,
        Du: MatrixLike | None = None,
        noise: str = "white",
        input_delay: MatrixLike = 0,
        angles: Sequence[int] | None = None,
    ) -> Plant:
        """Sample ``dx/dt = A x + Bw w + Bu u`` exactly, with u held over each period `dt`.

        Parameters
        ----------
        noise : {"white", "held"}
            White w has unit intensity, and becomes one entry for each state, with the covariance
            that it builds up in a period. Held w is constant over each period, and keeps its size.
        sensor_noise, R, Dw : array_like
            The noise in each sample of y, which is not scaled by `dt`: its standard deviation, its
            covariance, or its matrix on w.
        input_delay : float or array_like
            How late u acts, in the unit of `dt`: one delay, or one for each input. It is exact for
            any fraction of a period.
        """
        matrices = {"A": A, "Bw": Bw, "C": C, "Dw": Dw, "H": H, "Bu": Bu, "Du": Du}
        sensors, matrices["angles"] = SensorNoise(sensor_noise, R), angles
        return from_continuous(Plant, matrices, sensors, dt, noise, input_delay)

    @staticmethod
    def from_control(
        sys: Any,
        *,
        disturbances: Any = None,
        sensor_noise: MatrixLike | None = None,
        R: MatrixLike | None = None,
        H: MatrixLike | None = None,
        dt: float | None = None,
        noise: str = "white",
        input_delay: MatrixLike = 0,
        angles: Sequence[int] | None = None,
    ) -> Plant:
        """The plant of a python-control or scipy.signal system, whose outputs are measured.

        Parameters
        ----------
        disturbances : list of int or str
            The inputs that are w. The others are known.
        sensor_noise, R : array_like
            One of them is needed: each sample's standard deviation, or the covariance.
        H : array_like, optional
            By default z is the state, or for a transfer function C x.
        dt, noise, input_delay
            A continuous system needs `dt`, and is sampled as by `from_continuous`.
        """
        sensors = SensorNoise(sensor_noise, R)
        plant = from_system(Plant, sys, disturbances, H, sensors, dt, noise, input_delay)
        return plant if angles is None else plant.replace(angles=angles)

    @staticmethod
    def time_varying(fn: Callable[[int], Plant]) -> TimeVaryingPlant:
        """The plant that is ``fn(k)`` at step k, for simulation and the estimators."""
        return TimeVaryingPlant(fn)

    def _another(self, **arguments: Any) -> Any:
        return Plant(**arguments)  # a user's subclass may take other arguments

    def shaped(self, entry: int, spectrum: Spectrum) -> Plant:
        """The plant in which one disturbance has a `Spectrum`. That signal is a new, last state.

        Parameters
        ----------
        entry : int
            Counted from 0 among the disturbances as they were first given: for a sampled plant,
            the columns of its continuous Bw and then the sensors' noises. The signal is held over
            each period. Where it reaches y, it travels with the reading.
        """
        return extension.shaped(self, entry, spectrum)

    def with_bias(self, sensor: int, drift: float) -> Plant:
        """The plant in which one row of y has a bias that wanders. It is a new, last state.

        Parameters
        ----------
        drift : float
            The standard deviation of its change over one unit of time, or one step with no ``dt``.
        """
        return extension.with_bias(self, sensor, drift)

    def with_error(
        self,
        spectrum: Spectrum,
        *,
        state: int | Mapping[int, float] | None = None,
        sensor: int | Mapping[int, float] | None = None,
    ) -> Plant:
        """The plant with a slow unknown term, for what the model leaves out. It is a last state.

        Parameters
        ----------
        spectrum : Spectrum
            The term's size and bandwidth.
        state, sensor : int or {index: weight}
            The term is added to that state's derivative, or in a discrete plant to its step; and
            to that row of y. One term may enter several of each.
        """
        return extension.with_error(self, spectrum, state, sensor)

    def linearize(self, gains: Any) -> Plant:
        """The linear plant in which each nonlinearity is a constant gain inside its sector.

        Parameters
        ----------
        gains : float, array_like, "lower", "upper" or mapping
            One value serves every sector. A mapping gives each its own, under the keys
            ``("state", delay)`` and ``("sensor", age)``. A bare delay or age is a key for
            whichever sectors stand there.
        """
        places = list(sectors_of(self))
        if is_mapping(gains):
            for key in gains:
                if key not in places and all(key != lag for _, lag in places):
                    raise ModelError(f"gains names {key!r}, but the sectors are at {places}.")

        def term(kind: str, lag: int, sector: Sector) -> Array:
            given = gains.get((kind, lag), gains.get(lag)) if is_mapping(gains) else gains
            slopes = _checked_slopes(f"the gain for {kind}_sectors[{lag}]", given, sector)
            return np.asarray(sector.matrix * slopes @ argument_of(sector))

        A = dict(self.A)
        for delay, sector in self.state_sectors.items():
            A[delay] = A.get(delay, 0) + term("state", delay, sector)
        C: Any = self.C
        if self.sensor_sectors:
            C = dict(self.C) if isinstance(self.C, Mapping) else {OTHER_AGES: self.C}
            for age, sector in self.sensor_sectors.items():
                C[age] = sensor_at(self, age) + term("sensor", age, sector)
        return self.replace(A=A, C=C, state_sectors=None, sensor_sectors=None)

    def __repr__(self) -> str:
        parts = [
            count(self.n_states, "state"),
            count(self.n_disturbances, "disturbance"),
            count(self.n_outputs, "output"),
            f"delays {list(self.A)}",
        ]
        if self.n_inputs:
            late = f" with delays {list(self.Bu)}" if isinstance(self.Bu, Mapping) else ""
            parts.append(count(self.n_inputs, "known input") + late)
        if sectors_of(self):
            parts.append("sectors")
        if self.multiplicative is not None:
            parts.append("multiplicative noise")
        if self.angles:
            parts.append(f"angles {list(self.angles)}")
        if self.operating_point is not None:
            parts.append(f"around {self.operating_point}")
        return f"Plant({', '.join(parts)})"


class _NoSuchStep(ModelError, IndexError):
    """A time-varying plant lacks a step. It is an IndexError too, as the user's function raised."""


class TimeVaryingPlant(Immutable):
    """What `Plant.time_varying` returns: the plant ``fn(k)`` at step k.

    Every step has the sizes, delays and ages of step 0, and may have its own ``dt``.

    With noise at the receiver, a late reading uses C of the step at which it arrives. With noise at
    the sensor, it uses C and Dw of the step at which it was taken.
    """

    _fn: Callable[[int], Plant]
    _first: Plant

    def __init__(self, fn: Callable[[int], Plant]) -> None:
        if not callable(fn):
            raise ModelError(f"time_varying takes a function of k, not a {type(fn).__name__}.")
        first = fn(0)
        require_alike(first, first, "fn(0)", "fn(0)")
        self._set(_fn=fn, _first=first)

    def at(self, k: int) -> Plant:
        """The plant at step k."""
        if k <= 0:
            return self._first
        try:
            plant = self._fn(k)
        except IndexError as error:
            raise _NoSuchStep(
                f"fn({k}) fails with IndexError: {error}. The plant is needed at every step, at "
                "the last for its sensors. Repeat the last interval, or for a plant from "
                "continuous time pass times= to the estimator."
            ) from error
        require_alike(self._first, plant, "fn(0)", f"fn({k})", any_period=True)
        if self._first.operating_point or plant.operating_point:
            require_same_point(self._first, plant, "fn(0)", f"fn({k})")
        return plant

    def __repr__(self) -> str:
        return f"TimeVaryingPlant(like {self._first})"


def sensor_at(plant: Plant, age: int) -> Array:
    """C at an age: zero where only a sensor sector, or nothing, measures."""
    if not isinstance(plant.C, Mapping):
        return plant.C
    found = plant.C.get(age, plant.C.get(OTHER_AGES))
    return np.zeros((plant.n_outputs, plant.n_states)) if found is None else found


def sends_input(plant: Plant, row: int) -> bool:
    """Whether this row's reading holds a term in the known input."""
    return any(M is not None and M[row].any() for M in (plant.Du, plant._sent))


def measures_at(plant: Plant, age: int) -> bool:
    """Whether the plant says what a reading of this age holds."""
    if not isinstance(plant.C, Mapping):
        return True
    return age in plant.C or OTHER_AGES in plant.C or age in plant.sensor_sectors


def sectors_of(plant: Plant, ages: Container[int] | None = None) -> dict[tuple[str, int], Sector]:
    """Every sector, by the keys of `Plant.linearize`. `ages` keeps only those sensor sectors."""
    in_x = {("state", delay): sector for delay, sector in plant.state_sectors.items()}
    in_y = {("sensor", a): s for a, s in plant.sensor_sectors.items() if ages is None or a in ages}
    return in_x | in_y


def is_linear(plant: Plant) -> bool:
    return all((sector.lower == sector.upper).all() for sector in sectors_of(plant).values())


def as_linear(plant: Plant, what: str) -> Plant:
    """The plant without sectors, for a caller that serves linear plants only."""
    if not is_linear(plant):
        raise ModelError(
            f"{what} needs a linear plant, but this one is nonlinear: it has sector terms. "
            "plant.linearize(gains) gives the linear plant at chosen gains, and rf.certify "
            "bounds a filter over the whole sector."
        )
    return plant.linearize("lower") if sectors_of(plant) else plant


def noise_matrices(plant: Plant) -> tuple[Array, Array]:
    """Mx and My for an ω of unit variance. They are zero without multiplicative noise."""
    noise = plant.multiplicative
    if noise is None:
        return np.zeros((plant.n_states,) * 2), np.zeros((plant.n_outputs, plant.n_states))
    return noise.std * noise.state, noise.std * noise.sensor


def has_multiplicative_noise(plant: Plant) -> bool:
    return any(M.any() for M in noise_matrices(plant))


def _checked_slopes(name: str, given: Any, sector: Sector) -> Array:
    """The gains that the user gave to `Plant.linearize`, which must lie inside the sector."""
    if given is None:
        raise ModelError(f"{name} is missing.")
    if isinstance(given, str):
        return np.asarray(getattr(sector, check.choice(name, given, ("lower", "upper"))))
    gains = check.vector(name, given)
    if gains.size not in (1, sector.upper.size):
        raise ModelError(
            f"{name} has {gains.size} entries, but the sector has {sector.upper.size}."
        )
    slack = 1e-12 * np.maximum(np.abs(sector.lower), np.abs(sector.upper))
    if (gains < sector.lower - slack).any() or (gains > sector.upper + slack).any():
        raise ModelError(
            f"{name} is {gains.tolist()}, outside the sector from {sector.lower.tolist()} to "
            f"{sector.upper.tolist()}."
        )
    return gains
