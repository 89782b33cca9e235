"""Plants from continuous time, and from python-control or scipy.signal.

dx/dt = A x + Bw w + Bu u is sampled exactly. Each integral runs over one period, from 0 to dt::

    A → exp(A dt)        Bu → ∫ exp(A t) dt Bu        Q = ∫ exp(A t) Bw Bwᵀ exp(Aᵀ t) dt

A held w is sampled as u is. For a white w, the new Bw is an (n, n) square root of Q. Below, F is A
after balancing, and x is the (n, 1) column of the units that balance it.

Source: Van Loan, "Computing integrals involving the matrix exponential", 1978.
"""

import datetime
import math
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.linalg import expm, matrix_balance

from robustfilt._util import Array, check, count
from robustfilt._util._times import duration
from robustfilt.errors import ModelError, TooLargeError
from ._equations import (
    Continuous,
    Equations,
    input_terms,
    is_mapping,
    sampled_from,
    sizes_of,
    with_zeros,
)

_P = TypeVar("_P", bound=Equations)
_WHOLE = 1e-9  # a delay this near a whole number of periods is that number
_LONGEST_DELAY = 100_000
_BADLY_SCALED = 1000  # past this, the units of the states would cost the exponential its digits


class SensorNoise(NamedTuple):
    """The user's arguments ``sensor_noise`` and ``R``, of which one must be given."""

    deviation: Any
    covariance: Any

    def root(self, outputs: int) -> Array:
        """A square root of the covariance, for this many sensors."""
        size = check.extent("there are", outputs, "sensor")
        if (self.deviation is None) == (self.covariance is None):
            raise ModelError(
                "say how noisy the sensors are, with either sensor_noise= (the standard deviation "
                "of each sample) or R= (their covariance)."
            )
        if self.covariance is not None:
            return check.covariance_root("R", self.covariance, size)
        given = check.vector("sensor_noise", self.deviation)
        each = np.resize(given, outputs) if given.size == 1 else given
        if (check.vector("sensor_noise", each, size) < 0).any():
            raise ModelError(f"sensor_noise must not be negative, but it is {each.tolist()}.")
        return np.diag(each)


def with_sensor_noise(plant: _P, root: Array) -> _P:
    """The plant with more entries of w, which reach only y, through the columns of `root`."""
    Bw, Ew = (with_zeros(M, columns=root.shape[1]) for M in (plant.Bw, plant.Ew))
    return plant.replace(Bw=Bw, Dw=np.hstack([plant.Dw, root]), Ew=Ew)


def balanced(A: Array) -> tuple[Array, Array]:
    """A in the states x / units, where its norm is about the least; and those units."""
    with np.errstate(invalid="ignore"):  # SciPy casts the scales to indices that it then ignores
        F, (units, _) = matrix_balance(A, permute=False, separate=True)
    return F, units


def _balanced_if_needed(A: Array) -> tuple[Array, Array]:
    F, units = balanced(A)
    if np.linalg.norm(A, 1) < _BADLY_SCALED * np.linalg.norm(F, 1):
        return A, np.ones(len(A))
    return F, units


def split_white_noise(source: Continuous, entry: int) -> tuple[Array, Array, Continuous]:
    """The white noise's root without one entry, that entry's effect if held, and what is left."""
    others = source.Bw.copy()
    others[:, entry] = 0
    left = source._replace(Bw=others)
    return sampled_again(left)[1], held_effect(source, source.Bw[:, [entry]])[:, 0], left


def sampled_again(source: Continuous) -> tuple[Array, Array]:
    """exp(A dt), and the root of the white noise."""
    F, units = _balanced_if_needed(source.A)
    x = units[:, None]
    return x * expm(F * source.dt) / units, _white_noise_root(F, x, source.Bw, source.dt)


def held_effect(source: Continuous, B: Array) -> Array:
    """What a signal that enters dx/dt through B, and is held, adds to x in one period."""
    F, units = _balanced_if_needed(source.A)
    return _zero_order_hold(F, units[:, None], B, source.dt)


def _zero_order_hold(F: Array, x: Array, B: Array, dt: float) -> Array:
    """∫ exp(A t) dt B: the effect over one period of an input that is held."""
    n, m = B.shape
    return np.asarray(x * expm(with_zeros(np.hstack([F, B / x]), rows=m) * dt)[:n, n:])


def _input_delays(given: Any, plant: Equations) -> Array:
    """``input_delay``, with an entry for each input."""
    if isinstance(given, datetime.timedelta | np.timedelta64):
        given = duration("input_delay", given, or_zero=True)
    delays = check.vector("input_delay", given)
    if delays.any() and not plant.n_inputs:
        raise ModelError("input_delay is given, but the plant has no known input Bu.")
    if delays.size not in (1, plant.n_inputs) or (delays < 0).any():
        raise ModelError(
            f"input_delay must be one time, 0 or more, or one for each of "
            f"{count(plant.n_inputs, 'input')}, but it is {delays.tolist()}."
        )
    delays = np.resize(delays, plant.n_inputs)
    if plant.Du is not None and plant.Du[:, delays > 0].any():
        raise ModelError(
            "a late input also reaches y through Du, and that term may be late or not. If it is "
            "not, leave Du out here, and add it with .replace(Du=...). If it is, give the delayed "
            "signal as a second input, with Du alone."
        )
    return delays


def _late_inputs(F: Array, x: Array, B: Array, dt: float, delays: Array) -> dict[int, Array]:
    """Bu at each whole delay.

    With a delay of d periods and a rest r, u[k−d−1] acts for the first r of a period, and u[k−d]
    for what is left.
    """
    whole_period = _zero_order_hold(F, x, B, dt)
    terms: dict[int, Array] = {}
    for j, delay in enumerate(delays):
        if delay / dt > _LONGEST_DELAY:
            raise TooLargeError(
                f"input_delay is {delay / dt:.3g} periods; the limit is {_LONGEST_DELAY}. Give it "
                "in the unit of dt."
            )
        steps = math.floor(delay / dt + _WHOLE)
        parts = {steps: whole_period[:, j]}
        if (rest := delay - steps * dt) > _WHOLE * dt:
            newer = _zero_order_hold(F, x, B[:, [j]], dt - rest)[:, 0]
            parts = {steps: newer, steps + 1: whole_period[:, j] - newer}
        for lag, column in parts.items():
            terms.setdefault(lag, np.zeros(B.shape))[:, j] = column
    return terms


def _white_noise_root(F: Array, x: Array, Bw: Array, dt: float) -> Array:
    """A root of Q, by Van Loan's method on a step too short to overflow, which is then doubled."""
    n, B = len(F), Bw / x
    doublings = halvings_for(np.linalg.norm(F, 1) * dt)
    size = float(np.abs(B).max()) or 1.0
    joint = np.vstack([np.hstack([-F, B @ B.T / size**2]), np.hstack([0 * F, F.T])])
    blocks = expm(joint * dt / 2**doublings)
    step = blocks[n:, n:].T
    Q = step @ blocks[:n, n:]
    for _ in range(doublings):
        Q, step = Q + step @ Q @ step.T, step @ step
    root = check.covariance_root("the sampled process noise", size**2 * (Q + Q.T) / 2)
    return np.asarray(x * root)


def halvings_for(norm: Any) -> int:
    """How often a step must be halved to bring this norm of A·dt down to 1."""
    return math.ceil(math.log2(max(norm, 1)))


def from_continuous(
    kind: type[_P], matrices: dict[str, Any], sensors: SensorNoise, dt: Any, noise: str, delay: Any
) -> _P:
    """`Plant.from_continuous`. `kind` is `Plant`, and `matrices` are its arguments by name."""
    if is_mapping(matrices["A"]):
        raise ModelError(
            "from_continuous takes one matrix A. Add delays after sampling, by replace."
        )
    if is_mapping(matrices["Bu"]):
        raise ModelError("from_continuous takes one matrix Bu. Give its delay as input_delay=.")
    period = check.period(dt)
    held = check.choice("noise", noise, ("white", "held")) == "held"
    states, outputs = sizes_of(matrices["A"], matrices["C"])
    Bw = check.matrix("Bw", matrices["Bw"], states)
    Dw: Any = np.zeros((outputs[0], Bw.shape[1])) if matrices["Dw"] is None else matrices["Dw"]
    given = kind(**(matrices | {"Dw": Dw}))
    F, units = _balanced_if_needed(given.A[0])
    x = units[:, None]
    with np.errstate(over="ignore", invalid="ignore"):
        sampled = {"A": x * expm(F * period) / units, "dt": period}
        if not np.isfinite(sampled["A"]).all():
            raise ModelError(f"exp(A·dt) overflows with dt = {period:g}. Sample faster.")
    delays = _input_delays(delay, given)
    if given.Bu is not None:
        sampled["Bu"] = _late_inputs(F, x, input_terms(given)[0], period, delays)
    in_y = np.asarray(given.Dw.any(axis=0))
    if held:
        plant = given.replace(Bw=_zero_order_hold(F, x, Bw, period), **sampled)
    elif (Bw.any(axis=0) & in_y).any():
        raise ModelError(
            "a white disturbance cannot reach y directly, since a sample of it has no finite "
            "variance. Give the sensors noise of their own, or use noise='held'."
        )
    else:
        root = _white_noise_root(F, x, Bw, period)
        plant = given.replace(Bw=root, Dw=np.zeros((given.n_outputs, len(F))), **sampled)
        if in_y.any():
            plant = with_sensor_noise(plant, given.Dw[:, in_y])
    entries = np.arange(len(in_y)) if held else np.where(in_y, len(F) + in_y.cumsum() - 1, -1)
    before_sensors = plant.n_disturbances
    if matrices["Dw"] is None or any(form is not None for form in sensors):
        plant = with_sensor_noise(plant, sensors.root(given.n_outputs))
    places = (*entries.tolist(), *range(before_sensors, plant.n_disturbances))
    return sampled_from(plant, Continuous(given.A[0], Bw, period, not held, places))


def _state_space(system: Any) -> tuple[Any, bool]:
    """The system with A, B, C and D, and whether it is continuous."""
    library = {kind.__module__.partition(".")[0] for kind in type(system).__mro__}
    try:
        if "scipy" in library and hasattr(system, "to_ss"):
            return system.to_ss(), system.dt is None
        if "control" in library and system.dt is not None:
            import control

            return control.ss(system), system.dt == 0
    except Exception as error:
        raise ModelError(f"the system has no linear state-space form: {error}") from None
    if "control" in library:
        raise ModelError(
            "the system's dt is None, so it may be continuous or discrete. Set its dt."
        )
    raise ModelError(
        f"sys must be a python-control or scipy.signal system, not a {type(system).__name__}."
    )


def _input_index(given: Any, labels: list[str]) -> int:
    if isinstance(given, str):
        return labels.index(check.choice("a disturbance's name", given, labels))
    return check.whole("a disturbance", given)


def from_system(
    kind: type[_P],
    sys: Any,
    disturbances: Any,
    H: Any,
    sensors: SensorNoise,
    dt: Any,
    noise: str,
    delay: Any,
) -> _P:
    """`Plant.from_control`. `kind` is `Plant`."""
    model, continuous = _state_space(sys)
    A, B, C, D = (check.matrix(f"the system's {name}", getattr(model, name)) for name in "ABCD")
    if continuous and dt is None:
        raise ModelError(
            "the system is continuous, but a plant is discrete. Pass dt= to sample it."
        )
    labels = list(getattr(model, "input_labels", []))
    if disturbances is None:
        raise ModelError(
            f"say which of the system's {count(B.shape[1], 'input')} are disturbances, as in "
            "disturbances=[0]. The others are known inputs."
        )
    several = isinstance(disturbances, Iterable) and not isinstance(disturbances, str)
    w = [_input_index(one, labels) for one in (disturbances if several else [disturbances])]
    if not w or len(set(w)) < len(w) or max(w) >= B.shape[1]:
        raise ModelError(
            f"disturbances must be distinct inputs below {B.shape[1]}, but they are {w}."
        )
    u = [i for i in range(B.shape[1]) if i not in w]
    if H is None and not hasattr(sys, "A"):  # a transfer function's states mean nothing
        H = C
    parts = {"A": A, "Bw": B[:, w], "C": C, "Dw": D[:, w], "H": H, "Bu": B[:, u] if u else None}
    parts["Du"] = D[:, u] if D[:, u].any() else None
    root = sensors.root(len(C))
    if continuous:
        return from_continuous(kind, parts, sensors, dt, noise, delay)
    if check.vector("input_delay", delay).any():
        raise ModelError(
            "input_delay is for a continuous system. For a discrete one, use "
            "plant.replace(Bu={steps: plant.Bu})."
        )
    own = check.sample_time(model.dt)
    if own and dt is not None and not check.same_period(own, check.period(dt)):
        raise ModelError(f"the system is discrete with dt = {own:g}, so dt={dt:g} cannot apply.")
    return with_sensor_noise(kind(**parts, dt=own or dt), root)
