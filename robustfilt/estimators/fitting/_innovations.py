"""Tests of a filter's innovations, on plain arrays.

Under a right model each innovation over its standard deviation, e[k], has mean zero whatever came
before it. So for any g[k] that is known before step k, this score is close to a standard normal::

    t = Σ e[k] g[k] / √(Σ e[k]² g[k]²)

g is 1 for a mean, earlier innovations for a correlation in time, and earlier inputs for a
correlation with u. The denominator keeps t right for noise that is not Gaussian, or not of the
predicted size. Each kind of test shares `_FALSE_ALARMS` among all the g that it tries.

Sources: Ljung, *System Identification*, 1999, section 16.6; de la Peña, Lai and Shao,
*Self-Normalized Processes*, 2009.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from robustfilt._util import Array

_FALSE_ALARMS = 2e-3
_FEWEST = 20  # readings of one sensor, below which only its first are tested
_LAGS, _BLOCKS, _MOST_RECORDINGS = 24, 10, 30
_WEAKEST = 0.05  # a smaller correlation does no harm, though a long recording can prove it
_FAR, _UNUSUAL = 4.5, 3.0  # standard deviations: of the later innovations, and of the predicted
_AS_LIKELY = 0.9  # of what the best offset explains
_SAME_SIZE = 1.12  # a standard deviation that is off by a smaller factor does no harm
_MEDIAN_SIZE = 0.6745  # of a standard normal


class FarStart(NamedTuple):
    """One of a recording's first readings is `error` from its prediction."""

    score: float
    sensor: int
    recording: int
    error: float


class Mean(NamedTuple):
    """A sensor's innovations have the mean `value`, in one recording or, for None, in all."""

    score: float
    sensor: int
    recording: int | None
    value: float


class Size(NamedTuple):
    """A sensor's innovations have `ratio` times their predicted standard deviation."""

    score: float
    sensor: int
    ratio: float


class Correlation(NamedTuple):
    """A sensor's innovations follow their own past, or that of `input`, over the time `span`."""

    score: float
    sensor: int
    input: int | None
    value: float
    span: float


def _threshold(tests: int) -> float:
    return float(-ndtri(_FALSE_ALARMS / 2 / max(tests, 1)))


def _score(products: Array) -> float:
    size = float(np.linalg.norm(products))
    return abs(float(products.sum())) / size if size > 0 else 0.0


def _correlate(e: Array, g: Array) -> tuple[float, float]:
    """The score of e against g, and their correlation."""
    sizes = float(np.linalg.norm(e) * np.linalg.norm(g))
    return _score(e * g), float(e @ g) / sizes if sizes > 0 else 0.0


def _strongest(tried: list[Correlation]) -> Correlation | None:
    least = _threshold(len(tried))
    found = [one for one in tried if one.score > least and abs(one.value) > _WEAKEST]
    return max(found, key=lambda one: one.score, default=None)


def _positions(recording: Array) -> Array:
    """How many entries of its own recording come before each."""
    return np.asarray(np.arange(len(recording)) - np.searchsorted(recording, recording))


def _past_sums(values: Array, positions: Array) -> Iterator[tuple[int, Array]]:
    """For m = 1, 2, 4, …, the sum of the m values before each, within its recording."""
    totals, k = np.append(0, np.cumsum(values)), np.arange(len(values))
    longest = max(min(len(values) // 8, int(positions.max())), 1)
    for m in (2**power for power in range(longest.bit_length())):
        yield m, totals[k] - totals[k - np.minimum(positions, m)]


def _decay_lag(sums: dict[int, float], m: int) -> int:
    """The lag, from m on, past which the covariance is below 1/e of its mean up to m.

    ``sums[m]`` is the sum of the covariances at the lags 1 to m.
    """
    least = sums[m] / m / np.e
    while least > 0 and 2 * m in sums and (sums[2 * m] - sums[m]) / m > least:
        m *= 2
    return m


def _score_by_blocks(e: Array) -> float:
    """The score of a mean, if slow errors make neighbouring entries alike."""
    means = np.array([block.mean() for block in np.array_split(e, _BLOCKS)])
    return float(abs(means.mean()) * np.sqrt(_BLOCKS) / max(means.std(ddof=1), 1e-150))


@dataclass(frozen=True)
class Innovations:
    """The innovations of some recordings, end to end. Each test gives its worst fault, or None."""

    errors: Array
    """(steps, sensors): each reading less its prediction, and NaN where there is none."""
    variances: Array
    """(steps, sensors): what the filter predicts for their squares."""
    u: Array
    """(steps, inputs), counted from the operating point."""
    times: Array
    """(steps,), from any origin in each recording."""
    recording: Array
    """(steps,): the number of each step's recording, in rising order."""

    @cached_property
    def _sensors(self) -> list[tuple[int, Array, Array]]:
        """Each sensor that was read, the steps at which it was, and e there."""
        found = []
        for sensor, (errors, variances) in enumerate(
            zip(self.errors.T, self.variances.T, strict=True)
        ):
            if len(steps := np.flatnonzero(np.isfinite(errors) & (variances > 0))):
                found.append((sensor, steps, errors[steps] / np.sqrt(variances[steps])))
        return found

    @property
    def _often_read(self) -> list[tuple[int, Array, Array]]:
        return [one for one in self._sensors if len(one[1]) >= _FEWEST]

    @property
    def can_be_tested(self) -> bool:
        return bool(self._often_read)

    def _mean_gap(self, steps: Array) -> float:
        gaps = np.diff(self.times[steps])[np.diff(self.recording[steps]) == 0]
        return float(gaps.mean()) if len(gaps) else 0.0

    def variance_ratio(self) -> float:
        """The mean of e², or 1 if it is no further above 1 than chance allows."""
        e = np.concatenate([np.zeros(0), *(e for *_, e in self._sensors)])
        is_significant = len(e) and np.mean(e**2) > 1 + 6 / np.sqrt(len(e))
        return float(np.mean(e**2)) if is_significant else 1.0

    def size(self) -> Size | None:
        """The logarithm of the mean of e², against the spread of e² itself, and of its blocks."""
        least, found = _threshold(len(self._often_read)), []
        for sensor, _, e in self._often_read:
            variance = max(float(np.mean(e**2)), 1e-300)
            blocks = [block.mean() for block in np.array_split(e**2 / variance, _BLOCKS)]
            spread = max(np.var(e**2 / variance), 2) / len(e), np.var(blocks, ddof=1) / _BLOCKS
            score = abs(np.log(variance)) / np.sqrt(max(spread))
            if score > least and abs(np.log(variance)) > 2 * np.log(_SAME_SIZE):
                found.append(Size(float(score), sensor, float(np.sqrt(variance))))
        return max(found, key=lambda one: abs(np.log(one.ratio)), default=None)

    def far_start(self, n_states: int) -> FarStart | None:
        """A wrong start shows within as many readings as there are states.

        They are held against the later ones, since wrong noises make all of them large, and a fit
        that widens the noises to cover a wrong start makes the later ones small.
        """
        found = []
        for sensor, steps, e in self._sensors:
            positions = _positions(self.recording[steps])
            first, later = np.flatnonzero(positions < n_states), e[positions >= n_states]
            usual = np.median(np.abs(later)) / _MEDIAN_SIZE if len(later) >= _FEWEST else 1.0
            # The more first readings there are, the further chance takes the worst of them.
            chance = _threshold(len(first) * len(self._sensors))
            least = max(usual * (chance + _FAR - _UNUSUAL), chance)
            worst = first[np.abs(e[first]).argmax()]
            is_alone = np.mean(np.abs(later) >= abs(e[worst]) / 2) < 0.25 if len(later) else True
            if abs(e[worst]) > least and is_alone:
                step = steps[worst]
                where = sensor, int(self.recording[step]), float(self.errors[step, sensor])
                found.append(FarStart(float(abs(e[worst])), *where))
        return max(found, default=None)

    def mean(self) -> Mean | None:
        """Recordings are also tested one by one, since their offsets may cancel."""
        numbers = np.unique(self.recording).tolist()
        groups = [None, *numbers] if 1 < len(numbers) <= _MOST_RECORDINGS else [None]
        least, found = _threshold(len(groups) * len(self._often_read)), []
        for sensor, steps, e in self._often_read:
            for number in groups:
                chosen = slice(None) if number is None else self.recording[steps] == number
                if len(e[chosen]) < _FEWEST or _score(e[chosen]) <= least:
                    continue
                if (steady := _score_by_blocks(e[chosen])) > _UNUSUAL:
                    weights = 1 / self.variances[steps[chosen], sensor]
                    value = np.average(self.errors[steps[chosen], sensor], weights=weights)
                    found.append(Mean(min(_score(e[chosen]), steady), sensor, number, float(value)))
        return max(found, key=lambda one: one.score, default=None)

    def sensors_with_offset(self, responses: Array, mean: Mean) -> list[int]:
        """The sensors in which a constant offset would explain a mean, the likeliest first.

        A filter spreads one sensor's offset over the innovations of all. ``responses[j]`` is how
        `errors` changes with an offset in sensor j.
        """
        read = np.isfinite(self.errors) & (self.variances > 0)
        if mean.recording is not None:
            read &= (self.recording == mean.recording)[:, None]
        deviations = np.sqrt(self.variances[read])
        e, g = self.errors[read] / deviations, responses[:, read] / deviations
        explained = (g @ e) ** 2 / np.maximum(np.sum(g**2, axis=1), 1e-300)
        own = e[np.nonzero(read)[1] == mean.sensor]
        least = max(explained.max() * _AS_LIKELY, own.sum() ** 2 / len(own) / 4)
        return [int(j) for j in np.argsort(-explained) if explained[j] >= least]

    def correlation_in_time(self) -> Correlation | None:
        """Sums of many lags find a slow error, and one an oscillation. Lags count readings."""
        tried = []
        for sensor, steps, raw in self._often_read:
            e, positions = raw - raw.mean(), _positions(self.recording[steps])
            gap, sums = self._mean_gap(steps), dict(_past_sums(e, positions))
            covariances = {m: float(e @ g) for m, g in sums.items()}
            tests = [(_correlate(e, g), _decay_lag(covariances, m)) for m, g in sums.items()]
            for lag in range(2, min(_LAGS, len(e) // 8) + 1):
                tests.append((_correlate(e, np.where(positions >= lag, np.roll(e, lag), 0)), lag))
            tried += [Correlation(t, sensor, None, value, lag * gap) for (t, value), lag in tests]
        return _strongest(tried)

    def _recent_inputs(self) -> Iterator[tuple[int, int, Array]]:
        """For each input and m = 1, 2, 4, …, its mean over the m steps before each step.

        u[k] is left out, because a controller may have computed it from y[k].
        """
        positions = _positions(self.recording)
        for entry, u in enumerate(self.u.T):
            first = u[np.arange(len(u)) - positions]  # it stands for u before the recording
            for m, total in _past_sums(u - first, positions):
                yield entry, m, total / m + first

    def correlation_with_input(self, throughout: bool = False) -> Correlation | None:
        """The recent level of u finds a wrong gain, and its recent change a wrong lag.

        A slow error resembles a slow input by chance, but not `throughout` the recording.
        """
        tried, gap, shorter = [], self._mean_gap(np.arange(len(self.u))), np.zeros(0)
        for entry, m, level in self._recent_inputs():
            for g in [level] if m == 1 else [level, shorter - level]:
                for sensor, steps, e in self._often_read:
                    change = g[steps] - g[steps[0]]  # a constant leaves exact zeros
                    pair = e - e.mean(), change - change.mean()
                    score, value = _correlate(*pair)
                    if throughout and _score_by_blocks(pair[0] * pair[1]) < _UNUSUAL:
                        score = 0.0
                    tried.append(Correlation(score, sensor, entry, value, m * gap))
            shorter = level
        return _strongest(tried)

    def input_explains(self, mean: Mean) -> bool:
        """Whether a wrong response to u would give this mean, as it does if u has one too."""
        steps, e = next(rest for sensor, *rest in self._sensors if sensor == mean.sensor)
        if mean.recording is not None:
            steps, e = (one[self.recording[steps] == mean.recording] for one in (steps, e))
        levels = np.column_stack([level[steps] for *_, level in self._recent_inputs()])
        levels /= np.maximum(np.linalg.norm(levels, axis=0), 1e-300)
        both = np.column_stack([e, np.ones(len(e))])
        products = np.prod(both - levels @ np.linalg.lstsq(levels, both, rcond=None)[0], axis=1)
        return min(_score(products), _score_by_blocks(products)) < _UNUSUAL
