"""A validation against time. Several recordings are laid end to end."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from robustfilt._util import Array, check
from robustfilt.errors import ModelError
from robustfilt.validation._result import Validation
from ._fonts import with_glyphs
from ._labels import known_labels, label_of, measure_label, signal_names
from ._style import COLOURS, axes, legend, literal, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WINDOWS, _SHORTEST_WINDOW = 80, 10  # over all the recordings, and in steps
_MOST_POINTS, _MOST_DIVIDERS = 3000, 30


def _colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


class _Timeline:
    """The steps of all the recordings, and the windows over which a plot averages."""

    def __init__(self, validation: Validation) -> None:
        self.period, self.skip = validation._dt or 1.0, validation._skip
        self.label = "time (s)" if validation._dt else "step k"
        self.ends = np.cumsum([0, *(len(one.y) for one in validation._recordings)])
        self.width = max(self.ends[-1] // _WINDOWS, _SHORTEST_WINDOW)
        each = zip(self.ends[:-1], self.ends[1:], strict=True)
        parts = [(a, b) for first, last in each for a, b in self._parts(first, last) if b > a]
        edges = [np.linspace(a, b, max((b - a) // self.width, 1) + 1) for a, b in parts]
        self.edges = np.unique(np.concatenate(edges).astype(int))

    def _parts(self, first: int, last: int) -> list[tuple[int, int]]:
        return [(first, first + self.skip), (first + self.skip, last)]

    def means(self, values: Array) -> Array:
        """Each column's mean over each window, or NaN where it has no value."""
        sums = np.add.reduceat(np.nan_to_num(values, posinf=np.inf), self.edges[:-1])
        numbers = np.add.reduceat(1.0 * ~np.isnan(values), self.edges[:-1])
        return np.asarray(sums / np.where(numbers > 0, numbers, np.nan))

    def rms(self, squares: Array) -> Array:
        """The root of the sum of the columns' means."""
        means = self.means(squares)
        return np.sqrt(np.where(np.isnan(means).all(axis=1), np.nan, np.nansum(means, axis=1)))

    def draw(self, ax: Axes, values: Array, **look: Any) -> None:
        time = np.repeat(self.edges, 2)[1:-1] * self.period
        ax.plot(time, np.repeat(values, 2), **look)

    def finish(self, ax: Axes) -> None:
        if len(self.ends) - 1 <= _MOST_DIVIDERS:
            for i, first in enumerate(self.ends[:-1] * self.period):
                if i:
                    ax.axvline(first, color="0.4", linewidth=0.8)
                if self.skip:
                    last, label = first + self.skip * self.period, None if i else "skipped"
                    ax.axvspan(first, last, color="0.9", linewidth=0, label=label)
        ax.set_xlim(0, self.ends[-1] * self.period)
        ax.set_xlabel(self.label + (", recordings end to end" if len(self.ends) > 2 else ""))


def _truth(validation: Validation, like: Sequence[Array]) -> Array:
    each = zip(validation._recordings, like, strict=True)
    return np.concatenate([np.nan * z if one.z is None else one.z for one, z in each])


def _errors(validation: Validation, line: _Timeline, ax: Axes) -> None:
    shown = []
    for i, (name, one) in enumerate(validation._outcomes.items()):
        rmse, _, claimed, _ = one.accuracy
        if rmse is not None:
            with np.errstate(over="ignore"):
                squares = (_truth(validation, one.estimates) - np.concatenate(one.estimates)) ** 2
            shown.append(line.rms(squares))
            label = f"{literal(name)}, real {rmse:.3g}"
            line.draw(ax, shown[-1], color=_colour(i), linewidth=1.2, label=label)
        if claimed is not None:
            shown.append(np.full(len(line.edges) - 1, claimed))
            if one.variances is not None:
                shown[-1] = line.rms(np.concatenate(one.variances))
            label = f"{literal(name)}, claimed {claimed:.3g}"
            line.draw(ax, shown[-1], color=_colour(i), linestyle="--", label=label)
    if not shown:
        raise ModelError("there is no error to plot without z. Use kind='estimates'.")
    values = np.concatenate(shown)
    values = values[np.isfinite(values) & (values > 0)]
    if len(values) and values.max() > 30 * np.quantile(values, 0.2):
        ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=0)


def _estimates(validation: Validation, line: _Timeline, entry: int, ax: Axes) -> None:
    steps = np.arange(0, line.ends[-1], 1 + line.ends[-1] // _MOST_POINTS)
    truth = _truth(validation, next(iter(validation._outcomes.values())).estimates)[:, entry]
    if len(known := np.flatnonzero(~np.isnan(truth))) == len(truth):
        ax.plot(steps * line.period, truth[steps], color="0.6", linewidth=2.5, label="true")
    elif len(known):
        known = known[:: 1 + len(known) // _MOST_POINTS]
        ax.plot(known * line.period, truth[known], ".", color="0.6", label="true")
    for i, (name, one) in enumerate(validation._outcomes.items()):
        z = np.concatenate(one.estimates)[steps, entry]
        ax.plot(steps * line.period, z, linewidth=1, label=literal(name), **style(i))


def _innovations(validation: Validation, line: _Timeline, entry: int, ax: Axes) -> None:
    judged = np.ones(line.ends[-1], bool)
    for first in line.ends[:-1]:
        judged[first : first + line.skip] = False
    tested = {name: one.innovations for name, one in validation._outcomes.items()}
    if not any(tested.values()):
        raise ModelError("no filter's innovations were tested; .notes says why.")
    for level in (0, 1):
        ax.axhline(level, color="0.6", linewidth=0.8)
    for i, (name, found) in enumerate(tested.items()):
        if found is not None:
            e = np.full((len(judged), 1), np.nan)
            e[judged, 0] = found.errors[:, entry] / np.sqrt(found.variances[:, entry])
            look = {"color": _colour(i), "linewidth": 1.2}
            line.draw(ax, line.rms(e**2), label=f"{literal(name)}, RMS", **look)
            line.draw(
                ax, line.means(e)[:, 0], label=f"{literal(name)}, mean", linestyle=":", **look
            )
    ax.set_ylabel(f"innovation of sensor {entry},\nin predicted standard deviations")


def sizes_of(validation: Validation) -> tuple[int, int]:
    """Those of z and y."""
    first = next(iter(validation._outcomes.values()))
    return first.estimates[0].shape[1], validation._recordings[0].y.shape[1]


def plot_validation(
    validation: Validation,
    *,
    kind: str | None = None,
    entry: int = 0,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """What `validate` found, against time.

    Parameters
    ----------
    kind : {"error", "innovations", "estimates"}, optional
        The real RMS error over short windows, beside the claimed one; the RMS and the mean of one
        sensor's innovations, which are near 1 and 0 for a right model; or one entry of z and its
        estimates. By default the first of these that was measured.
    entry : int
        Which sensor, or which entry of z, counted from 0.
    labels : {"z": text}, optional
        A name and unit. The entries of a longer signal are "z1", "z2" and so on.
    """
    if not isinstance(validation, Validation):
        raise ModelError(f"first give what validate returns, not a {type(validation).__name__}.")
    outcomes, (targets, sensors) = validation._outcomes.values(), sizes_of(validation)
    if kind is None:
        kind = "innovations" if any(one.innovations for one in outcomes) else "estimates"
        kind = "error" if any(one.accuracy.rmse is not None for one in outcomes) else kind
    kind = check.choice("kind", kind, ("error", "innovations", "estimates"))
    if check.whole("entry", entry) >= (size := sensors if kind == "innovations" else targets):
        raise ModelError(f"entry is {entry}, but it must be below {size}.")
    labels = known_labels(labels, signal_names(targets, 0), complete=False)
    ax, line = axes(ax), _Timeline(validation)
    if kind == "error":
        _errors(validation, line, ax)
        ax.set_ylabel(measure_label("h2", labels))
    elif kind == "innovations":
        _innovations(validation, line, entry, ax)
    else:
        _estimates(validation, line, entry, ax)
        own = f"z{entry + 1}"
        ax.set_ylabel(label_of(labels, own if targets > 1 or own in labels else "z"))
    line.finish(ax)
    legend(ax, None if kind == "estimates" else f"over about {line.width} steps")
    return with_glyphs(ax)
