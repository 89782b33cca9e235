"""Tell the kinds of plant apart, and say which kind a caller needs."""

import inspect
from typing import Any

from robustfilt.errors import ModelError
from robustfilt.model.nonlinear._plant import NonlinearPlant, outline_of
from robustfilt.model.plant._plant import Plant, TimeVaryingPlant
from ._family import Family
from ._polytope import Polytope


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


def simulated_plant(plant: Any, what: str) -> Plant:
    """`first_plant`, for a caller that also takes a nonlinear one, whose outline this then is."""
    if isinstance(plant, Family) and isinstance(plant.nominal, NonlinearPlant):
        as_nonlinear(plant, what)
    return outline_of(plant) if isinstance(plant, NonlinearPlant) else first_plant(plant, what)


def as_nonlinear(plant: Any, what: str) -> NonlinearPlant:
    if isinstance(plant, NonlinearPlant):
        return plant
    if isinstance(plant, Family):
        raise ModelError(
            f"{what} needs one plant, not a Family. Choose one with family.at(name=value) or "
            "family.nominal, or let rf.fit choose."
        )
    advice = " For a linear one, use rf.KalmanFilter." if isinstance(plant, Plant) else ""
    raise ModelError(
        f"{what} needs an rf.NonlinearPlant, but it got a {type(plant).__name__}.{advice}"
    )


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
    if isinstance(plant.nominal if isinstance(plant, Family) else plant, NonlinearPlant):
        raise ModelError(
            f"{what} needs a linear plant, but this one is a NonlinearPlant. Use "
            "rf.ExtendedKalmanFilter, or plant.linearize(x, u) for the plant near a point of rest."
        )
    if isinstance(plant, Family):
        raise ModelError(
            f"{what} needs one plant, not a Family. Choose one with family.at(name=value) or "
            "family.nominal. rf.worst_case and rf.certify take the whole family."
        )
    advice = ""
    if isinstance(plant, list | tuple) and any(isinstance(one, Plant) for one in plant):
        advice = (
            " A list of corners does not hold the plants between them. For physical parameters use "
            "rf.Family(fn, name=(low, high)), and for blends of the matrices rf.Polytope(plants)."
        )
    elif inspect.isfunction(plant):
        advice = " Call it for one plant, or give its ranges, as in rf.Family(fn, m=(240, 360))."
    raise ModelError(f"{what} needs an rf.Plant, but it got a {type(plant).__name__}.{advice}")
