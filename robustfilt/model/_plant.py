"""The plant: a discrete-time system with state delays."""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from robustfilt.errors import ModelError
from robustfilt.model import _checks as check
from robustfilt.model._checks import Array, Extent, FrozenMap, Immutable, MatrixLike, count
from robustfilt.model._nonlinear import (
    Multiplicative,
    Sector,
    argument_of,
    fit_multiplicative,
    fit_sector,
)

if TYPE_CHECKING:
    from robustfilt.model._time_varying import TimeVaryingPlant

ARGUMENTS = (
    "A", "Bw", "C", "Dw", "H", "Ew", "Bu", "dt", "state_sectors", "sensor_sectors", "multiplicative"
)  # fmt: skip
OTHER_AGES: Any = "other"
"""The key of C that stands for every age which has no key of its own."""


class Plant(Immutable):
    """A plant with delayed states, and a sensor whose readings may arrive late.

    ::

        x[k+1] = Σ_d A_d x[k−d] + Bw w[k] + Bu u[k] + Σ_d S_d φ_d(x[k−d]) + Mx x[k] ω[k]
        z[k]   = Σ_d H_d x[k−d] + Ew w[k]
        y[k]   = C_τ x[k−τ] + Dw w[k] + T_τ θ_τ(x[k−τ]) + My x[k] ω[k]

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
    Ew, Bu : array_like, optional
        How w enters z, and how the known input u enters the state.
    dt : float, optional
        The sampling period. It labels plots and exports, and changes no result.
    state_sectors, sensor_sectors : {delay or age: Sector}, optional
    multiplicative : Multiplicative, optional

    Attributes
    ----------
    A, H : mapping of delay to ndarray
    C : ndarray, or mapping of age to ndarray
    n_states, n_disturbances, n_outputs, n_targets, n_inputs : int
        The sizes of x, w, y, z and u.
    """

    A: Mapping[int, Array]
    Bw: Array
    C: Array | Mapping[int, Array]
    Dw: Array
    H: Mapping[int, Array]
    Ew: Array
    Bu: Array | None
    dt: float | None
    state_sectors: Mapping[int, Sector]
    sensor_sectors: Mapping[int, Sector]
    multiplicative: Multiplicative | None
    n_states: int
    n_disturbances: int
    n_outputs: int
    n_targets: int
    n_inputs: int

    def __init__(
        self,
        A: MatrixLike | Mapping[int, MatrixLike],
        *,
        Bw: MatrixLike,
        C: MatrixLike | Mapping[int, MatrixLike],
        Dw: MatrixLike,
        H: MatrixLike | Mapping[int, MatrixLike] | None = None,
        Ew: MatrixLike | None = None,
        Bu: MatrixLike | None = None,
        dt: float | None = None,
        state_sectors: Mapping[int, Sector] | None = None,
        sensor_sectors: Mapping[int, Sector] | None = None,
        multiplicative: Multiplicative | None = None,
    ) -> None:
        states = _states(A)
        Bw = check.matrix("Bw", Bw, states)
        noises = (Bw.shape[1], f"Bw has {count(Bw.shape[1], 'column')}")
        if is_mapping(C) and not C:  # every age is measured through a sensor sector
            sensors: Mapping[int, Array] = FrozenMap()
            n_outputs = len(check.matrix("Dw", Dw, None, noises))
        else:
            sensors = _terms("C", "an age", C, None, states)
            n_outputs = len(next(iter(sensors.values())))
        outputs = (n_outputs, f"C has {count(n_outputs, 'row')}")
        weights = _terms("H", "a delay", np.eye(states[0]) if H is None else H, None, states)
        n_targets = len(next(iter(weights.values())))
        targets = (n_targets, f"z has {count(n_targets, 'entry', 'entries')}")
        Bu = None if Bu is None else check.matrix("Bu", Bu, states)
        if multiplicative is not None:
            multiplicative = fit_multiplicative(multiplicative, states, outputs)
        self._set(
            A=_terms("A", "a delay", A, states, states),
            Bw=Bw,
            C=sensors if is_mapping(C) else sensors[0],
            Dw=check.matrix("Dw", Dw, outputs, noises),
            H=weights,
            Ew=check.matrix(
                "Ew", np.zeros((n_targets, noises[0])) if Ew is None else Ew, targets, noises
            ),
            Bu=Bu,
            dt=check.sample_time(dt),
            state_sectors=_sectors("state_sectors", "a delay", state_sectors, states, states),
            sensor_sectors=_sectors("sensor_sectors", "an age", sensor_sectors, outputs, states),
            multiplicative=multiplicative,
            n_states=states[0],
            n_disturbances=noises[0],
            n_outputs=n_outputs,
            n_targets=n_targets,
            n_inputs=0 if Bu is None else Bu.shape[1],
        )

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
            ``H``, ``Bu``, ``dt`` and the other arguments of `Plant`.
        """
        for name in others:
            check.choice("another argument", name, ARGUMENTS[4:])
        states, outputs = sizes_of(A, C)
        n, p = states[0], outputs[0]
        root = np.zeros((n + p, n + p))
        root[:n, :n] = check.covariance_root("Q", Q, states)
        root[n:, n:] = check.covariance_root("R", R, outputs)
        if S is not None:
            joint = root @ root.T
            joint[:n, n:] = check.matrix("S", S, states, outputs)
            joint[n:, :n] = joint[:n, n:].T
            root = check.covariance_root("the joint covariance [[Q, S], [Sᵀ, R]]", joint)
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
        noise: str = "white",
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
        """
        from robustfilt.model._sampling import from_continuous

        sensors = {"Dw": Dw, "sensor_noise": sensor_noise, "R": R}
        return from_continuous(A, Bw=Bw, C=C, dt=dt, H=H, Bu=Bu, noise=noise, **sensors)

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
    ) -> Plant:
        """The plant of a python-control or scipy.signal system, whose outputs are measured.

        Parameters
        ----------
        disturbances : list of int or str
            The inputs that are w. The others are known, and must not reach y directly.
        sensor_noise, R : array_like
            One of them is needed: each sample's standard deviation, or the covariance.
        H : array_like, optional
            By default z is the state, or for a transfer function C x.
        dt, noise
            A continuous system needs `dt`, and is sampled as by `from_continuous`.
        """
        from robustfilt.model._sampling import from_system

        sensors = {"sensor_noise": sensor_noise, "R": R}
        return from_system(sys, disturbances=disturbances, H=H, dt=dt, noise=noise, **sensors)

    @staticmethod
    def time_varying(fn: Callable[[int], Plant]) -> TimeVaryingPlant:
        """The plant that is ``fn(k)`` at step k, for simulation and the estimators."""
        from robustfilt.model._time_varying import TimeVaryingPlant

        return TimeVaryingPlant(fn)

    def replace(self, **changes: Any) -> Plant:
        """A copy in which the named arguments of `Plant` are changed."""
        for name in changes:
            check.choice("an argument of Plant", name, ARGUMENTS)
        arguments = {name: getattr(self, name) for name in ARGUMENTS}
        if not self.Ew.any():
            arguments["Ew"] = None  # so that z and w may change size
        return Plant(**(arguments | changes))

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
            slopes = _gains(f"the gain for {kind}_sectors[{lag}]", given, sector)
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
        parts += [count(self.n_inputs, "known input")] * bool(self.n_inputs)
        parts += ["sectors"] * bool(sectors_of(self))
        parts += ["multiplicative noise"] * (self.multiplicative is not None)
        return f"Plant({', '.join(parts)})"


def is_mapping(value: Any) -> bool:
    """A dok sparse matrix is a dict too, but it is one matrix."""
    return isinstance(value, Mapping) and not hasattr(value, "toarray")


def sensor_at(plant: Plant, age: int) -> Array:
    """C at an age: zero where only a sensor sector, or nothing, measures."""
    if not isinstance(plant.C, Mapping):
        return plant.C
    found = plant.C.get(age, plant.C.get(OTHER_AGES))
    return np.zeros((plant.n_outputs, plant.n_states)) if found is None else found


def measures_at(plant: Plant, age: int) -> bool:
    if not isinstance(plant.C, Mapping):
        return True
    return age in plant.C or OTHER_AGES in plant.C or age in plant.sensor_sectors


def sectors_of(plant: Plant, ages: Container[int] | None = None) -> dict[tuple[str, int], Sector]:
    """Every sector, by the keys of `Plant.linearize`. `ages` keeps only those sensor sectors."""
    found = {("state", delay): sector for delay, sector in plant.state_sectors.items()}
    return found | {
        ("sensor", a): s for a, s in plant.sensor_sectors.items() if ages is None or a in ages
    }


def is_linear(plant: Plant) -> bool:
    return all((sector.lower == sector.upper).all() for sector in sectors_of(plant).values())


def sizes_of(A: Any, C: Any) -> tuple[Extent, Extent]:
    """The numbers of states and of outputs, before there is a plant to ask."""
    states = _states(A)
    outputs = len(next(iter(_terms("C", "an age", C, None, states).values())))
    return states, (outputs, f"C has {count(outputs, 'row')}")


def linear(plant: Plant, what: str) -> Plant:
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
        n = plant.n_states
        return np.zeros((n, n)), np.zeros((plant.n_outputs, n))
    return noise.std * noise.state, noise.std * noise.sensor


def has_multiplicative_noise(plant: Plant) -> bool:
    return any(M.any() for M in noise_matrices(plant))


def _states(A: Any) -> Extent:
    first: Any = next(iter(A.values()), []) if is_mapping(A) else A
    n = len(check.square("A", first))
    return n, f"A has {count(n, 'state')}"


def _terms(
    name: str, key: str, value: Any, rows: Extent | None, columns: Extent
) -> Mapping[int, Array]:
    """``{lag: matrix}`` in order of lag, from a mapping or from one matrix at lag 0."""
    if not is_mapping(value):
        return FrozenMap({0: check.matrix(name, value, rows, columns)})
    if not value:
        raise ModelError(f"{name} is an empty mapping. Give at least one matrix.")
    terms = {}
    for lag, given in value.items():
        if name != "C" or lag != OTHER_AGES:
            lag = check.whole(f"{key} in {name}", lag)
        terms[lag] = check.matrix(f"{name}[{lag}]", given, rows, columns)
        rows = rows or (len(terms[lag]), f"{name}[{lag}] has {count(len(terms[lag]), 'row')}")
    order = sorted(terms, key=lambda lag: np.inf if lag == OTHER_AGES else lag)
    return FrozenMap((lag, terms[lag]) for lag in order)


def _sectors(name: str, key: str, value: Any, rows: Extent, states: Extent) -> Mapping[int, Sector]:
    if value is None:
        return FrozenMap()
    if not is_mapping(value):
        raise ModelError(f"{name} must map {key} to a Sector, as in {{0: Sector(...)}}.")
    fitted = {
        check.whole(f"{key} in {name}", lag): fit_sector(f"{name}[{lag}]", sector, rows, states)
        for lag, sector in value.items()
    }
    return FrozenMap(sorted(fitted.items()))


def _gains(name: str, given: Any, sector: Sector) -> Array:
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
