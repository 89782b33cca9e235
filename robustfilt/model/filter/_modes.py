"""Which mode of a switched filter acts at each step, from the ages and the gaps in y."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from robustfilt._util import Array, count, warn
from robustfilt.errors import ModelError
from robustfilt.model._ages import LOST
from robustfilt.model.network._network import Mode
from . import _series as signals


def mode_key(mode: Mode) -> int | Mode:
    """A mode as users write it: a bare age for one channel."""
    return mode[0] if len(mode) == 1 else mode


class Switching(NamedTuple):
    """A filter's modes, without their gains."""

    modes: tuple[Mode, ...]
    """Each is an age for each channel, and then a phase if the period is above 1."""
    rows: tuple[tuple[int, ...], ...] | None
    period: int
    reads: Array
    """(modes, n_outputs): whether a mode has a gain on a row of y."""

    @property
    def n_links(self) -> int:
        return len(self.modes[0]) - 1 if self.period > 1 else len(self.modes[0])

    def modes_in(self, y: Array, ages: Any, first: int) -> Array:
        """The place in `modes` of each run's mode, at each step from `first` on."""
        known = [sorted(set(column)) for column in zip(*self.modes, strict=True)]
        ages = np.array(signals.ages_of(y, ages, known[: self.n_links], self.rows))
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
        for m, mode in enumerate(self.modes):
            which[(ages == mode).all(axis=-1)] = m
        if (which < 0).any():
            run, step = np.argwhere(which < 0)[0]
            lacking = self.lacking(tuple(ages[run, step].tolist()))
            raise ModelError(f"step {first + step} has {lacking}")
        unexplained &= self.reads[which]
        if unexplained.any():
            _, step, row = np.argwhere(unexplained)[0]
            raise ModelError(f"y is NaN in row {row} at step {step}, but that row is not lost.")
        return which

    def lacking(self, mode: Mode) -> str:
        """The end of an error for a mode that has no gains."""
        links = self.n_links
        known = [mode_key(one[:links]) for one in self.modes if one[links:] == mode[links:]]
        text = f"the age {mode_key(mode[:links])}, but the filter has gains only for {known}"
        if self.period == 1:
            return f"{text} (a loss or a NaN is {LOST})."
        return (
            f"{text} at phase {mode[-1]} of {self.period} (a loss or a NaN is {LOST}). Step 0 is "
            "the filter's first: design with the channel's own phase=, or start the filter at "
            "another step."
        )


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
