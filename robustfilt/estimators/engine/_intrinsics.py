"""The compiled forms of kernels/_primitives.py, in LLVM's own instructions. This imports Numba."""

from functools import reduce
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

_DOUBLE, _INT = ir.DoubleType(), ir.IntType(32)


def _data(context: Any, builder: Any, kinds: Any, arrays: Any) -> list[Any]:
    """The address of each array's first entry."""
    pairs = zip(kinds, arrays, strict=True)
    return [context.make_array(kind)(context, builder, array).data for kind, array in pairs]


@intrinsic  # type: ignore[untyped-decorator]
def _call(_: Any, address: Any, x: Any, u: Any, constants: Any, values: Any, jacobian: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointers = _data(context, builder, signature.args[1:], arguments[1:])
        kind = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), pointers)

    return numba.void(address, x, u, constants, values, jacobian), generate


def _evaluate(code: Any, x: Any, u: Any, values: Any, jacobian: Any) -> None:
    _call(code.address, x, u, code.constants, values, jacobian)


class _Rows:
    """Square matrices of n columns, with each row as one vector.

    Numba's own loops stay scalar, since it cannot tell that the arrays do not overlap.
    """

    def __init__(self, builder: Any, n: int) -> None:
        self._builder, self._n = builder, n
        self._row = ir.VectorType(_DOUBLE, n)

    def _address(self, matrix: Any, i: int) -> Any:
        first = self._builder.gep(matrix, [_INT(i * self._n)])
        return self._builder.bitcast(first, self._row.as_pointer())

    def load(self, matrix: Any) -> list[Any]:
        return [self._builder.load(self._address(matrix, i), align=8) for i in range(self._n)]

    def store(self, matrix: Any, rows: list[Any]) -> None:
        for i, row in enumerate(rows):
            self._builder.store(row, self._address(matrix, i), align=8)

    def of(self, entries: list[Any]) -> Any:
        row = self._row(None)
        for i, entry in enumerate(entries):
            row = self._builder.insert_element(row, entry, _INT(i))
        return row

    def times(self, number: Any, row: Any) -> Any:
        return self._builder.fmul(self.of([number] * self._n), row)

    def combination(self, weights: Any, first: int, rows: list[Any]) -> Any:
        """The sum of the rows, each times one of the numbers from weights[first] on."""
        builder = self._builder
        numbers = (builder.load(builder.gep(weights, [_INT(first + i)])) for i in range(self._n))
        return reduce(builder.fadd, [self.times(*pair) for pair in zip(numbers, rows, strict=True)])

    def transposed(self, rows: list[Any]) -> list[Any]:
        pick = self._builder.extract_element
        return [self.of([pick(row, _INT(i)) for row in rows]) for i in range(self._n)]


@intrinsic  # type: ignore[untyped-decorator]
def _multiply_rows(
    _: Any, scale: Any, factor: Any, left: Any, right: Any, base: Any, out: Any, size: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        if n := len(size):
            A, B, C, D = _data(context, builder, signature.args[2:6], arguments[2:6])
            rows = _Rows(builder, n)
            of_B = rows.load(B)
            products = [
                rows.times(arguments[0], rows.combination(A, a * n, of_B)) for a in range(n)
            ]
            added = [rows.times(arguments[1], row) for row in rows.load(C)]
            rows.store(D, list(map(builder.fadd, products, added)))

    return numba.void(numba.float64, numba.float64, left, right, base, out, size), generate


@intrinsic  # type: ignore[untyped-decorator]
def _add_transposed_rows(_: Any, factor: Any, matrix: Any, out: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        if n := len(size):
            A, B = _data(context, builder, signature.args[1:3], arguments[1:3])
            rows = _Rows(builder, n)
            of_A = rows.load(A)
            scaled = [rows.times(arguments[0], row) for row in of_A]
            rows.store(B, list(map(builder.fadd, scaled, rows.transposed(of_A))))

    return numba.void(numba.float64, matrix, out, size), generate


@intrinsic  # type: ignore[untyped-decorator]
def _apply_rows(_: Any, matrix: Any, vector: Any, out: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        if n := len(size):
            A, v, result = _data(context, builder, signature.args[:3], arguments[:3])
            rows = _Rows(builder, n)
            rows.store(result, [rows.combination(v, 0, rows.transposed(rows.load(A)))])

    return numba.void(matrix, vector, out, size), generate


def _multiply(
    scale: Any, left: Any, right: Any, factor: Any, base: Any, out: Any, size: Any
) -> None:
    if len(size):
        _multiply_rows(scale, factor, left, right, base, out, size)
        return
    n = len(left)
    for a in range(n):
        for c in range(n):
            out[a, c] = left[a, 0] * right[0, c]
        for b in range(1, n):
            for c in range(n):
                out[a, c] += left[a, b] * right[b, c]
        for c in range(n):
            out[a, c] = scale * out[a, c] + factor * base[a, c]


def _add_transpose(factor: Any, matrix: Any, out: Any, size: Any) -> None:
    if len(size):
        _add_transposed_rows(factor, matrix, out, size)
        return
    for a in range(len(matrix)):
        for b in range(len(matrix)):
            out[a, b] = factor * matrix[a, b] + matrix[b, a]


def _apply(matrix: Any, vector: Any, out: Any, size: Any) -> None:
    if len(size):
        _apply_rows(matrix, vector, out, size)
        return
    n = len(matrix)
    for a in range(n):
        total = matrix[a, 0] * vector[0]
        for b in range(1, n):
            total += matrix[a, b] * vector[b]
        out[a] = total


COMPILED_FORMS: dict[str, Any] = {
    one.__name__: one for one in (_evaluate, _multiply, _add_transpose, _apply)
}
