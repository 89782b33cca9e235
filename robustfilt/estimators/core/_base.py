"""The base class of the estimators: their arguments, their prior, and the checks of their data."""

from __future__ import annotations

import copy
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from robustfilt._util import Array, FrozenMap, MatrixLike, check, warn
from robustfilt.analysis._coupled_riccati import root_of, stationary_covariance
from robustfilt.errors import ModelError
from robustfilt.model._ages import LOST
from robustfilt.model._paths import clamped, read_paths
from robustfilt.model._range import Range, measured_among
from robustfilt.model.filter import _series as signals
from robustfilt.model.filter._estimate import Estimate, joined, of_one_run
from robustfilt.model.mjls._jump_system import JumpSystem
from robustfilt.model.mjls._lifting import HistoryLayout, from_history, longest_lag
from robustfilt.model.network._network import ChannelLike, bind
from robustfilt.model.plant._equations import as_deviations
from robustfilt.model.plant._plant import Plant, TimeVaryingPlant, as_linear, sensor_at
from robustfilt.model.plant._resampling import Resampler
from robustfilt.model.schedule._schedule import Path
from robustfilt.model.uncertainty._family import Family
from robustfilt.model.uncertainty._plant_kinds import first_plant
from ._forecast import extend_data, forecast_of, linear_readings
from ._late import input_lags, lagged_inputs, with_prompt_inputs
from ._raw import as_raw, read_start
from ._timing import Timing, gaps_of

_FEWEST_INNOVATIONS = 30  # from which to judge whether u was forgotten
_SUSPECT_MEDIAN = 2.0  # of the squared, normalised innovations; a right model has 0.45


_E = TypeVar("_E", bound="Estimator")


class NoStationaryCovariance(ModelError):
    """P0 was left out, and the plant is not stable."""


class Recording(NamedTuple):
    """A batch of raw data, checked, which serves plants with any operating point.

    u, gaps and paths have one run, or as many as y.
    """

    y: Array
    slots: Array
    """The index of each entry's age, or −1 if there is nothing new in it."""
    u: Array
    gaps: Array | None
    is_batch: bool
    has_input: bool
    """Whether u was given. Otherwise it stays at the operating point."""
    paths: Array
    """The measured parameters, inside their ranges: (runs, steps, parameters)."""


class Estimator(ABC):
    """A recursive estimator for one plant. A subclass provides three methods:

    - `_prepare` computes what does not depend on the data.
    - `_filter` filters a batch that has been checked.
    - `start` returns a `Live`, whose `_take` filters one step.

    These see only deviations from the operating point: `_deviations` takes it off what comes in,
    and `as_raw` adds it to what goes out.

    In return it gets `run`, `forecast` and `with_prior`, and with them the checks of y, ages, u and
    times, and the removal of repeated packets. It may override `uses_ages`, `uses_current_reading`
    and `_gains_depend_on_input`. It reads the plant of each step from `_plants`, which follows
    time-varying plants and irregular times, and its prior from `_lifted_prior`.

    `AugmentedEstimator` and `WindowedEstimator` provide all three for a linear model whose matrices
    do not depend on the estimate, and ask for that model instead.

    Attributes
    ----------
    measured : mapping of name to Range
        The parameters whose values it needs at every step, in ``parameters=``.
    _first : Plant
        The plant at step 0, from `_outline`.
    _varying : bool
        Whether later steps have other matrices.
    _network : Network
    _start : Start
        The mean and covariance root that x0 and P0 give. The mean is a deviation.
    _stationary : bool
        Whether P0 was left out, so that the stationary covariance takes its place.
    """

    uses_ages = True
    uses_current_reading = True
    measured: Mapping[str, Range] = FrozenMap()
    _timing: Timing | None = None
    _path: Path | None = None
    """The values of `measured`, in a copy that filters one recording."""
    _has_gate = False
    """Whether a gate decides which packets count, and so which are repeats."""

    def __init__(
        self,
        plant: Any,
        channel: ChannelLike = None,
        *,
        x0: MatrixLike | None = None,
        P0: MatrixLike | None = None,
    ) -> None:
        self.plant, self.channel = plant, channel
        self._first = self._outline(plant)
        self._varying = isinstance(plant, TimeVaryingPlant) or bool(self.measured)
        self._network = bind(channel, self._first, every_age=self.uses_ages)
        self._set_prior(x0, P0)

    def _outline(self, plant: Any) -> Plant:
        """The linear plant at step 0, against which the signals are checked."""
        if isinstance(plant, Family) and measured_among(plant.moving):
            raise ModelError(
                f"{type(self).__name__} needs one plant, not a Family. rf.KalmanFilter follows a "
                "family's measured parameters. For this estimator, choose a member with "
                "family.at(name=value), or one for each step with Plant.time_varying."
            )
        return as_linear(first_plant(plant, type(self).__name__), type(self).__name__)

    @abstractmethod
    def _prepare(self) -> None:
        """Compute what does not depend on the data.

        The constructor calls it last, and `with_prior` calls it again on a shallow copy. So it must
        assign new attributes, and not change old ones in place.
        """

    @abstractmethod
    def _filter(self, y: Array, slots: Array, u: Array, covariances: bool) -> Estimate:
        """Filter a batch from the prior. Each field of the result starts with (runs, steps).

        y and `slots` are (runs, steps, n_outputs). An entry's age is ``_network.delivered[slot]``;
        where the slot is −1, y must not be read. u is (1, steps, n_inputs), or has a row for each
        run if `_gains_depend_on_input` is false. ``loglik`` is (runs,). `forecast` needs x, z, P
        and ``z_variance``; the last two may be left out if `covariances` is false.
        """

    @abstractmethod
    def start(self) -> Any:
        """A running copy whose ``step(y, age, u)`` takes one reading at a time."""

    @property
    def _gains_depend_on_input(self) -> bool:
        """If so, runs with different inputs reach `_filter` one at a time."""
        return self._first.multiplicative is not None

    def _set_prior(self, x0: MatrixLike | None, P0: MatrixLike | None) -> None:
        n = self._first.n_states
        self._start = read_start(x0, P0, self._first, longest_lag(self._first, self._network))
        self._stationary = P0 is None
        if self._stationary and len(self._start.mean) > n:
            raise ModelError("x0 describes a history, so P0 is needed too.")
        self._prepare()

    @property
    def rows(self) -> tuple[tuple[int, ...], ...]:
        """The rows of y on each channel."""
        return tuple(tuple(link.rows) for link in self._network.links)

    def with_prior(self, x0: MatrixLike | None = None, P0: MatrixLike | None = None) -> Self:
        """The same estimator, with another prior for x[0]."""
        other = copy.copy(self)
        other._set_prior(x0, P0)
        return other

    def _direct(self, first: int, u: Array) -> Array | None:
        """Du u for the samples from step `first` on, or None if the plant has no such term."""
        if self._first.Du is None:
            return None
        if not isinstance(self.plant, TimeVaryingPlant):
            return np.asarray(u @ self._first.Du.T)
        Du = np.array([plant.Du for plant in self._plants(first, u.shape[1])])
        return np.asarray(np.einsum("kij,rkj->rki", Du, u))

    def run(
        self,
        y: MatrixLike,
        ages: Any = None,
        u: Any = None,
        *,
        covariances: bool = True,
        times: Any = None,
        parameters: Any = None,
    ) -> Estimate:
        """Filter a series, or a batch of them.

        Parameters
        ----------
        y : array_like, (T, n_outputs) or (runs, T, n_outputs)
            NaN, None, NA or a mask is a missing entry. A blind estimator reads it as zero.
        ages : array_like, optional
            The age of each reading, with a last axis for several channels. They are needed unless
            each channel has one age. A blind estimator ignores them.
        u : array_like, optional
            The known input. By default zero, or that of the operating point.
        covariances : bool
            False saves the time and memory of storing them.
        times : array_like, optional
            The time of each step, for a plant from continuous time: numbers in its own unit, or
            dates, durations or a pandas index, which count in seconds. By default dt apart.
        parameters : mapping of name to float or array_like, optional
            Each of `measured`: a number, or one for each step, or (runs, T). The value at step k
            gives y[k], z[k] and the move to x[k+1]. One outside its range is clamped, with a
            warning.
        """
        keep = check.flag("covariances", covariances)
        data = self._recording(y, ages, u, times, parameters=parameters)
        found = self._over_runs(lambda one, *signals: one._filter(*signals, keep), data)
        if u is None:
            self._warn_if_input_forgotten(found)
        return found

    def _warn_if_input_forgotten(self, found: Estimate) -> None:
        """u is zero by default. Warn if the innovations are too large for that to be right."""
        S = vars(found).get("innovation_covariance")
        if not self._first.n_inputs or not self.uses_ages or S is None:
            return
        with np.errstate(all="ignore"):
            squares = vars(found)["innovation"] ** 2 / np.einsum("...ii->...i", S)
        squares = squares[np.isfinite(squares)]
        if len(squares) >= _FEWEST_INNOVATIONS and np.median(squares) > _SUSPECT_MEDIAN:
            warn(f"{signals.NO_INPUT} The readings are far from what that predicts.")

    def forecast(
        self,
        y: MatrixLike,
        steps: int,
        ages: Any = None,
        u: Any = None,
        *,
        times: Any = None,
        parameters: Any = None,
    ) -> Estimate:
        """The `steps` after the end of y, in ``x``, ``z`` and ``y``, with their covariances.

        Its y is what the sensors will read, before the network delays or loses it.
        ``.interval("y")`` and ``.interval("z")`` give intervals.

        Parameters
        ----------
        u : array_like, optional
            The known input over y's steps and then the forecast's. The default is as in `run`.
        times : array_like, optional
            The same. If they end with y, the forecast goes on in periods of dt.
        parameters : mapping, optional
            As in `run`, over y's steps and then the forecast's.
        """
        ahead, has_input = check.whole("steps", steps, 1), u is not None

        def work(one: Estimator, y: Array, slots: Array, u: Array) -> Estimate:
            run = one._filter(y, slots, u, True)
            if not has_input:
                one._warn_if_input_forgotten(run)
            return forecast_of(run, y.shape[1] - ahead, u, one._readings)

        return self._over_runs(work, self._recording(y, ages, u, times, ahead, parameters))

    def _readings(self, first: int, x: Array, P: Array, u: Array) -> tuple[Array, Array]:
        """The mean and covariance of what the sensors read, from step `first` on."""
        plants = self._plants(first, x.shape[1]) if self._timing is None else [self._first]
        return linear_readings(plants, x, P, u)

    def _recording(
        self, y: Any, ages: Any, u: Any, times: Any, ahead: int = 0, parameters: Any = None
    ) -> Recording:
        """Check the arguments of `run`. `ahead` more steps, with no readings, follow y."""
        given = signals.recording("y", y, self._first.n_outputs, missing=True)
        if given.size == 0:
            raise ModelError(f"y has shape {given.shape}, so there is nothing to filter.")
        batch = given if given.ndim == 3 else given[None]
        gaps = None
        runs, steps, _ = batch.shape
        if times is not None:
            allowed = tuple(dict.fromkeys((steps, steps + ahead)))
            gaps = gaps_of(times, runs, allowed, self._resampler())
        elif not isinstance(self.plant, TimeVaryingPlant):
            source = self._first._continuous
            advice = "To use it, pass times=y.index. " if source else ""
            signals.warn_if_irregular(y, source.dt if source else None, advice)
        batch, slots, inputs = self._read(batch, ages, None if ahead else u)
        if ahead:
            batch, slots, inputs = extend_data(batch, slots, u, self._first.n_inputs, ahead)
        if not self._has_gate:
            self._drop_repeats(slots[:, :steps], None)
        paths = self._read_paths(parameters, runs, steps + ahead)
        return Recording(batch, slots, inputs, gaps, given.ndim == 3, u is not None, paths)

    def _read_paths(self, parameters: Any, runs: int, steps: int, first: int | None = 0) -> Array:
        """The values of `measured`, with one run if all have the same. `first` is for `clamped`."""
        if parameters is None and not self.measured:
            return np.zeros((1, steps, 0))
        paths = clamped(read_paths(parameters, self.measured, runs, steps), self.measured, first)
        return paths[:1] if len(paths) > 1 and (paths == paths[0]).all() else paths

    def _along(self, path: Path) -> Self:
        """A copy whose measured parameters follow this path."""
        other = copy.copy(self)
        other._path = path
        return other

    def _starting_along(self, path: Path) -> Self:
        """The same for a path from step 0 on, where a default prior is that of the first plant."""
        other = self._along(path)
        if self._stationary or len(self._start.mean) > self._first.n_states:
            other._prepare()
        return other

    def _resampler(self) -> Resampler:
        if isinstance(self.plant, TimeVaryingPlant):
            raise ModelError(
                "times cannot apply to a plant from Plant.time_varying, which sets each step's "
                "matrices itself. Leave out times, or pass the plant from Plant.from_continuous."
            )
        return Resampler(as_deviations(self._first))

    def _with_timing(self, timing: Timing) -> Self:
        """A copy whose steps are spaced as `timing` says."""
        other = copy.copy(self)
        other._timing, other._varying = timing, True
        return other

    def _with_prompt_inputs(self) -> Self:
        """A copy that takes `lagged_inputs`, and has no past inputs in its state."""
        other, plant = copy.copy(self), self.plant
        other.plant = other._first = with_prompt_inputs(self._first)
        if isinstance(plant, TimeVaryingPlant):
            other.plant = TimeVaryingPlant(lambda k: with_prompt_inputs(plant.at(k)))
        other._prepare()
        return other

    def _pieces(self, data: Recording) -> Iterator[tuple[Self, Array, Array, Array]]:
        """The batch as deviations: whole, or run by run where each has a model of its own."""
        (y, u), slots, gaps = (
            self._deviations(data.y, data.u, data.has_input),
            data.slots,
            data.gaps,
        )
        whole = self
        if len(lags := input_lags(self._first)) > 1:
            whole, u = self._with_prompt_inputs(), lagged_inputs(u, lags)
        apart = len(u) > 1 and self._gains_depend_on_input
        apart |= (gaps is not None and len(gaps) > 1) or len(data.paths) > 1
        source = None if gaps is None else self._resampler()
        for r in range(len(y) if apart else 1):
            runs = slice(r, r + 1) if apart else slice(None)
            one = whole
            if source is not None and gaps is not None:
                one = self._with_timing(Timing(source, 0, gaps[r % len(gaps)]))
            if self.measured:
                one = one._starting_along(Path(0, data.paths[r % len(data.paths)]))
            yield one, y[runs], slots[runs], u[runs] if len(u) > 1 else u

    def _over_runs(
        self, work: Callable[[Self, Array, Array, Array], Estimate], data: Recording
    ) -> Estimate:
        """Call ``work(estimator, y, slots, u)`` on each of `_pieces`, and join the results."""
        found = as_raw(joined([work(*piece) for piece in self._pieces(data)]), self._first)
        return found if data.is_batch else of_one_run(found)

    def _deviations(self, y: Array, u: Array, has_input: bool) -> tuple[Array, Array]:
        """y and u less the operating point. For a blind estimator a missing entry is then zero."""
        if (point := self._first.operating_point) is not None:
            y, u = y - point.y, u - point.u if has_input else u
        return y if self.uses_ages else np.where(np.isnan(y), 0.0, y), u

    def _read(self, y: Array, ages: Any, u: Any) -> tuple[Array, Array, Array]:
        """y, the index of each entry's age (−1 if it is missing), and u."""
        runs, steps, _ = y.shape
        inputs = signals.known_input(u, self._first.n_inputs, runs, steps)
        if not inputs.strides[0] or (inputs == inputs[0]).all():  # every run has the same
            inputs = inputs[:1]
        if not self.uses_ages:
            signals.warn_of_unexpected_loss(y, self._network.lossless)
            return y, np.broadcast_to(np.int16(0), y.shape), inputs
        network, delivered = self._network, self._network.delivered
        given = signals.ages_of(y, ages, network.known_ages, self.rows)
        given = given[:1, :1] if ages is None else given
        index = np.where(given == LOST, -1, np.searchsorted(delivered, given))
        slots, known = np.negative(np.isnan(y), dtype=np.int16), network.row_ages(index)
        if known.any():
            slots |= known.astype(np.int16)  # −1 has every bit set
        return y, slots, inputs

    def _possible_repeats(self) -> Iterator[tuple[int, int, int, int]]:
        """Where one packet can come twice: its row, its two slots, and the steps between."""
        network = self._network
        for row, ages in enumerate(network.ages_by_row):
            if not (self.uses_ages and network.at_sensor[row]):
                continue
            for soon, late in itertools.combinations(ages, 2):
                if self._same_sensor(row, soon, late):
                    slots = network.delivered.index(late), network.delivered.index(soon)
                    yield row, *slots, late - soon

    def _drop_repeats(self, slots: Array, earlier: Array | None) -> None:
        """A packet counts only the first time that it comes. `earlier` are the slots before."""
        steps, seen = slots.shape[1], None
        for row, late, soon, between in self._possible_repeats():
            if seen is None:
                seen = slots.copy() if earlier is None else np.concatenate([earlier, slots], axis=1)
            if (count := min(steps, seen.shape[1] - between)) > 0:
                now = slots[:, -count:, row]
                now[(seen[:, :-between, row][:, -count:] == soon) & (now == late)] = -1

    def _same_sensor(self, row: int, one: int, other: int) -> bool:
        """Whether this row of y measures the same thing at these two ages."""
        if isinstance(self._first.C, np.ndarray):
            return True
        if isinstance(self.plant, TimeVaryingPlant) or self.measured:
            return False
        return np.array_equal(sensor_at(self._first, one)[row], sensor_at(self._first, other)[row])

    def _plants(self, first: int, steps: int) -> list[Plant]:
        """The plant at each step, or once if it is constant."""
        if self._timing is not None:
            return self._timing.plants(first, steps)
        if not isinstance(self.plant, TimeVaryingPlant):
            return [self._first]
        name = type(self).__name__
        return [as_linear(self.plant.at(k), name) for k in range(first, first + steps)]

    def _lifted_prior(self, system: JumpSystem, layout: HistoryLayout) -> tuple[Array, Array]:
        """The mean and a covariance root of the lifted state at step 0."""
        mean = from_history(self._first, layout, self._start.mean)
        if not self._stationary:
            return mean, from_history(self._first, layout, self._start.root)
        covariance = stationary_covariance(system)
        if covariance is None:
            raise NoStationaryCovariance(
                "the plant is not stable, so it has no stationary covariance to start from. Give "
                "P0, the covariance of x[0]. If the start is unknown, make it large, as in "
                f"P0=1e6 * np.eye({self._first.n_states}); a problem file has it in [kalman]."
            )
        return mean, root_of(covariance)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.plant}, {self.channel})"


def started_at(estimator: _E, x0: MatrixLike | None) -> _E:
    """The estimator with another x0, and its own P0."""
    if x0 is None:
        return estimator
    root = estimator._start.root
    return estimator.with_prior(x0, None if estimator._stationary else root @ root.T)
