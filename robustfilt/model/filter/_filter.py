"""Fixed-gain filters: blind ones, and those that switch on the age of a reading."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np

from robustfilt._util import Array, FrozenMap, Immutable, MatrixLike, check, count, extent, warn
from robustfilt.errors import ModelError
from robustfilt.model._ages import LOST
from robustfilt.model._operating_point import OperatingPoint, read_signal
from robustfilt.model._range import Range
from robustfilt.model.network._network import Mode
from . import _series as signals
from ._estimate import Estimate
from ._guarantee import Guarantee
from ._plant_view import PlantView
from ._recursion import run_gains

_G = TypeVar("_G", bound="FixedGainFilter")


class FixedGainFilter(Immutable):
    """Any filter with fixed gains: a `Filter` or a `SwitchedFilter`."""

    guarantee: Guarantee | None = None
    _lossless: tuple[int, ...] = ()
    """The rows of y that are never lost on the network that a blind filter was made for."""
    operating_point: OperatingPoint | None = None
    """The gains act on deviations from it. Its x has an entry for each state of the filter."""
    period: int = 1
    """After how many steps the gains repeat."""
    measured: Mapping[str, Range] = FrozenMap({})
    """The parameters whose values it needs at every step, as ``parameters=``."""
    _view: PlantView | None = None
    order: int
    n_outputs: int
    n_targets: int
    n_inputs: int
    dt: float | None

    @property
    def uses_ages(self) -> bool:
        return isinstance(self, SwitchedFilter)

    @property
    def uses_current_reading(self) -> bool:
        return any(f.J.any() or (f.Ju is not None and f.Ju.any()) for f in all_gains(self))

    @property
    def angles(self) -> tuple[int, ...]:
        """The rows of y that wrap at ±π, which it follows through the wrap."""
        return () if self._view is None else self._view.angles

    def around(
        self,
        *,
        x: MatrixLike | None = None,
        u: MatrixLike | None = None,
        y: MatrixLike | None = None,
        z: MatrixLike | None = None,
    ) -> Self:
        """The filter whose gains act on deviations from this point, and which takes raw signals.

        A designed filter has its plant's point already. A signal that is left out keeps its value,
        which is zero if there was no point. `x` is as `x0` in `run`. It needs `y` and `z` with it,
        since a filter has no C and H to find them from.
        """
        if x is not None and (y is None or z is None):
            raise ModelError(
                "filter.around needs y and z with x, since a filter has no C and H to find them "
                "from. Take them from plant.around(x=...).operating_point."
            )
        given = {"x": x, "u": u, "y": y, "z": z}
        kept = vars(self.operating_point) if self.operating_point else dict.fromkeys(given, 0)
        new = kept | {name: value for name, value in given.items() if value is not None}
        point = OperatingPoint(
            x=self._as_state("the operating point's x", new["x"], np.zeros(self.order)),
            u=read_signal("u", new["u"], self.n_inputs),
            y=read_signal("y", new["y"], self.n_outputs),
            z=read_signal("z", new["z"], self.n_targets),
        )
        moved = copy.copy(self)
        moved._set(operating_point=point)
        return moved

    def run(
        self, y: MatrixLike, ages: Any = None, u: Any = None, *, x0: MatrixLike | None = None
    ) -> Estimate:
        """Filter a series, or a batch of them.

        Parameters
        ----------
        y : array_like, (T, n_outputs) or (runs, T, n_outputs)
            NaN, None, NA or a mask is a missing entry. A blind filter reads it as zero; a switched
            filter takes the packet that holds it as lost.
        ages : array_like, optional
            The age of each reading, with a last axis for several channels. A blind filter
            ignores it.
        u : array_like, optional
            The known input. By default zero, or that of the operating point.
        x0 : array_like, optional
            The filter's initial state; by default zero, or the operating point. Where its order
            allows, a designed filter's first states are the plant's, and x0 may be just those.

        Warns
        -----
        ModelWarning
            If a designed filter starts far from the readings, and the run is too short for it to
            settle; or if x0 is so large that even the true start leaves an error past the bound.
        """
        readings = signals.recording("y", y, self.n_outputs, missing=True)
        signals.warn_if_irregular(y, self.dt)
        batch = readings if readings.ndim == 3 else readings[None]
        z, _ = self._advance(
            np.tile(self._initial(x0, batch.shape[1]), (len(batch), 1)), batch, ages, u, None
        )
        return Estimate(z=z if readings.ndim == 3 else z[0])

    def start(self, x0: MatrixLike | None = None) -> LiveFilter:
        """A running copy whose ``step`` takes one reading at a time."""
        return LiveFilter(self, self._initial(x0, 0))

    def to_c(self, name: str, dtype: str = "double", *, comment: str = "") -> str:
        """The text of a C99 header that runs this filter, with no allocation and no dependency.

        Parameters
        ----------
        name : str
            The prefix of every name in it, as in ``name_init``, ``name_start`` and ``name_step``.
        dtype : {"double", "float"}
            In float the filter is written in innovation form, which keeps its accuracy at a large
            offset. A warning says if float cannot hold it.
        comment : str
            Text for the opening comment, beside the bound and its assumptions.
        """
        from robustfilt.codegen._filter_header import filter_header

        return filter_header(self, name, dtype, comment)

    def to_control(self) -> Any:
        """A blind filter as a discrete python-control system from (y, u) to ẑ, with its `dt`."""
        from ._known_input import join_filter

        if self.uses_ages:
            raise ModelError(
                "a switched filter is not one linear system. Convert each of filter.modes."
            )
        try:
            import control
        except ImportError:
            raise ModelError("to_control needs python-control: pip install control.") from None
        if self.operating_point is not None or self.angles:
            warn(
                "a python-control system has no operating point and no angles, so this one takes "
                "and gives deviations, with the angles unwrapped."
            )
        f = gains_in(join_filter(self, self.n_inputs), ())
        inputs = [f"y[{i}]" for i in range(self.n_outputs)]
        inputs += [f"u[{i}]" for i in range(self.n_inputs)]
        outputs = [f"z[{i}]" for i in range(self.n_targets)]
        matrices = (M.copy() for M in (f.G, f.K, f.L, f.J))
        return control.ss(*matrices, self.dt or True, inputs=inputs, outputs=outputs)

    def _as_state(self, name: str, given: MatrixLike, rest: Array) -> Array:
        """A state of the filter. If `given` is the plant's, the other entries are from `rest`."""
        values, view = check.vector(name, given), self._view
        if np.ndim(given) == 0 and name != "x0":
            values = np.full(view.n_states if view and view.own_states else self.order, values[0])
        if view is not None and view.own_states and len(values) == view.n_states:
            return check.frozen(np.concatenate([values, rest[len(values) :]]))
        clause = f"the filter has {count(self.order, 'state')}"
        if view is not None and view.n_states != self.order:
            whose = "the first of which are" if view.own_states else "which are not"
            clause += f", {whose} the plant's {view.n_states}"
        return check.vector(name, values, (self.order, clause))

    def _initial(self, x0: MatrixLike | None, steps: int) -> Array:
        """The first state of a run of so many steps, or with 0 of a live filter."""
        rest = np.zeros(self.order) if self.operating_point is None else self.operating_point.x
        if x0 is None:
            return np.array(rest)
        state = self._as_state("x0", x0, rest)
        if (view := self._view) and view.own_states is False and (state != rest).any():
            remedy = "Leave it out, and let the filter settle."
            if self.order < view.n_states:
                remedy = (
                    f"To start from the plant's state, design with order={view.n_states} or more."
                )
            warn(f"x0 is read as this filter's own state, which is not the plant's. {remedy}")
        elif view and view.own_states and np.size(x0) == view.n_states:
            proved = self.guarantee
            rms_bound = proved.bound if proved and proved.measure == "h2" else 0.0
            view.warn_of_costly_start((state - rest)[: view.n_states], steps, rms_bound)
        return state

    def _schedule(self, y: Array, ages: Any, first: int) -> tuple[list[Filter], Array]:
        """The sets of gains, and which of them acts in each run at each step from `first` on."""
        raise NotImplementedError

    def _advance(
        self, state: Array, y: Array, ages: Any, u: Any, live_step: int | None
    ) -> tuple[Array, Array]:
        """The estimates for a batch, and the states that it ends in. All signals are raw.

        `live_step` is the number of this one step, or None for a whole run.
        """
        point, view = self.operating_point, self._view
        gains, which = self._schedule(y, ages, live_step or 0)
        if u is None and self.guarantee is not None and self.guarantee.expects_input:
            warn(signals.NO_INPUT)
        inputs = signals.known_input(u, self.n_inputs, *y.shape[:2])
        signals.warn_of_unexpected_loss(y, self._lossless)
        if point is not None:
            state, y, inputs = (
                state - point.x,
                y - point.y,
                inputs if u is None else inputs - point.u,
            )
        run = run_gains(gains, which, state, y, inputs, view)
        if view is not None and live_step is None:
            view.warn_of_far_start(y + run.turns, which, run.states, inputs)
        return (run.z, run.final) if point is None else (run.z + point.z, run.final + point.x)


class Filter(FixedGainFilter):
    """A blind, or mode-independent, filter: it never learns the age of a reading.

    ::

        xf[k+1] = G xf[k] + K y[k] + Ku u[k]
        ẑ[k]    = L xf[k] + J y[k] + Ju u[k]

    Parameters
    ----------
    G, K, L : array_like
    J : array_like, optional
        The feedthrough. Without it ẑ[k] uses readings up to step k − 1.
    Ku, Ju : array_like, optional
        The gains on a known input.
    dt : float, optional
        The sampling period.
    """

    G: Array
    K: Array
    L: Array
    J: Array
    Ku: Array | None
    Ju: Array | None = None

    def __init__(
        self,
        G: MatrixLike,
        K: MatrixLike,
        L: MatrixLike,
        J: MatrixLike | None = None,
        *,
        Ku: MatrixLike | None = None,
        Ju: MatrixLike | None = None,
        dt: float | None = None,
    ) -> None:
        G = check.square("G", G)
        states = extent("G has", len(G), "state")
        K, L = check.matrix("K", K, states), check.matrix("L", L, None, states)
        Ku = None if Ku is None else check.matrix("Ku", Ku, states)
        targets = extent("L has", len(L), "row")
        J = check.matrix_or_zeros("J", J, targets, extent("K has", K.shape[1], "column"))
        if Ju is not None:
            inputs = None if Ku is None else extent("Ku has", Ku.shape[1], "column")
            Ju = check.matrix("Ju", Ju, targets, inputs)
            self._set(Ju=Ju)
            Ku = check.frozen(np.zeros((len(G), Ju.shape[1]))) if Ku is None else Ku
        self._set(G=G, K=K, L=L, J=J, Ku=Ku, dt=check.sample_time(dt), order=len(G))
        self._set(n_outputs=K.shape[1], n_targets=len(L), n_inputs=0 if Ku is None else Ku.shape[1])

    def _schedule(self, y: Array, ages: Any, first: int) -> tuple[list[Filter], Array]:
        return [self], np.broadcast_to(0, y.shape[:2])

    def __repr__(self) -> str:
        return f"Filter(order {self.order}, blind{', feedthrough' if self.J.any() else ''})"


class SwitchedFilter(FixedGainFilter):
    """A mode-dependent filter, which uses timestamps: gains for each age, on one shared state.

    Parameters
    ----------
    modes : {age: Filter}
        `LOST` is an age. For several channels each key is a tuple, with one age for each.
    rows : sequence of sequences of int, optional
        The rows of y on each channel. With several channels, it lets NaN mark a loss.
    period : int
        Above 1, the gains also depend on the phase ``k % period``, which is then the last entry of
        each key. Step 0 is the filter's first.
    """

    modes: Mapping[Any, Filter]
    rows: tuple[tuple[int, ...], ...] | None
    _by_mode: Mapping[Mode, Filter]

    def __init__(
        self,
        modes: Mapping[Any, Filter],
        *,
        rows: Sequence[Sequence[int]] | None = None,
        period: int = 1,
    ) -> None:
        if not isinstance(modes, Mapping) or not modes:
            raise ModelError("modes must map each age to a Filter, as in {0: ..., rf.LOST: ...}.")
        by_mode = {_mode(key): gains for key, gains in modes.items()}
        first_key, first = next(iter(by_mode.items()))
        shared = ("order", "n_outputs", "n_targets", "n_inputs", "dt")
        for key, gains in by_mode.items():
            if not isinstance(gains, Filter):
                raise ModelError(f"mode {mode_key(key)} is a {type(gains).__name__}, not a Filter.")
            if len(key) != len(first_key):
                raise ModelError(f"the keys {first_key} and {key} have different numbers of ages.")
            for name in shared:
                if getattr(gains, name) != getattr(first, name):
                    raise ModelError(
                        f"mode {mode_key(key)} has {name} = {getattr(gains, name)}, but mode "
                        f"{mode_key(first_key)} has {getattr(first, name)}."
                    )
        links = len(first_key)
        if check.whole("period", period, 1) > 1:
            links -= 1
            if not links or {key[-1] for key in by_mode} != set(range(period)):
                raise ModelError(
                    f"with period={period}, each key is the ages and then a phase, and every phase "
                    f"from 0 to {period - 1} needs gains."
                )
            self._set(period=int(period))
        if rows is None and links == 1:
            rows = [range(first.n_outputs)]
        if rows is not None:
            rows = tuple(tuple(check.whole("a row", row) for row in part) for part in rows)
            if len(rows) != links or any(r >= first.n_outputs for p in rows for r in p):
                raise ModelError(
                    f"rows is {rows}, but there are {count(links, 'channel')} and "
                    f"{count(first.n_outputs, 'row')} of y."
                )
        self._set(
            modes=FrozenMap({mode_key(key): gains for key, gains in by_mode.items()}),
            rows=rows,
            _by_mode=FrozenMap(by_mode),
            **{name: getattr(first, name) for name in shared},
        )

    def _schedule(self, y: Array, ages: Any, first: int) -> tuple[list[Filter], Array]:
        known = [sorted(set(column)) for column in zip(*self._by_mode, strict=True)]
        ages = np.array(signals.ages_of(y, ages, known[: n_links(self)], self.rows))
        unexplained = np.isnan(y)
        for i, rows in enumerate(self.rows or ()):
            absent = unexplained[..., rows]
            _warn_of_partial_packets(absent & (ages[..., i, None] != LOST), rows)
            ages[absent.any(axis=-1), i] = LOST
            unexplained[..., rows] = False
        if self.period > 1:
            phases = (first + np.arange(y.shape[1])) % self.period
            ages = np.dstack([ages, np.broadcast_to(phases, y.shape[:2])])
        which = np.full(y.shape[:2], -1)
        for m, (mode, gains) in enumerate(self._by_mode.items()):
            here = (ages == mode).all(axis=-1)
            which[here] = m
            unexplained[here] &= gains.K.any(axis=0) | gains.J.any(axis=0)
        if (which < 0).any():
            run, step = np.argwhere(which < 0)[0]
            lacking = _lacking(self, tuple(ages[run, step].tolist()))
            raise ModelError(f"step {first + step} has {lacking}")
        if unexplained.any():
            _, step, row = np.argwhere(unexplained)[0]
            raise ModelError(f"y is NaN in row {row} at step {step}, but that row is not lost.")
        return list(self._by_mode.values()), which

    def __repr__(self) -> str:
        ages = list(dict.fromkeys(mode_key(mode[: n_links(self)]) for mode in self._by_mode))
        period = f", period {self.period}" if self.period > 1 else ""
        return f"SwitchedFilter(order {self.order}, ages {ages}{period})"


class LiveFilter:
    """A designed filter in use. `state` is its xf, before the next reading."""

    def __init__(self, gains: FixedGainFilter, state: Array) -> None:
        self._gains = gains
        self.state = state
        self._step = 0

    def step(self, y: MatrixLike | None, age: Any = None, u: MatrixLike | None = None) -> Estimate:
        """Take the reading of one step, or None if nothing came, and give that step's estimate."""
        gains, ages = self._gains, None
        reading = signals.one_reading(y, gains.n_outputs)
        if isinstance(gains, SwitchedFilter):
            ages = signals.one_age(age, reading, n_links(gains))
        inputs = signals.one_step("u", u, gains.n_inputs)
        z, state = gains._advance(self.state[None], reading[None], ages, inputs, self._step)
        self.state, self._step = state[0], self._step + 1
        return Estimate(z=z[0, 0])


def _warn_of_partial_packets(absent: Array, rows: Sequence[int]) -> None:
    """`absent` marks the missing entries of one channel's packets, (runs, steps, rows)."""
    partial = absent.any(axis=-1) & ~absent.all(axis=-1)
    if partial.any():
        gaps = absent[partial].any(axis=0)
        warn(
            f"{count(int(partial.sum()), 'packet')} of rows {list(rows)} lacked row "
            f"{rows[int(gaps.argmax())]}, and this filter drops such a packet whole, with the rows "
            "that came. Design with a channel for each sensor, as in Channel.packets(rows=[0], "
            "every=10), or use rf.KalmanFilter."
        )


def _lacking(gains: SwitchedFilter, mode: Mode) -> str:
    """The end of an error for a mode that has no gains."""
    links = n_links(gains)
    known = [mode_key(one[:links]) for one in modes_of(gains) if one[links:] == mode[links:]]
    text = f"the age {mode_key(mode[:links])}, but the filter has gains only for {known}"
    if gains.period == 1:
        return f"{text} (a loss or a NaN is {LOST})."
    return (
        f"{text} at phase {mode[-1]} of {gains.period} (a loss or a NaN is {LOST}). Step 0 is the "
        "filter's first: design with the channel's own phase=, or start the filter at another step."
    )


def n_links(gains: SwitchedFilter) -> int:
    """The number of channels."""
    width = len(next(iter(modes_of(gains))))
    return width - 1 if gains.period > 1 else width


def _mode(key: Any) -> Mode:
    ages = key if isinstance(key, tuple) and key else (key,)
    return tuple(check.whole("an age in modes (rf.LOST is -1)", age, LOST) for age in ages)


def mode_key(mode: Mode) -> int | Mode:
    """A mode as users write it: a bare age for one channel."""
    return mode[0] if len(mode) == 1 else mode


def modes_of(gains: SwitchedFilter) -> Mapping[Mode, Filter]:
    """The gains of each mode, under keys that are always tuples."""
    return gains._by_mode


def gains_in(gains: FixedGainFilter, mode: Mode) -> Filter:
    """The gains that act in a mode of a network, whose period is a multiple of the filter's."""
    if isinstance(gains, Filter):
        return gains
    assert isinstance(gains, SwitchedFilter)
    own = mode[: n_links(gains)]
    if gains.period > 1:
        own = (*own, mode[-1] % gains.period)
    if own not in modes_of(gains):
        raise ModelError(f"the network can give {_lacking(gains, own)}")
    return modes_of(gains)[own]


def all_gains(gains: FixedGainFilter) -> list[Filter]:
    """The gains of every mode. A blind filter has one set."""
    if isinstance(gains, SwitchedFilter):
        return list(gains.modes.values())
    return [gains_in(gains, ())]


def with_guarantee(gains: _G, guarantee: Guarantee) -> _G:
    marked = copy.copy(gains)
    marked._set(guarantee=guarantee)
    return marked


def with_lossless_rows(gains: _G, lossless: Sequence[int]) -> _G:
    """The filter, knowing which rows of y are never lost. A switched one needs no telling."""
    if gains.uses_ages or tuple(lossless) == gains._lossless:
        return gains
    marked = copy.copy(gains)
    marked._set(_lossless=tuple(lossless))
    return marked


def with_view(gains: _G, view: PlantView) -> _G:
    shape = (len(all_gains(gains)), gains.n_outputs, gains.order + gains.n_inputs)
    fits = view.start_error is None or view.start_error.shape[1:] == (view.n_states,)
    if view.predictors.shape != shape or view.spread.shape != (gains.n_outputs,) or not fits:
        raise ModelError("what a filter knows of its plant does not match its gains.")
    marked = copy.copy(gains)
    marked._set(_view=view)
    return marked
