"""Whether the known input, and the time between steps, are what a design was made for.

A `Spectrum` with the pole a gives::

    E u[k]² = rms²        E (u[k] − u[k−m])² = 2 rms² (1 − aᵐ)

The first finds a larger input, and the second, for m = 1, 2, 4, …, a faster one. Each mean square
is held against a χ² distribution, with as many degrees of freedom as it has independent terms.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtri

from robustfilt._util import Array, count
from robustfilt._util._times import gaps_between
from robustfilt.design.select._catalogue import method_of
from robustfilt.errors import ModelError
from robustfilt.model.filter._filter import FixedGainFilter
from robustfilt.model.plant._equations import operating_point_of
from robustfilt.model.plant._spectrum import Spectrum
from robustfilt.validation.core._recordings import Recording
from robustfilt.validation.core._subject import Subject

_FALSE_ALARMS = 5e-4
_TOLERATED = 1.1  # times an RMS value or a period, however long the recording
_BLOCK = 16  # steps, over which a slow input adds up and a white one does not


def _passes(square: float, expected: float, freedom: float) -> bool:
    freedom = max(freedom, 1)
    return bool(square > expected * max(chdtri(freedom, _FALSE_ALARMS) / freedom, _TOLERATED**2))


def _changes(u: Sequence[Array], longest: float) -> Iterator[tuple[int, float, int]]:
    """For m = 1, 2, 4, …: m, the mean square of the change over m steps, and how many there are."""
    for power in range(int(max(min(longest, max(map(len, u)) / 4), 1)).bit_length()):
        changes = np.concatenate([one[2**power :] - one[: -(2**power)] for one in u])
        if len(changes):
            yield 2**power, float(np.mean(changes**2)), len(changes)


def _covering(u: Sequence[Array], square: float, least_rate: float, dt: float) -> str:
    """A `Spectrum` of this mean square that changes as fast as u. A rate is −log a."""
    rate = least_rate
    for m, change, _ in _changes(u, math.inf):
        if m * rate <= 2:
            rate = max(rate, -math.log1p(-min(change / (2 * square), 0.95)) / m)
    return f"rf.Spectrum({math.sqrt(square):.3g}, {rate / (2 * math.pi * dt):.3g})"


def _of_spectrum(u: Sequence[Array], spectrum: Spectrum, dt: float) -> str | None:
    steps, rate = sum(map(len, u)), 2 * math.pi * spectrum.bandwidth * dt
    square, stated = sum(one @ one for one in u) / steps, spectrum.rms**2
    is_larger = _passes(square, stated, steps * math.tanh(rate))
    size = max(square, stated) if is_larger else stated
    is_faster = any(
        _passes(change, -2 * size * math.expm1(-rate * m), number / (1.5 * m))
        for m, change, number in _changes(u, 2 / rate)
    )
    if not is_larger and not is_faster:
        return None
    how = ["larger"] if is_larger else []
    if is_faster:
        how.append("faster")
    return (
        f"is {' and '.join(how)} than its Spectrum({spectrum.rms:g}, {spectrum.bandwidth:g}), with "
        f"an RMS of {math.sqrt(square):.3g}. Design with "
        f"{_covering(u, max(square, stated), rate, dt)} as its input_weight."
    )


def _of_weight(u: Sequence[Array], weight: float, dt: float) -> str | None:
    """A plain weight in an H2 design stands for a white input of that size."""
    steps = sum(map(len, u))
    square = sum(one @ one for one in u) / steps
    sums = np.concatenate([one[len(one) % _BLOCK :].reshape(-1, _BLOCK).sum(axis=1) for one in u])
    how = ["larger"] if _passes(square, weight**2, steps) else []
    size = square if how else weight**2
    if len(sums) and _passes(np.mean(sums**2) / _BLOCK, size, len(sums)):
        how.append("slower")
    if not how:
        return None
    fact = f"is {' and '.join(how)} than the white noise of size {weight:g} in the design, with"
    if not weight:
        fact = "is zero in the design, but here it has"
    return (
        f"{fact} an RMS of {math.sqrt(square):.3g}. Design with "
        f"{_covering(u, square, 1 / steps, dt)} as its input_weight."
    )


def input_findings(subject: Subject, recordings: Sequence[Recording], skip: int) -> list[str]:
    """An H∞ bound has a plain weight only as a unit, so any input agrees with that."""
    task, given = subject.task, [one.u for one in recordings if one.u is not None]
    if task is None or not given or not task.model.plant.n_inputs:
        return []
    model, plant, found = task.model, task.model.plant, []
    if task.measure == "decay" or (
        model.input_sizes is None and method_of(task).cancels_input(task)
    ):
        return []
    inputs = [u[skip:] - operating_point_of(plant).u for u in given]
    for i in range(plant.n_inputs):
        u, spectrum = [one[:, i] for one in inputs], model.spectra[i] if model.spectra else None
        weight, text = 0.0 if model.input_sizes is None else model.input_sizes[i], None
        if spectrum is not None:
            text = _of_spectrum(u, spectrum, plant.dt or 1.0)
        elif task.measure == "h2" or not weight:
            text = _of_weight(u, weight, plant.dt or 1.0)
        if text:
            found.append(f"Input {i} {text}")
    return found


def timing_findings(subject: Subject, recordings: Sequence[Recording]) -> list[str]:
    """Fixed gains take every step to be one period."""
    timed = [one for one in recordings if one.times is not None]
    if not isinstance(subject.runner, FixedGainFilter) or not timed:
        return []
    each = [gaps_between("times", one.times) for one in timed]
    for one, own in zip(timed, each, strict=True):
        if len(own) + 1 != len(one.y):
            raise ModelError(
                f"times has {count(len(own) + 1, 'entry', 'entries')}, but y has "
                f"{count(len(one.y), 'step')}."
            )
    if not len(gaps := np.concatenate(each)):
        return []
    period = subject.runner.dt or float(np.median(gaps))
    if np.sqrt(np.mean((gaps - period) ** 2)) <= (_TOLERATED - 1) * period:
        return []
    return [
        f"The steps are from {gaps.min():.3g} to {gaps.max():.3g} apart, but fixed gains take each "
        f"as {period:g}. Give a missing reading a row of NaN, design for the recording's period, "
        "or use rf.KalmanFilter, which follows times."
    ]
