"""The likelihood of some recordings, as a function of a family's parameters θ.

With e the Kalman filter's innovation of one entry of y, and s its variance::

    log L(θ) = −½ Σ (log 2πs + e² / s)

θ is (free parameters,), and e and s are (usable entries,), over all the recordings.

Source: Harvey, *Forecasting, Structural Time Series Models and the Kalman Filter*, 1989.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from robustfilt._util import Array, count
from robustfilt.errors import ModelError
from robustfilt.estimators._extended import ExtendedKalmanFilter, Kalman, kalman_filter_of
from robustfilt.estimators.core._base import NoStationaryCovariance, Recording
from robustfilt.estimators.engine._extended import Diverged
from robustfilt.model.uncertainty._box import describe_point
from robustfilt.model.uncertainty._family import Family, box_of, free_names
from ._innovations import Innovations


class FitPoint(NamedTuple):
    """The likelihood at one θ."""

    theta: Array
    loglik: float
    innovations: Array
    variances: Array
    """Of each entry of y, given all the entries before it."""


def _is_several(y: Any, outputs: int) -> bool:
    """Whether y is a list of recordings, and not one recording as a list of its steps."""
    if not isinstance(y, list | tuple) or not y:
        return False
    try:
        shapes = [np.shape(one) for one in y[:2]]
    except ValueError:  # a row of None makes a recording ragged, but never one step
        return True
    return all(len(shape) and math.prod(shape) > outputs for shape in shapes)


def _each(name: str, value: Any, y: Any) -> list[Any]:
    """One for each recording. One that is not a list of as many serves them all."""
    listed = isinstance(value, list | tuple) and len(value) == len(y)
    if listed and all(one is None or hasattr(one, "__len__") for one in value):
        return list(value)
    if value is not None and len({len(one) for one in y}) > 1:
        raise ModelError(f"y is {count(len(y), 'recording')}, so {name} must be a list of as many.")
    return [value] * len(y)


def _of_the_run(data: Recording, kalman: Kalman) -> Array:
    """Which entries of y came, and were taken at step 0 or later."""
    ages = np.array([*kalman._network.delivered, data.y.shape[1]])[data.slots]
    return np.asarray(ages <= np.arange(data.y.shape[1])[:, None])


class Likelihood:
    """Call it with θ. `names` are the free parameters, and `box` is (parameters, 2)."""

    def __init__(self, family: Family, channel: Any, x0: Any, P0: Any, **signals: Any) -> None:
        self.names, self.box = free_names(family), box_of(family)
        self._family, self._channel, self._prior = family, channel, {"x0": x0, "P0": P0}
        centre = self._filter(self.box.mean(axis=1))
        self._data = self._recordings(centre, **signals)
        if isinstance(centre, ExtendedKalmanFilter):  # which may diverge at the centre of the box
            self._counted = np.concatenate([_of_the_run(one, centre).ravel() for one in self._data])
        else:
            self._counted = self._terms(centre)[:, 1] > 0
        self.divergence: str | None = None
        """Why the filter last diverged, if it ever did."""
        self.readings = int(self._counted.sum())

    @staticmethod
    def _recordings(kalman: Kalman, y: Any, **others: Any) -> list[Recording]:
        if not _is_several(y, kalman._first.n_outputs):
            return [kalman._recording(y, **others)]
        found, lists = [], {name: _each(name, value, y) for name, value in others.items()}
        for i, one in enumerate(y):
            try:
                found.append(kalman._recording(one, **{k: each[i] for k, each in lists.items()}))
            except ModelError as error:
                raise ModelError(f"recording {i}: {error}") from None
        return found

    def parameters(self, theta: Array) -> dict[str, float]:
        return dict(zip(self.names, theta.tolist(), strict=True))

    def _filter(self, theta: Array) -> Kalman:
        plant = self._family.at(**self.parameters(theta))
        try:
            return kalman_filter_of(plant, self._channel, **self._prior)
        except NoStationaryCovariance as error:
            raise ModelError(f"at {describe_point(self.parameters(theta))}, {error}") from None

    def _terms(self, kalman: Kalman, offset: Array | None = None) -> Array:
        """The innovation and its variance for each entry of y, as (entries, 2)."""
        found = []
        for recording in self._data:
            if offset is not None:
                recording = recording._replace(y=recording.y + offset)
            for one, *signals in kalman._pieces(recording):
                found.append(one._likelihood_terms(*signals).reshape(-1, 2))
        return np.concatenate(found)

    def __call__(self, theta: Array) -> FitPoint:
        """A plant under which a reading would be certain does not explain it, and so has −∞."""
        theta = theta.clip(*self.box.T)
        try:
            innovations, variances = self._terms(self._filter(theta))[self._counted].T
        except Diverged as error:
            self.divergence = f"At {describe_point(self.parameters(theta))}, {error}"
            return FitPoint(theta, -math.inf, *np.ones((2, self.readings)))
        with np.errstate(all="ignore"):
            loglik = -float(np.sum(np.log(2 * np.pi * variances) + innovations**2 / variances)) / 2
        loglik = loglik if math.isfinite(loglik) else -math.inf
        return FitPoint(theta, loglik, innovations, variances)

    def innovations(self, theta: Array) -> Innovations:
        """Those at θ, by step and sensor. Each run of a batch is a recording."""
        kalman, inputs, times = self._filter(theta), [], []
        plant = kalman._first
        for data in self._data:
            runs, steps, _ = data.y.shape
            u = kalman._deviations(data.y, data.u, data.has_input)[1]
            inputs += list(np.broadcast_to(u, (runs, *u.shape[1:])))
            gaps = (plant.dt or 1) if data.gaps is None else data.gaps
            times += list(np.pad(np.broadcast_to(gaps, (runs, steps - 1)), ((0, 0), (1, 0))))
        errors, variances = self._terms(kalman).T.reshape(2, -1, plant.n_outputs)
        return Innovations(
            np.where(variances > 0, errors, np.nan),
            variances,
            np.concatenate(inputs),
            np.cumsum(np.concatenate(times)),
            np.repeat(np.arange(len(times)), list(map(len, times))),
        )

    def offset_responses(self, theta: Array) -> Array:
        """The innovations' change for a small offset in each sensor: (sensors, steps, sensors)."""
        kalman, sensors = self._filter(theta), self._family.nominal.n_outputs
        errors, variances = self._terms(kalman).T.reshape(2, -1, sensors)
        sizes = 1e-3 * np.sqrt(np.min(variances, axis=0, initial=np.inf, where=variances > 0))
        offsets = np.diag(np.where(np.isfinite(sizes), sizes, 0))
        return np.array(
            [self._terms(kalman, one)[:, 0].reshape(errors.shape) - errors for one in offsets]
        )
