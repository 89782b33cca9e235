"""The χ² test that keeps outliers from a Kalman filter, and the recovery when it has lost track.

At each step, every packet is tested against the prediction s, whose covariance is P. Its entries
that came, and are no repeats, have the innovation e with covariance S. With m of them it is *far*
if::

    eᵀ S⁻¹ e > the `level` quantile of χ² with m degrees of freedom

A far packet is rejected. Each row of y has a count, which goes up by 1 when that row comes in a
rejected packet, and back to 0 when it comes in an accepted one.

With `recover`, a row j that comes in a far packet with a count of `recover` or more is *due*. Let
h be its row of Y on s, and T the `history_shifts`, whose column a moves the plant's state a by
1, and the stored past to match. For each due row, and each state a of the plant::

    e = y[j] − h s          less whole turns, for an angle
    φ = P hᵀ                of which only the plant's own states, the first entries, are used
    t = Σ_a (h T[:, a] φ[a])²
    c[a] += (e² / t) φ[a]²  if t > 0 and e² / t is finite; that row then *recovers*

A packet in which a row recovers is accepted whole, with no second test. When all packets have been
tested, with c starting from 0 at each step::

    P ← P + Σ_a c[a] T[:, a] T[:, a]ᵀ

and the accepted packets update the estimate as usual. So the predicted reading gains the variance
e², and the estimate goes to the new level. Each state is widened, independently of the others, in
proportion to its covariance with the reading: a speed may be why a position was wrong, and a state
that has nothing to do with this sensor is left alone. Scaling P instead would let the variance of
an unobserved state grow geometrically. In a UD filter this is one rank-one update for each state.

The filter has lost track when a count reaches `patience`.
"""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.linalg import schur
from scipy.special import chdtri

from robustfilt._util import Array, FrozenMap, MatrixLike, check, warn
from robustfilt.errors import ModelError
from robustfilt.estimators.kernels._arrays import Gate
from robustfilt.model._range import measured_among
from robustfilt.model.filter._estimate import Estimate
from robustfilt.model.mjls._lifting import HistoryLayout, from_history
from robustfilt.model.network._network import ChannelLike, Network
from robustfilt.model.nonlinear._plant import NonlinearPlant
from robustfilt.model.plant._plant import Plant
from robustfilt.model.schedule._schedule import Schedule
from robustfilt.model.uncertainty._family import Family
from ._base import Estimator
from ._live import Live

_LONGEST_BURST = 10  # of outliers
_FALSE_ALARM = 1e-9  # its probability at one reading, if the model is right


def chi2_quantiles(level: float, rows: int) -> Array:
    """The χ² quantile for each number of entries, from none."""
    return np.append(0.0, chdtri(np.arange(1, rows + 1), 1 - level))


def packet_of_rows(network: Network) -> Array:
    """The channel of each row of y. Rows that none names travel together, as a last one."""
    packets = np.full(network.n_outputs, len(network.links))
    for i, link in enumerate(network.links):
        packets[link.rows] = i
    return packets


def burst_limit(level: float) -> int:
    """So many rejections in a row mean that the filter has lost track."""
    return max(_LONGEST_BURST, math.ceil(math.log(_FALSE_ALARM) / math.log1p(-level)))


def patience(level: float, recover: int | None) -> int:
    """The count at which to warn. With `recover`, only a failure to recover reaches it."""
    return max(burst_limit(level), 0 if recover is None else recover + 1)


def read_gate(gate: Any, recover: Any) -> tuple[float | None, int | None]:
    """The arguments of a Kalman filter, checked."""
    if gate is None:
        if recover is not None:
            raise ModelError("recover ends a gate's rejections, so it needs one: pass gate=0.999.")
        return None, None
    try:
        level = check.probability("gate", gate)
    except ModelError as error:
        raise ModelError(
            f"{error} It is the probability that a sound reading is kept, such as 0.999. For one "
            "sensor, 0.9973 is three standard deviations."
        ) from None
    if level <= 0.5:
        warn(
            f"gate={level:g} rejects {100 * (1 - level):.6g}% of sound readings, since it is the "
            f"probability of keeping one. Pass gate={1 - level if level < 0.5 else 0.999:.12g}."
        )
    return level, None if recover is None else check.whole("recover", recover, 1)


def history_shifts(plant: Plant, layout: HistoryLayout) -> Array:
    """T: how the lifted state moves with each of the plant's states, and the past that led there.

    Slow modes are run backwards, so that a wrong speed shows in the stored positions. A mode that
    would more than double on the way is held constant.
    """
    longest = max([layout.depth, *(line.ages[-1] for line in layout.lines)])
    past = [np.eye(plant.n_states)]
    if longest:
        A, least = sum(plant.A.values()), 0.5 ** (1 / longest)
        try:
            form, axes, slow = schur(A, sort=lambda real, imag: math.hypot(real, imag) > least)
        except np.linalg.LinAlgError:  # round-off moved a mode across the limit
            form, axes, slow = A, past[0], 0
        back = np.eye(plant.n_states)
        back[:slow, :slow] = np.linalg.inv(form[:slow, :slow])
        back = axes @ back @ axes.T
        for _ in range(longest):
            past.append(back @ past[-1])
    return from_history(plant, layout, np.vstack(past))


def warn_if_lost(gate: Gate, first: int = 0) -> None:
    """Warn if a row's count reached the gate's patience. Its steps began at step `first`."""
    if not len(lost := np.flatnonzero((gate.lost_at >= 0).any(axis=1))):
        return
    steps = gate.lost_at[lost[0]]
    step = int(steps[steps >= 0].min())
    row = int(np.argmax(steps == step))
    where = f" on channel {gate.packets[row]}" if gate.rejected.shape[2] > 1 else ""
    if np.count_nonzero(gate.packets == gate.packets[row]) > 1:
        where += f" in rows {np.flatnonzero(steps == step).tolist()} of y"
    of_run = f" of run {lost[0]}" if len(gate.lost_at) > 1 else ""
    remedy = "If the signal can really jump, pass recover=10 to follow it."
    if gate.recover:
        remedy = "recover= cannot help, since the model leaves no doubt about what that row reads."
    warn(
        f"the gate rejected {gate.patience} readings in a row{where}, up to step {first + step}"
        f"{of_run}, so the filter has probably lost track. {remedy} Check x0, P0, u and the plant, "
        "whose parameters and noises rf.fit can estimate."
    )


class Gated(Estimator):
    """A Kalman filter of either kind. It may have a gate, and may follow measured parameters."""

    recover: int | None = None
    _level: float | None = None
    _shifts: Array = np.zeros((0, 0))
    """The `history_shifts`, if it has `recover`."""

    def __init__(
        self,
        plant: Any,
        channel: ChannelLike = None,
        *,
        x0: MatrixLike | None = None,
        P0: MatrixLike | None = None,
        gate: float | None = None,
        recover: int | None = None,
    ) -> None:
        level, recover = read_gate(gate, recover)
        if isinstance(plant, Schedule):  # from `fit`, or for C
            self.measured = plant.ranges
        elif isinstance(plant, Family) and (measured := measured_among(plant.moving)):
            self.measured = FrozenMap(measured)
        elif isinstance(plant, Family) and isinstance(plant.nominal, Plant | NonlinearPlant):
            plant = plant.nominal
        super().__init__(plant, channel, x0=x0, P0=P0)
        self._set_gate(level, recover)

    def _set_gate(self, level: float | None, recover: int | None) -> None:
        self._level, self._has_gate = level, level is not None
        if recover is not None:  # a sweep's key lists the attributes that are set
            self.recover, self._shifts = recover, self._history_shifts()

    @abstractmethod
    def _history_shifts(self) -> Array:
        """The `history_shifts` of its state."""

    def with_prior(self, x0: MatrixLike | None = None, P0: MatrixLike | None = None) -> Self:
        other = super().with_prior(x0, P0)
        if self.recover is not None:
            other._shifts = other._history_shifts()
        return other

    @property
    def gate(self) -> float | None:
        return self._level

    def _repeat_table(self) -> Array:
        """The `repeats` of a `Gate`."""
        table = np.zeros((self._first.n_outputs, *[len(self._network.delivered)] * 2), np.int64)
        for row, late, soon, between in self._possible_repeats():
            table[row, late, soon] = between
        return table

    def _new_gate(self, in_a_row: Array, steps: int, order: int, width: int) -> Gate:
        """The gate for a batch. It counts on in `in_a_row`, which is (runs, rows of y)."""
        assert self._level is not None
        shifts = self._shifts[:order]  # the state may lack the past inputs, which come last
        packets, runs, (size, states) = packet_of_rows(self._network), len(in_a_row), shifts.shape
        return Gate(
            limits=chi2_quantiles(self._level, len(packets)),
            packets=packets,
            repeats=self._repeat_table(),
            rejected=np.zeros((runs, steps, packets.max() + 1), bool),
            in_a_row=in_a_row,
            patience=patience(self._level, self.recover),
            lost_at=np.full(in_a_row.shape, -1),
            recover=self.recover or 0,
            shifts=shifts,
            widening=np.zeros((runs, steps if self.recover else 0, states)),
            mean=np.zeros(width),
            wide=np.zeros((size, size + states)),
        )

    def _with_rejections(self, found: Estimate, gate: Gate) -> Estimate:
        several = isinstance(self._network.given, tuple) or gate.rejected.shape[2] > 1
        return replace(found, rejected=gate.rejected if several else gate.rejected[..., 0])


class LiveGated(Live):
    """A `Gated` estimator in use. `rejected` counts the readings that its gate has left out."""

    _last: tuple[Gate, int] | None = None
    """The gate of the last step, and that step's number."""

    def __init__(self, estimator: Any) -> None:
        super().__init__(estimator)
        self.rejected = 0
        self._in_a_row = np.zeros((1, estimator._first.n_outputs), np.int64)

    def _report(self) -> None:
        if self._last is not None:
            self.rejected += int(self._last[0].rejected.sum())
            warn_if_lost(*self._last)
