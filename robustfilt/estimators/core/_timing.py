"""Steps that are not one period apart."""

from typing import Any, NamedTuple

import numpy as np

from robustfilt._util import Array, count, warn
from robustfilt._util._times import gaps_between
from robustfilt.analysis._coupled_riccati import root_of
from robustfilt.errors import ModelError
from robustfilt.estimators.kernels._pieces import by_pieces
from robustfilt.estimators.kernels._stacks import require_memory
from robustfilt.model.plant._plant import Plant
from robustfilt.model.plant._resampling import Resampler

_OTHER_UNIT = 300  # a usual gap this many times the plant's dt, or this far below it, is suspect
_STANDSTILL = 20  # gaps, from which a clock that seldom moves is suspect
_COARSE = 0.2  # a coarse clock's mean gap is within this fraction of dt
GOES_BACK = "If the clock wrapped round or was reset, add what it lost to the later times."


class Timing(NamedTuple):
    """The time from each step to the next, from step `first` on. Elsewhere it is the plant's dt."""

    source: Resampler
    first: int
    gaps: Array

    def periods(self, first: int, steps: int) -> Array:
        """The time from each of these steps to the next."""
        k = np.arange(first, first + steps) - self.first
        known = (k >= 0) & (k < len(self.gaps))
        return np.append(self.gaps, self.source.dt)[np.where(known, k, -1)]

    def matrices(self, first: int, steps: int) -> tuple[Array, Array, Array]:
        """A, Bw and Bu for each of these steps."""
        plant = self.source.plant
        require_memory(
            12.0 * steps * plant.n_states * (plant.n_states + plant.n_disturbances),
            f"the plant at {steps} irregular steps",
            "Filter fewer at a time, or use start().",
        )
        distinct, which = np.unique(self.periods(first, steps), return_inverse=True)
        A, Bw, Bu, Q = self.source.at(distinct)
        if white := self.source.white:
            Bw[:, :white, :white] = by_pieces(root_of, Q)
        return A[which], Bw[which], Bu[which]

    def plants(self, first: int, steps: int) -> list[Plant]:
        plant = self.source.plant
        return [
            plant.replace(A=dict(plant.A) | {0: A}, Bw=Bw, Bu=Bu if Bu.size else None)
            for A, Bw, Bu in zip(*self.matrices(first, steps), strict=True)
        ]


def _is_table(times: Any) -> bool:
    if isinstance(times, list | tuple):
        return len(times) > 0 and np.ndim(times[0]) > 0
    return getattr(times, "ndim", 1) > 1


def gaps_of(times: Any, runs: int, steps: tuple[int, ...], source: Resampler) -> Array:
    """The gaps for all runs, or for each. `steps` are the numbers of times that are allowed."""
    if isinstance(times, str) or not hasattr(times, "__len__") or not len(times):
        raise ModelError(f"times must hold the time of each step, but it is {times!r}.")
    each = _is_table(times) and len(times) == runs and np.shape(times)[1] in steps
    rows = times.to_numpy() if each and hasattr(times, "iloc") else times
    if _is_table(times) and not each and np.shape(times)[1:] != (1,):
        raise ModelError(
            f"times has shape {np.shape(times)}, but it must be ({steps[0]},), or "
            f"({runs}, {steps[0]}) to give each run its own."
        )
    gaps = np.array([gaps_between("times", row) for row in (rows if each else [times])])
    if gaps.shape[1] + 1 not in steps:
        raise ModelError(
            f"times has {count(gaps.shape[1] + 1, 'entry', 'entries')}, but "
            f"{' or '.join(map(str, steps))} are needed: the time of each step, and not the gaps."
        )
    if (gaps < 0).any():
        raise ModelError(
            f"times goes back at step {np.argwhere(gaps < 0)[0][1] + 1}. Sort the readings by "
            f"time. {GOES_BACK}"
        )
    if type(times).__name__ == "RangeIndex" and gaps.size and gaps.max() != source.dt:
        warn(
            f"times is a pandas RangeIndex, which counts rows, so the steps are {gaps.max():g} "
            f"apart where the plant has dt = {source.dt:g}. Pass the column that holds the times."
        )
    elif doubt := doubt_about("times", gaps, source):
        warn(doubt)
    return gaps


def doubt_about(name: str, gaps: Array, source: Resampler) -> str | None:
    """Why these gaps, of which none is negative, cannot be meant. None if they can."""
    dt, sensors, moves = source.dt, source.plant.n_outputs, gaps[gaps > 0]
    usual = float(np.median(moves)) if moves.size else dt
    if not dt / _OTHER_UNIT < usual < dt * _OTHER_UNIT:
        return (
            f"the steps in {name} are usually {usual:.4g} apart, but the plant has dt = {dt:g}. "
            "Numbers must be in the plant's unit of time, and dates count in seconds."
        )
    if gaps.shape[-1] < max(_STANDSTILL, 2 * sensors):
        return None
    if not moves.size:
        return (
            f"{name} is the same at each of {gaps.shape[-1] + 1} steps, so the plant never moves. "
            "Give the time of each step, and not the gaps."
        )
    # Sensors that take turns share a time too, but no more of them than y has rows.
    if gaps.size > (sensors + 0.5) * moves.size and abs(gaps.mean() / dt - 1) < _COARSE:
        return (
            f"{name} stands still for about {gaps.size / moves.size:.0f} steps and then jumps by "
            f"{usual:.4g}, as a clock that is coarser than dt = {dt:g} does. Give finer times, or "
            f"leave out {name} if the steps are dt apart."
        )
    return None
