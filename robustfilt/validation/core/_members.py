"""The plants of a design as a box of parameters, and the search for the likeliest of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustfilt._util import Array
from robustfilt.design.core._model import UncertainModel
from robustfilt.errors import ModelError
from robustfilt.estimators.fitting._likelihood import FitPoint
from robustfilt.model.mjls._relabel import moved_plant
from robustfilt.model.plant._plant import Plant, is_linear
from robustfilt.model.uncertainty._family import free_names

_MOST_VERTICES = 32
_TOLERANCE = 0.05  # of the log-likelihood, in which a standard error is worth 0.5
_STARTS = 3


def _weights(theta: Array) -> Array:
    """A point of the simplex from one of the unit box, by the stick-breaking map."""
    return np.asarray(np.append(theta, 1) * np.append(1, np.cumprod(1 - theta)))


@dataclass(frozen=True, eq=False)
class Members:
    """`box` is (parameters, 2). One known plant has no parameters.

    A family's have `names`, which leave out any whose values were recorded.
    """

    model: UncertainModel
    box: Array
    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: UncertainModel, recorded: Container[str]) -> Members:
        if not all(map(is_linear, model.polytope.vertices)):
            raise ModelError("a plant with sectors has no Kalman filter.")
        if model.varying:
            raise ModelError("a plant that may change at every step has no one Kalman filter.")
        if len(model.polytope) > _MOST_VERTICES:
            raise ModelError(
                f"the search for the likeliest plant takes at most {_MOST_VERTICES} vertices. "
                "Design for an rf.Family."
            )
        if model.family is not None:
            names = tuple(name for name in free_names(model.family) if name not in recorded)
            return cls(model, np.reshape([model.family.ranges[n] for n in names], (-1, 2)), names)
        return cls(model, np.tile([0.0, 1.0], (len(model.polytope) - 1, 1)))

    @property
    def centre(self) -> Array:
        if self.model.family is not None:
            return np.asarray(self.box.mean(axis=1))
        return 1 / np.arange(len(self.box) + 1, 1, -1)

    def at(self, theta: Array, /, **recorded: float) -> Plant:
        model, plant = self.model, self.model.plant
        if model.family is not None:
            plant = model.family.at(**dict(zip(self.names, theta, strict=True)), **recorded)
        elif len(theta):
            plant = model.polytope.at(_weights(theta))
        return moved_plant(plant, model.delays) if model.delays else plant

    def describe(self, theta: Array) -> str:
        if not len(theta):
            return ""
        if self.model.family is None:
            return f"the weights {_weights(theta).round(2).tolist()}"
        each = zip(self.names, theta, strict=True)
        return ", ".join(f"{name} = {value:.4g}" for name, value in each)

    def on_bound(self, theta: Array) -> tuple[str, ...]:
        if self.model.family is None:
            return ()
        gaps = np.abs(self.box - theta[:, None]).min(axis=1) / np.ptp(self.box, axis=1)
        return tuple(np.array(self.names, str)[gaps < 1e-6].tolist())


class _Likelihood:
    """What `Scoring` climbs. `terms` gives a member's innovations and their variances."""

    is_traced = has_truth = False

    def __init__(self, members: Members, terms: Callable[[Array], Array]) -> None:
        self.box, self._terms = members.box, terms
        centre = terms(members.centre)
        self._counted = np.isfinite(centre[0])
        self.weights = np.ones(self._counted.sum())
        self.centre = self._point(members.centre, centre)

    def _point(self, theta: Array, terms: Array) -> FitPoint:
        errors, variances = terms[:, self._counted]
        loglik = -float(np.sum(np.log(2 * np.pi * variances) + errors**2 / variances)) / 2
        return FitPoint(theta, loglik if math.isfinite(loglik) else -math.inf, errors, variances)

    def __call__(self, theta: Array) -> FitPoint:
        theta = theta.clip(*self.box.T)
        return self._point(theta, self._terms(theta))


def likeliest(members: Members, terms: Callable[[Array], Array]) -> Iterator[tuple[Array, float]]:
    """Local maxima and their log-likelihoods: first from the centre, and then from other starts."""
    from scipy.stats import qmc

    from robustfilt.estimators.fitting._scoring import Scoring

    if not (size := len(members.box)):
        yield members.centre, 0.0
        return
    likelihood: Any = _Likelihood(members, terms)
    if len(likelihood.centre.innovations) <= size or likelihood.centre.loglik == -math.inf:
        yield members.centre, 0.0
        return
    scoring = Scoring(likelihood)
    top = scoring.maximise(likelihood.centre, _TOLERANCE)[0]
    yield top.theta, top.loglik
    fractions = qmc.Sobol(size, seed=0).random_base2(math.ceil(math.log2(4 * size)))
    points = [likelihood(theta) for theta in qmc.scale(fractions, *members.box.T)]
    for start in sorted(points, key=lambda one: -one.loglik)[: _STARTS - 1]:
        top = scoring.maximise(start, _TOLERANCE)[0]
        yield top.theta, top.loglik
