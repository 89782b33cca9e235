"""Sums, products and traced functions of jets. No result may be one of the arguments."""

from typing import NamedTuple

from robustfilt._util import Array
from robustfilt.estimators.kernels._arrays import Code
from robustfilt.estimators.kernels._primitives import (
    Size,
    _add_transpose,
    _evaluate,
    _index,
    _multiply,
)


class JetCode(NamedTuple):
    """A traced function, and its derivative along (x, constants)."""

    plain: Code
    address: int
    """That of the derivative, whose x and constants each end with their direction."""
    constants: Array
    """A row for each direction."""
    pair: Array
    """Scratch space for x and its direction."""


def _jet_evaluate(
    code: JetCode, x: Array, first: int, u: Array, values: Array, slopes: Array
) -> None:
    """At the entries of x from `first` on."""
    n = len(code.pair) // 2
    for a in range(n):
        code.pair[a] = x[0, first + a]
    _evaluate(code.plain, code.pair, u, values[0], slopes[0])
    for d in range(1, len(x)):
        for a in range(n):
            code.pair[n + a] = x[d, first + a]
        _evaluate(Code(code.address, code.constants[d - 1]), code.pair, u, values[d], slopes[d])


def _jet_multiply(
    scale: float, left: Array, right: Array, factor: float, base: Array, out: Array, size: Size
) -> None:
    """out = scale · left @ right + factor · base. Until the end, out[0] is scratch space."""
    for d in range(1, len(out)):
        _multiply(scale, left[d], right[0], factor, base[d], out[0], size)
        _multiply(scale, left[0], right[d], 1.0, out[0], out[d], size)
    _multiply(scale, left[0], right[0], factor, base[0], out[0], size)


def _jet_add_product(scale: float, matrix: Array, vector: Array, total: Array, size: Size) -> None:
    """total += scale · matrix @ vector."""
    n = len(size) or total.shape[1]
    for d in range(_index(len(total))):
        for a in range(_index(n)):
            dot = 0.0
            for b in range(_index(n)):
                dot += matrix[0, a, b] * vector[d, b] + matrix[d, a, b] * vector[0, b]
            total[d, a] += scale * dot if d else scale * dot / 2


def _jet_carry(Phi: Array, Q: Array, factor: float, added: Array, spare: Array, size: Size) -> None:
    """Q = Φ Q Φᵀ + factor · added, where `added` may be Q. It takes two `spare` jets."""
    product, turned = spare[0], spare[1]
    _jet_multiply(1.0, Phi, Q, 0.0, Phi, product, size)
    for d in range(len(Q)):
        _add_transpose(0.0, product[d], turned[d], size)
    _jet_multiply(0.5, Phi, turned, factor / 2, added, product, size)
    for d in range(len(Q)):
        _add_transpose(1.0, product[d], Q[d], size)


def _combine(scale: float, one: Array, factor: float, other: Array, out: Array) -> None:
    """out = scale · one + factor · other, where `out` may be either."""
    ones, others, outs = one.flat, other.flat, out.flat
    for i in range(_index(out.size)):
        outs[i] = scale * ones[i] + factor * others[i]
