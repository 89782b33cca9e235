"""NumPy's functions of scalars, in terms of a program's few operations.

Each takes numbers and the nodes of a tape alike.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ._program import LIBRARY
from ._tape import Node, apply

add, sub, mul, div, where = (partial(apply, name) for name in ("add", "sub", "mul", "div", "where"))
less, at_most, equal, unequal = (partial(apply, name) for name in ("lt", "le", "eq", "ne"))
_LARGEST_UNROLLED_POWER = 8


def _chosen(b_wins: Any, a_wins: Any, a: Any, b: Any) -> Any:
    """Where neither wins, one is NaN, and so is their sum."""
    return where(b_wins, b, where(a_wins, a, add(a, b)) if isinstance(b, Node) else a)


def maximum(a: Any, b: Any) -> Any:
    """At a tie it has the slope of the node, so a filter can leave a limit that it starts on."""
    a, b = (a, b) if isinstance(a, Node) else (b, a)
    return _chosen(less(a, b), at_most(b, a), a, b)


def minimum(a: Any, b: Any) -> Any:
    a, b = (a, b) if isinstance(a, Node) else (b, a)
    return _chosen(less(b, a), at_most(a, b), a, b)


def _is_nan(a: Any) -> Any:
    """CasADi would take a != a for 0."""
    return equal(at_most(apply("fabs", a), math.inf), 0)


def _ignoring_nan(extreme: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    return where(_is_nan(a), b, where(_is_nan(b), a, extreme(a, b)))


def sign(a: Any) -> Any:
    return sub(less(0, a), less(a, 0))


def power(a: Any, b: Any) -> Any:
    if isinstance(b, Node):
        return apply("pow", a, b)
    if b == 0.5:
        return apply("sqrt", a)
    if not float(b).is_integer() or abs(b) > _LARGEST_UNROLLED_POWER:
        return apply("pow", a, b)
    product: Any = 1.0
    for _ in range(abs(int(b))):
        product = mul(product, a)
    return product if b >= 0 else div(1, product)


def _floor_divide(a: Any, b: Any) -> Any:
    return apply("floor", div(a, b))


def _truncate(a: Any) -> Any:
    return where(less(a, 0), apply("ceil", a), apply("floor", a))


def _log_add_exp(a: Any, b: Any) -> Any:
    high, low = where(less(a, b), b, a), where(less(a, b), a, b)
    return add(high, apply("log1p", apply("exp", sub(low, high))))


def _logistic(a: Any) -> Any:
    small = apply("exp", where(less(a, 0), a, apply("neg", a)))
    return div(where(less(a, 0), small, 1), add(1, small))


def _round_half_to_even(a: Any) -> Any:
    up = apply("floor", add(a, 0.5))
    return where(equal(sub(up, a), 0.5), mul(2, _floor_divide(up, 2)), up)


ELEMENTWISE: Mapping[str, Callable[..., Any]] = {
    **{function.__name__: partial(apply, name) for name, function in LIBRARY.items()},
    "add": add,
    "subtract": sub,
    "multiply": mul,
    "divide": div,
    "negative": partial(apply, "neg"),
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "reciprocal": lambda a: div(1, a),
    "power": power,
    "float_power": power,
    "square": lambda a: mul(a, a),
    "cbrt": lambda a: apply("copysign", apply("pow", apply("fabs", a), 1 / 3), a),
    "hypot": lambda a, b: apply("sqrt", add(mul(a, a), mul(b, b))),
    "exp2": lambda a: apply("exp", mul(a, math.log(2))),
    "log2": lambda a: div(apply("log", a), math.log(2)),
    "log10": lambda a: div(apply("log", a), math.log(10)),
    "logaddexp": _log_add_exp,
    "expit": _logistic,
    "erfc": lambda a: sub(1, apply("erf", a)),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: mul(a, math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: mul(a, 180 / math.pi)),
    "absolute": partial(apply, "fabs"),
    "sign": sign,
    "heaviside": lambda a, at_zero: where(equal(a, 0), at_zero, less(0, a)),
    "maximum": maximum,
    "minimum": minimum,
    "fmax": partial(_ignoring_nan, maximum),
    "fmin": partial(_ignoring_nan, minimum),
    "clip": lambda a, low, high: minimum(maximum(a, low), high),
    "trunc": _truncate,
    "rint": _round_half_to_even,
    "floor_divide": _floor_divide,
    "remainder": lambda a, b: sub(a, mul(_floor_divide(a, b), b)),
    "fmod": lambda a, b: sub(a, mul(_truncate(div(a, b)), b)),
    "less": less,
    "less_equal": at_most,
    "greater": lambda a, b: less(b, a),
    "greater_equal": lambda a, b: at_most(b, a),
    "equal": equal,
    "not_equal": unequal,
    "isnan": _is_nan,
    **dict.fromkeys(("logical_not", "invert"), lambda a: equal(a, 0)),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: where(a, unequal(b, 0), 0)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: where(a, 1, unequal(b, 0))),
    **dict.fromkeys(("logical_xor", "bitwise_xor"), lambda a, b: unequal(equal(a, 0), equal(b, 0))),
}
"""By the name of NumPy's ufunc."""
