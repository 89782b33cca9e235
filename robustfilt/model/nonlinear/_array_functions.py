"""NumPy's functions of arrays that do not work on objects, written so that they can be traced."""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np

from robustfilt._util import Array
from robustfilt.errors import ModelError
from . import _elementwise as scalar
from ._tape import Node, Untraceable, apply, table_at


def each(function: Callable[..., Any], *arrays: Any) -> Array:
    """The function of each entry, with broadcasting, as an array of objects."""
    together = np.broadcast_arrays(*(np.array(one, dtype=object) for one in arrays))
    found = np.empty(together[0].shape, object)
    for index in np.ndindex(found.shape):
        found[index] = function(*(one[index] for one in together))
    return found


def read_table(points: Any, values: Any) -> tuple[Array, Array]:
    """The two lists of a table, checked."""
    given = [np.array(one, dtype=object) for one in (points, values)]
    if any(isinstance(entry, Node) for one in given for entry in one.flat):
        raise Untraceable(
            "The table of np.interp cannot depend on x or u. Scale its argument or its result, or "
            "blend the results of several tables."
        )
    xp, fp = (one.astype(float) for one in given)
    if xp.ndim != 1 or xp.shape != fp.shape or len(xp) < 2 or not np.isfinite([xp, fp]).all():
        raise ModelError(
            "a table needs as many values as points, at least two of each, and all finite, but "
            f"their shapes are {xp.shape} and {fp.shape}."
        )
    if (np.diff(xp) < 0).any():
        raise ModelError(
            f"a table's points must rise, but they fall after {xp[np.argmax(np.diff(xp) < 0)]:g}. "
            "Sort the table, or reverse both lists."
        )
    return xp, fp


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Array:
    if period is not None:
        raise Untraceable("Leave out period=, and write np.interp(x % period, ...).")
    points, values = read_table(xp, fp)

    def at(argument: Any) -> Any:
        found = table_at(argument, points, values)
        if left is not None:
            found = scalar.where(scalar.less(argument, points[0]), left, found)
        if right is not None:
            found = scalar.where(scalar.less(points[-1], argument), right, found)
        return found

    return each(at, x)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = each(scalar.where, condition, choice, default)
    return default


def _eliminated(a: Any, b: Any) -> tuple[Array, Any]:
    """The solution and the determinant, by Gaussian elimination with pivots by `where`."""
    M, right, determinant = np.array(a, dtype=object), np.array(b, dtype=object), 1.0
    n = len(M)
    if M.shape != (n, n) or len(right) != n:
        raise ValueError(
            f"a square matrix is needed, but the shapes are {M.shape} and {right.shape}"
        )
    rows = list(np.hstack([M, right.reshape(n, -1)]))
    for i in range(n):
        for j in range(i + 1, n):
            swap = scalar.less(apply("fabs", rows[i][i]), apply("fabs", rows[j][i]))
            pair = rows[i], rows[j]
            rows[i], rows[j] = (each(scalar.where, swap, *two) for two in (pair[::-1], pair))
            determinant = scalar.where(swap, apply("neg", determinant), determinant)
        determinant = scalar.mul(determinant, rows[i][i])
        rows[i] = each(scalar.div, rows[i], rows[i][i])
        for j in {*range(n)} - {i}:
            rows[j] = each(scalar.sub, rows[j], each(scalar.mul, rows[i], rows[j][i]))
    return np.array(rows)[:, n:].reshape(right.shape), determinant


def _norm(x: Any, ord: Any = None, *others: Any, **options: Any) -> Any:
    entries = np.array(x, dtype=object)
    if ord == np.inf and entries.ndim == 1:
        return reduce(scalar.maximum, each(partial(apply, "fabs"), entries))
    return np.linalg.norm(entries, ord, *others, **options)


def _is_close(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Array:
    return each(lambda one, other: abs(one - other) <= atol + rtol * abs(other), a, b)


ARRAY_FUNCTIONS: Mapping[Callable[..., Any], Callable[..., Any]] = {
    np.where: lambda condition, x, y: each(scalar.where, condition, x, y),
    np.select: _select,
    np.interp: _interp,
    np.isclose: _is_close,
    np.sinc: lambda x: each(lambda a: scalar.where(a == 0, 1, np.sin(np.pi * a) / (np.pi * a)), x),
    np.linalg.norm: _norm,
    np.linalg.solve: lambda a, b: _eliminated(a, b)[0],
    np.linalg.inv: lambda a: _eliminated(a, np.eye(len(a)))[0],
    np.linalg.det: lambda a: _eliminated(a, np.zeros(len(a)))[1],
}
