"""A Lyapunov function as named arrays, which is how a design holds and stores it."""

from collections.abc import Mapping

import numpy as np

from robustfilt._util import Array
from robustfilt.design.core._proof import CheckFailed
from robustfilt.design.direct.system._error_systems import ErrorSystems
from robustfilt.design.scheduled.system._box import MovingBox
from ._inequality import Lyapunov

_LARGEST_SIZE = 64  # along one axis


def as_arrays(found: Lyapunov) -> dict[str, Array]:
    """Each matrix of P is an upper triangle."""
    rows, columns = np.triu_indices(len(found.basis))
    arrays = {"P": found.P[..., rows, columns], "g": found.g, "basis": found.basis}
    return arrays if found.h is None else arrays | {"h": found.h}


def _part(arrays: Mapping[str, Array], name: str, axes: int, *shape: int) -> Array:
    M = np.asarray(arrays.get(name, np.zeros(0)), float)
    fits = (
        M.ndim >= axes
        and M.shape[axes:] == shape
        and max(M.shape[:axes], default=0) <= _LARGEST_SIZE
    )
    if not (fits and M.size and np.isfinite(M).all()):
        raise CheckFailed(f"the certificate's {name} is missing or malformed")
    return M


def supply_of(arrays: Mapping[str, Array], box: MovingBox, measure: str) -> Array:
    """g, with an axis for each parameter. It may depend only on those that a bound may."""
    g = _part(arrays, "g", box.dimension)
    if max(g.shape[box.n_measured if measure == "h2" else 0 :], default=1) > 1:
        raise CheckFailed("the certificate's g depends on more than a bound may")
    return g


def from_arrays(
    arrays: Mapping[str, Array], box: MovingBox, like: ErrorSystems, measure: str
) -> Lyapunov:
    """With every shape checked against the problem that it claims to settle."""
    p, states, n = box.dimension, like.weights.shape[-2], like.size
    packed, basis = _part(arrays, "P", p, states, n * (n + 1) // 2), _part(arrays, "basis", 0, n, n)
    P, (rows, columns) = np.zeros((*packed.shape[:-1], n, n)), np.triu_indices(n)
    P[..., rows, columns] = P[..., columns, rows] = packed
    if np.triu(basis, 1).any() or not np.diag(basis).all():
        raise CheckFailed("the certificate's basis is not regular and triangular")
    h = _part(arrays, "h", p, states) if measure == "h2" else None
    return Lyapunov(basis, P, h, supply_of(arrays, box, measure))
