"""A plant whose matrices are known functions of time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from robustfilt.errors import ModelError
from robustfilt.model._checks import Immutable
from robustfilt.model._plant import Plant
from robustfilt.model._polytope import Polytope, require_alike


class TimeVaryingPlant(Immutable):
    """What `Plant.time_varying` returns: the plant ``fn(k)`` at step k.

    Every step has the sizes, delays and ages of step 0. With noise at the receiver, a late
    reading uses C of the step at which it arrives. With noise at the sensor, it uses C and Dw of
    the step at which it was taken.
    """

    _fn: Callable[[int], Plant]
    _first: Plant

    def __init__(self, fn: Callable[[int], Plant]) -> None:
        if not callable(fn):
            raise ModelError(f"time_varying takes a function of k, not a {type(fn).__name__}.")
        first = fn(0)
        require_alike(first, first, "fn(0)", "fn(0)")
        self._set(_fn=fn, _first=first)

    def at(self, k: int) -> Plant:
        """The plant at step k."""
        if k <= 0:
            return self._first
        plant = self._fn(k)
        require_alike(self._first, plant, "fn(0)", f"fn({k})")
        return plant

    def __repr__(self) -> str:
        return f"TimeVaryingPlant(like {self._first})"


def first_plant(plant: Any, what: str) -> Plant:
    """The plant at step 0, for a caller that needs one known plant."""
    if isinstance(plant, TimeVaryingPlant):
        return plant.at(0)
    if isinstance(plant, Polytope):
        raise ModelError(
            f"{what} needs one plant, not a Polytope. Choose one with polytope.at(weights) or "
            "from polytope.vertices."
        )
    return as_polytope(plant, what).vertices[0]


def as_polytope(plant: Any, what: str) -> Polytope:
    """A plant or a polytope as a polytope, for a caller that needs constant vertices."""
    if isinstance(plant, Polytope):
        return plant
    if isinstance(plant, Plant):
        return Polytope([plant])
    if isinstance(plant, TimeVaryingPlant):
        raise ModelError(
            f"{what} cannot take a plant whose matrices vary with time. Enclose them in "
            "Polytope(vertices, varying=True), or use a Kalman-family estimator."
        )
    raise ModelError(f"{what} needs an rf.Plant, but it got a {type(plant).__name__}.")
