"""The core of a plant: its matrices, with every shape checked."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from robustfilt._util import Array, Extent, FrozenMap, Immutable, MatrixLike, check, extent
from robustfilt.errors import ModelError
from robustfilt.model._operating_point import OperatingPoint, read_angles, read_signal
from ._sectors import Multiplicative, Sector, fit_multiplicative, fit_sector

OTHER_AGES: Any = "other"
"""The key of C that stands for every age which has no key of its own."""


_E = TypeVar("_E", bound="Equations")


class Continuous(NamedTuple):
    """The equation ``dx/dt = A x + Bw w`` that a plant was sampled from."""

    A: Array
    Bw: Array
    dt: float
    white: bool
    """Whether w was white, and so became the first n entries of the sampled w."""
    entries: tuple[int, ...]
    """For each disturbance as it was given, its place in the sampled w, or −1 if among those n."""
    discrete: tuple[int, ...] = ()
    """The states among those n that were added after sampling. A and Bw have zeros for them."""


class Equations(Immutable):
    """What a `Plant` holds. The conversions build on this, and `Plant` offers them as methods."""

    A: Mapping[int, Array]
    Bw: Array
    C: Array | Mapping[int, Array]
    Dw: Array
    H: Mapping[int, Array]
    Ew: Array
    Bu: Array | Mapping[int, Array] | None
    Du: Array | None = None
    dt: float | None
    state_sectors: Mapping[int, Sector]
    sensor_sectors: Mapping[int, Sector]
    multiplicative: Multiplicative | None
    n_states: int
    n_disturbances: int
    n_outputs: int
    n_targets: int
    n_inputs: int
    angles: tuple[int, ...] = ()
    operating_point: OperatingPoint | None = None
    _around: Mapping[str, Array | None] | None = None
    """The arguments of `around`, so that a y or z that was left out can follow a new C or H."""
    _continuous: Continuous | None = None
    _is_linearised: bool = False
    """Whether it stands for a nonlinear plant near its operating point."""
    _sent: Array | None = None
    """Once u has joined w: the part of y that is Du u, as a matrix on w. It travels with C x."""

    def __init__(
        self,
        A: MatrixLike | Mapping[int, MatrixLike],
        *,
        Bw: MatrixLike,
        C: MatrixLike | Mapping[int, MatrixLike],
        Dw: MatrixLike,
        H: MatrixLike | Mapping[int, MatrixLike] | None = None,
        Ew: MatrixLike | None = None,
        Bu: MatrixLike | Mapping[int, MatrixLike] | None = None,
        Du: MatrixLike | None = None,
        dt: float | None = None,
        state_sectors: Mapping[int, Sector] | None = None,
        sensor_sectors: Mapping[int, Sector] | None = None,
        multiplicative: Multiplicative | None = None,
        angles: Sequence[int] | None = None,
    ) -> None:
        states = _states(A)
        Bw = check.matrix("Bw", Bw, states)
        noises = extent("Bw has", Bw.shape[1], "column")
        if is_mapping(C) and not C:  # every age is measured through a sensor sector
            sensors: Mapping[int, Array] = FrozenMap()
            n_outputs = len(check.matrix("Dw", Dw, None, noises))
        else:
            sensors = _terms("C", "an age", C, None, states)
            n_outputs = _n_rows(sensors)
        outputs = extent("C has", n_outputs, "row")
        weights = _terms("H", "a delay", np.eye(states[0]) if H is None else H, None, states)
        n_targets = _n_rows(weights)
        targets = extent("z has", n_targets, "entry", "entries")
        Bu, inputs = _input_matrices(Bu, states)
        if Du is not None:
            Du = check.matrix("Du", Du, outputs, inputs)
            self._set(Du=Du)
            if Bu is None:
                Bu, inputs = _input_matrices(np.zeros((states[0], Du.shape[1])), states)
        if multiplicative is not None:
            multiplicative = fit_multiplicative(multiplicative, states, outputs)
        self._set(
            A=_terms("A", "a delay", A, states, states),
            Bw=Bw,
            C=sensors if is_mapping(C) else sensors[0],
            Dw=check.matrix("Dw", Dw, outputs, noises),
            H=weights,
            Ew=check.matrix_or_zeros("Ew", Ew, targets, noises),
            Bu=Bu,
            dt=check.sample_time(dt),
            state_sectors=_sectors("state_sectors", "a delay", state_sectors, states, states),
            sensor_sectors=_sectors("sensor_sectors", "an age", sensor_sectors, outputs, states),
            multiplicative=multiplicative,
            n_states=states[0],
            n_disturbances=noises[0],
            n_outputs=n_outputs,
            n_targets=n_targets,
            n_inputs=0 if inputs is None else inputs[0],
        )
        if angles is not None and (rows := read_angles(angles, n_outputs)):
            self._set(angles=rows)

    def around(
        self,
        *,
        x: MatrixLike = 0,
        u: MatrixLike = 0,
        y: MatrixLike | None = None,
        z: MatrixLike | None = None,
    ) -> Self:
        """The plant whose matrices describe deviations from this operating point.

        Everything made from it takes and gives raw signals: `simulate`, the estimators, designed
        filters, `fit`, saved files and C. An ``x0`` is raw too, and is the point by default.

        Parameters
        ----------
        x, u : float or array_like
            One number serves every entry.
        y, z : float or array_like, optional
            By default ``C x + Du u`` and ``H x``.
        """
        sizes = {"x": self.n_states, "u": self.n_inputs, "y": self.n_outputs, "z": self.n_targets}
        given = {
            name: None if value is None and name in "yz" else read_signal(name, value, sizes[name])
            for name, value in zip("xuyz", (x, u, y, z), strict=True)
        }
        x, u, y, z = given.values()
        if y is None:
            sensors = list(self.C.values()) if isinstance(self.C, Mapping) else [self.C]
            readings = [C @ x for C in sensors] or [np.zeros(self.n_outputs)]
            if any(not np.allclose(one, readings[0], rtol=1e-12, atol=0) for one in readings):
                raise ModelError("C x differs from age to age, so give the operating point's y.")
            y = check.frozen(readings[0] + (0 if self.Du is None else self.Du @ u))
        if z is None:
            z = check.frozen(np.sum([H @ x for H in self.H.values()], axis=0))
        moved = copy.copy(self)
        moved._set(operating_point=OperatingPoint(x, u, y, z), _around=FrozenMap(given))
        return moved

    def replace(self, **changes: Any) -> Self:
        """A copy in which the named arguments of `Plant` are changed."""
        for name in changes:
            check.choice("an argument of Plant", name, ARGUMENTS)
        arguments = {name: getattr(self, name) for name in ARGUMENTS}
        if not self.Ew.any():
            arguments["Ew"] = None  # so that z and w may change size
        changed = self._another(**(arguments | changes))
        if self._sent is not None and "Dw" not in changes:
            changed._set(_sent=self._sent)
        if self._is_linearised:
            as_linearised(changed)
        if "Bw" not in changes:
            sampled_from(changed, self._continuous)
        if self._around is None:
            return changed
        return changed.around(**(dict(self._around) | ({} if changed.n_inputs else {"u": 0})))

    def _another(self, **arguments: Any) -> Self:
        """A new `Plant`, which this module cannot import."""
        raise NotImplementedError


_PARAMETERS = inspect.signature(Equations).parameters
ARGUMENTS = tuple(_PARAMETERS)
"""Those of `Plant`. Each is an attribute too."""
OPTIONAL_ARGUMENTS = tuple(name for name in ARGUMENTS if _PARAMETERS[name].default is None)


def sampled_from(plant: _E, source: Continuous | None) -> _E:
    """Mark a new plant with the equation that it was sampled from."""
    if source is not None:
        plant._set(_continuous=source)
    return plant


def as_linearised(plant: _E) -> _E:
    """Mark a new plant as the linearisation of a nonlinear one."""
    plant._set(_is_linearised=True)
    return plant


def as_deviations(plant: _E) -> _E:
    """The plant with no operating point and no angles, for which only its matrices count."""
    if plant.operating_point is None and not plant.angles:
        return plant
    bare = copy.copy(plant)
    for name in ("operating_point", "_around", "angles"):
        vars(bare).pop(name, None)
    return bare


def operating_point_of(plant: Equations) -> OperatingPoint:
    """Its operating point, which is zero if it has none."""
    sizes = (plant.n_states, plant.n_inputs, plant.n_outputs, plant.n_targets)
    return plant.operating_point or OperatingPoint(*map(np.zeros, sizes))


def input_terms(plant: Equations) -> Mapping[int, Array]:
    """Bu at each delay. It is empty if there is no known input."""
    if isinstance(plant.Bu, Mapping):
        return plant.Bu
    return {} if plant.Bu is None else {0: plant.Bu}


def _input_matrices(Bu: Any, states: Extent) -> tuple[Any, Extent | None]:
    """Bu as one matrix, or as a mapping if some of it is late; and the number of inputs."""
    if Bu is None:
        return None, None
    first = next(iter(Bu.values()), np.zeros((states[0], 1))) if is_mapping(Bu) else Bu
    inputs = extent("Bu has", check.matrix("Bu", first, states).shape[1], "column")
    terms = _terms("Bu", "a delay", Bu, states, inputs)
    return terms[0] if list(terms) == [0] else terms, inputs


def with_zeros(M: Array, rows: int = 0, columns: int = 0) -> Array:
    """A copy with more rows and columns. It is ten times quicker than np.pad, for `fit`'s sake."""
    wide = np.zeros((M.shape[0] + rows, M.shape[1] + columns))
    wide[: M.shape[0], : M.shape[1]] = M
    return wide


def is_mapping(value: Any) -> bool:
    """A dok sparse matrix is a dict too, but it is one matrix."""
    return isinstance(value, Mapping) and not hasattr(value, "toarray")


def sizes_of(A: Any, C: Any) -> tuple[Extent, Extent]:
    """The numbers of states and of outputs, before there is a plant to ask."""
    states = _states(A)
    return states, extent("C has", _n_rows(_terms("C", "an age", C, None, states)), "row")


def _n_rows(terms: Mapping[int, Array]) -> int:
    return len(next(iter(terms.values())))


def _states(A: Any) -> Extent:
    first: Any = next(iter(A.values()), []) if is_mapping(A) else A
    return extent("A has", len(check.square("A", first)), "state")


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
        rows = rows or extent(f"{name}[{lag}] has", len(terms[lag]), "row")
    order = sorted(terms, key=lambda lag: np.inf if lag == OTHER_AGES else lag)
    return FrozenMap((lag, terms[lag]) for lag in order)


def _sectors(name: str, key: str, value: Any, rows: Extent, states: Extent) -> Mapping[int, Sector]:
    """``{lag: sector}`` in order of lag, with every shape checked."""
    if value is None:
        return FrozenMap()
    if not is_mapping(value):
        raise ModelError(f"{name} must map {key} to a Sector, as in {{0: Sector(...)}}.")
    fitted = {
        check.whole(f"{key} in {name}", lag): fit_sector(f"{name}[{lag}]", sector, rows, states)
        for lag, sector in value.items()
    }
    return FrozenMap(sorted(fitted.items()))
