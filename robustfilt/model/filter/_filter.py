"""The gains of a filter: blind, or switching on the age of a reading. `_running` runs them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np

from robustfilt._util import Array, FrozenMap, MatrixLike, check, count, extent, warn
from robustfilt.errors import ModelError
from robustfilt.model._ages import LOST
from robustfilt.model._operating_point import OperatingPoint, read_signal
from robustfilt.model.network._network import Mode
from ._guarantee import Guarantee
from ._modes import Switching
from ._modes import mode_key as mode_key
from ._plant_view import PlantView
from ._running import LiveFilter as LiveFilter  # older pickles look for it here
from ._running import Runnable

_G = TypeVar("_G", bound="FixedGainFilter")


class FixedGainFilter(Runnable):
    """Any filter with gains that are set beforehand: blind, switched or scheduled."""

    @property
    def uses_ages(self) -> bool:
        return self._n_links > 0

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
        return self._with(operating_point=point)

    def to_c(self, name: str, dtype: str = "double", *, comment: str = "") -> str:
        """The text of a C99 header that runs this filter, with no allocation and no dependency.

        The step of a `ScheduledFilter` takes one more array, with the values of `measured`.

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

        if self.measured:
            raise needs_one_set(self, "to_control")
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

    def _with(self, **attributes: Any) -> Self:
        """A copy that shares the gains, and has these attributes."""
        changed = copy.copy(self)
        changed._set(**attributes)
        return changed

    @property
    def _pattern(self) -> FixedGainFilter:
        """A `Filter` or a `SwitchedFilter` with its modes and sizes."""
        return self

    def _mapped(self, change: Callable[[Filter], Filter]) -> FixedGainFilter:
        """The filter with `change` applied to each `Filter` that it is made of."""
        raise NotImplementedError

    def _each_mode(self) -> list[Filter]:
        raise NotImplementedError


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

    def _mapped(self, change: Callable[[Filter], Filter]) -> FixedGainFilter:
        return change(self)

    def _each_mode(self) -> list[Filter]:
        return [self]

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
    _switching: Switching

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
        self._set(_switching=self._find_switching())

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)
        if "_switching" not in state:  # an older pickle
            self._set(_switching=self._find_switching())

    def _find_switching(self) -> Switching:
        reads = np.array([f.K.any(axis=0) | f.J.any(axis=0) for f in self._each_mode()])
        return Switching(tuple(self._by_mode), self.rows, self.period, reads)

    @property
    def _n_links(self) -> int:
        return self._switching.n_links

    def _modes_in(self, y: Array, ages: Any, first: int) -> Array:
        return self._switching.modes_in(y, ages, first)

    def _mapped(self, change: Callable[[Filter], Filter]) -> FixedGainFilter:
        modes = {key: change(f) for key, f in self.modes.items()}
        return SwitchedFilter(modes, rows=self.rows, period=self.period)

    def _each_mode(self) -> list[Filter]:
        return list(self._by_mode.values())

    def __repr__(self) -> str:
        ages = list(dict.fromkeys(mode_key(mode[: n_links(self)]) for mode in self._by_mode))
        period = f", period {self.period}" if self.period > 1 else ""
        return f"SwitchedFilter(order {self.order}, ages {ages}{period})"


def _mode(key: Any) -> Mode:
    ages = key if isinstance(key, tuple) and key else (key,)
    return tuple(check.whole("an age in modes (rf.LOST is -1)", age, LOST) for age in ages)


def n_links(gains: FixedGainFilter) -> int:
    """The number of channels whose ages it reads. A blind filter reads none."""
    return gains._n_links


def pattern_of(gains: FixedGainFilter) -> FixedGainFilter:
    """A `Filter` or `SwitchedFilter` with its modes, rows and sizes, whatever its gains are."""
    return gains._pattern


def needs_one_set(gains: FixedGainFilter, subject: str = "this") -> ModelError:
    """The error for a scheduled filter, which has other gains at each value of its parameters."""
    point = ", ".join(f"{name}=..." for name in gains.measured)
    return ModelError(
        f"{subject} needs one set of gains, but this filter's follow "
        f"{' and '.join(gains.measured)}. Take filter.at({point})."
    )


def modes_of(gains: SwitchedFilter) -> Mapping[Mode, Filter]:
    """The gains of each mode, under keys that are always tuples."""
    return gains._by_mode


def gains_in(gains: FixedGainFilter, mode: Mode) -> Filter:
    """The gains that act in a mode of a network, whose period is a multiple of the filter's."""
    if gains.measured:
        raise needs_one_set(gains)
    if isinstance(gains, Filter):
        return gains
    assert isinstance(gains, SwitchedFilter)
    own = mode[: n_links(gains)]
    if gains.period > 1:
        own = (*own, mode[-1] % gains.period)
    if own not in modes_of(gains):
        raise ModelError(f"the network can give {gains._switching.lacking(own)}")
    return modes_of(gains)[own]


def all_gains(gains: FixedGainFilter) -> list[Filter]:
    """The gains of every mode. A blind filter has one set."""
    return gains._each_mode()


def with_guarantee(gains: _G, guarantee: Guarantee) -> _G:
    return gains._with(guarantee=guarantee)


def with_lossless_rows(gains: _G, lossless: Sequence[int]) -> _G:
    """The filter, knowing which rows of y are never lost. A switched one needs no telling."""
    if gains.uses_ages or tuple(lossless) == gains._lossless:
        return gains
    return gains._with(_lossless=tuple(lossless))


def with_view(gains: _G, view: PlantView) -> _G:
    shape = (len(all_gains(pattern_of(gains))), gains.n_outputs, gains.order + gains.n_inputs)
    fits = view.start_error is None or view.start_error.shape[1:] == (view.n_states,)
    if view.predictors.shape != shape or view.spread.shape != (gains.n_outputs,) or not fits:
        raise ModelError("what a filter knows of its plant does not match its gains.")
    if view.angles and gains.measured:
        raise ModelError(
            "a scheduled filter cannot follow angles through their wrap. Leave angles= out of the "
            "plant, and unwrap the readings with np.unwrap."
        )
    return gains._with(_view=view)
