"""A plant as one mapping of matrices, for whatever treats them all alike."""

from collections.abc import Mapping
from typing import Any, TypeVar

from robustfilt._util import Array
from robustfilt.errors import ModelError
from robustfilt.model._shapes import PLANT_MATRICES, PLANT_TERMS, SECTOR_MATRICES
from ._equations import Equations, operating_point_of, with_zeros
from ._sectors import Multiplicative, changed_sector

_P = TypeVar("_P", bound=Equations)
Matrices = dict[tuple[str, Any], Array]
NOISE_KEYS = tuple((name, None) for name, shape in PLANT_MATRICES.items() if shape.columns == "w")


def matrices(plant: Equations) -> Matrices:
    """Every matrix in which the model is affine, by name and lag."""
    found: Matrices = {}
    for name in PLANT_MATRICES:
        value = getattr(plant, name)
        if isinstance(value, Mapping):
            found |= {(name, lag): term for lag, term in value.items()}
        elif value is not None:
            found[name, None] = value
    for name in SECTOR_MATRICES:
        found |= {(name, lag): sector.matrix for lag, sector in getattr(plant, name).items()}
    if plant.multiplicative is not None:
        found["Mx", None] = plant.multiplicative.state
        found["My", None] = plant.multiplicative.sensor
    return found


def with_all_matrices(plant: _P, values: Matrices, acts_on: Matrices | None = None) -> _P:
    """The inverse of `matrices`, taking everything else from `plant`.

    `acts_on` has new arguments for its sectors.
    """
    arguments: dict[str, Any] = {}
    for (name, lag), value in values.items():
        if lag is None:
            arguments[name] = value
        elif name in SECTOR_MATRICES:
            sector = getattr(plant, name)[lag]
            argument = (acts_on or {}).get((name, lag), sector.argument)
            changed = changed_sector(sector, matrix=value, argument=argument)
            arguments.setdefault(name, {})[lag] = changed
        else:
            arguments.setdefault(name, {})[lag] = value
    if plant.multiplicative is not None:
        Mx, My = arguments.pop("Mx"), arguments.pop("My")
        arguments["multiplicative"] = Multiplicative(Mx, My, plant.multiplicative.std)
    return plant.replace(**arguments)


def enlarged(terms: Matrices, **more: int) -> Matrices:
    """Copies of the matrices, with zeros for `more` entries at the end of x, w or y."""
    return {
        key: with_zeros(M, *(more.get(signal, 0) for signal in PLANT_TERMS[key[0]]))
        for key, M in terms.items()
    }


def label(key: tuple[str, Any]) -> str:
    """A key of `matrices` as a user would write it, such as "A[2]"."""
    return key[0] if key[1] is None else f"{key[0]}[{key[1]}]"


def require_alike(
    first: Equations, other: Any, first_name: str, name: str, *, any_period: bool = False
) -> None:
    """Raise unless two plants have the same terms, of the same shapes."""
    if not isinstance(other, Equations):
        raise ModelError(f"{name} must be a Plant, but it is a {type(other).__name__}.")
    ours, theirs = matrices(first), matrices(other)
    for key in ours | theirs:
        if key not in ours or key not in theirs:
            has, lacks = (first_name, name) if key in ours else (name, first_name)
            raise ModelError(
                f"{has} has {label(key)}, but {lacks} does not. Give both the same terms, with "
                "a zero matrix where one is absent."
            )
        if ours[key].shape != theirs[key].shape:
            raise ModelError(
                f"{label(key)} has shape {theirs[key].shape} in {name}, but {ours[key].shape} in "
                f"{first_name}."
            )
    if first.angles != other.angles:
        raise ModelError(
            f"{name} has angles = {list(other.angles)}, but {first_name} has {list(first.angles)}."
        )
    if first.dt != other.dt and not (any_period and first.dt and other.dt):
        raise ModelError(f"{name} has dt = {other.dt}, but {first_name} has dt = {first.dt}.")


def require_same_point(first: Equations, other: Equations, first_name: str, name: str) -> None:
    """Raise unless two plants of the same sizes have one operating point."""
    ours, theirs = operating_point_of(first), operating_point_of(other)
    if differences := ours.differences(theirs):
        signal = differences[0]
        raise ModelError(
            f"the operating point's {signal} is {getattr(theirs, signal).tolist()} in {name}, but "
            f"{getattr(ours, signal).tolist()} in {first_name}, and a filter has only one. Give "
            f"every plant the same around({signal}=...). For an offset that is not known, add a "
            "state for it with plant.with_bias."
        )
