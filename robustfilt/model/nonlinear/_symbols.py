"""The stand-ins on which a user's function is called. They behave as NumPy's numbers and arrays.

Whatever would need an actual number raises, so a trace never holds a silent NaN.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ._array_functions import ARRAY_FUNCTIONS
from ._elementwise import ELEMENTWISE
from ._tape import Node, Untraceable

NEEDS_A_NUMBER = (
    "Use NumPy's functions, such as np.sin in place of math.sin, and leave out float() and int(). "
    "Collect results in a list, or in an array that was made with dtype=x.dtype. "
    "Write a table or a spline with np.interp."
)
NEEDS_A_BRANCH = (
    "Write np.where(condition, a, b) in place of if, np.maximum, np.minimum or np.clip in place of "
    "max and min, and & or | in place of and or or. Build any array that they act on with "
    "np.stack([...]), not np.array([...])."
)


def _plain(value: Any) -> Any:
    """A value as an array of objects, on which NumPy does not call back."""
    return np.array(value, dtype=object) if isinstance(value, Node | Symbols) else value


def _wrapped(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_wrapped, value))
    if not isinstance(value, np.ndarray) or value.dtype != object:
        return value
    return value.view(Symbols) if value.ndim else value[()]


def _ufunc(_: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    """``__array_ufunc__``, of a symbol and of an array of them."""
    out, _ = options.pop("out", None), options.pop("dtype", None)
    if options.pop("where", True) is not True:
        raise Untraceable("Write np.where(condition, a, b) in place of the argument where=.")
    if ufunc is np.matmul or (ufunc in (np.add, np.multiply) and method != "__call__"):
        found = getattr(ufunc, method)(*map(_plain, inputs), **options)
    elif (function := ELEMENTWISE.get(ufunc.__name__)) is None:
        raise Untraceable(f"Write {ufunc.__name__} with simpler functions, or with np.interp.")
    elif method == "__call__" and all(isinstance(one, Node | float | int) for one in inputs):
        found = function(*inputs)
    else:
        on_objects = np.frompyfunc(function, ufunc.nin, 1, identity=None)
        found = getattr(on_objects, method)(*map(_plain, inputs), **options)
    if out is None:
        return _wrapped(found)
    if out[0].dtype != object:
        raise Untraceable(
            "Write a = a + b in place of a += b, since that array holds only numbers."
        )
    out[0][...] = found
    return out[0]


def _as_arrays(value: Any) -> Any:
    """The arguments of a NumPy function, with each symbol as an array of no dimensions."""
    if type(value) in (list, tuple):
        return type(value)(map(_as_arrays, value))
    return _plain(value).view(Symbols) if isinstance(value, Node) else value


def _converted(value: Any, dtype: Any) -> Any:
    kind = np.dtype(dtype).kind
    return np.trunc(value) if kind in "iu" else value != 0 if kind == "b" else value


class Symbols(np.ndarray[Any, Any]):
    """An array of symbols and numbers."""

    __array_ufunc__ = _ufunc

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if func in ARRAY_FUNCTIONS:
            return _wrapped(ARRAY_FUNCTIONS[func](*args, **kwargs))
        arrays = tuple(kind for kind in types if issubclass(kind, np.ndarray))
        found = super().__array_function__(func, arrays, args, kwargs)
        # NumPy's own functions call others, and need an array from those even if it has no axes.
        return found if isinstance(found, Symbols) else _wrapped(found)

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        return _converted(self.copy(), dtype)


class Symbol(Node, NDArrayOperatorsMixin):
    """One entry of x or u, or anything that is computed from them."""

    __slots__ = ()
    __array_ufunc__ = _ufunc
    shape, ndim, size = (), 0, 1

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if func in ARRAY_FUNCTIONS:
            return _wrapped(ARRAY_FUNCTIONS[func](*args, **kwargs))
        return _wrapped(
            _as_arrays(self).__array_function__(func, [Symbols], _as_arrays(args), kwargs)
        )

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """On a plain array of objects, ``np.sin`` calls each entry's ``sin``."""
        if name not in ELEMENTWISE:
            raise AttributeError(f"a number has no attribute {name!r} here")
        return lambda *others: ELEMENTWISE[name](self, *others)

    def item(self) -> Symbol:
        return self

    copy = item
    T = real = property(item)

    def astype(self, dtype: Any) -> Any:
        return _converted(self, dtype)

    def __bool__(self) -> NoReturn:
        raise Untraceable(NEEDS_A_BRANCH)

    def __float__(self) -> NoReturn:
        raise Untraceable(NEEDS_A_NUMBER)

    __int__ = __complex__ = __float__

    def __format__(self, specification: str) -> str:
        return repr(self)

    def __repr__(self) -> str:
        return "<a traced value>"


# Like a float, a symbol never changes: a += b makes a new one.
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"):
    setattr(Symbol, f"__i{_name}__", getattr(Symbol, f"__{_name}__"))
