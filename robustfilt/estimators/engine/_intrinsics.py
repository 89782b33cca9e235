"""The compiled forms of kernels/_primitives.py, in LLVM's own instructions. This imports Numba."""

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


@intrinsic  # type: ignore[untyped-decorator]
def _multiply_rows(_: Any, left: Any, right: Any, out: Any, size: Any) -> Any:
    """Each row is one vector. Numba's own loops stay scalar, since the arrays may overlap."""
    n = len(size)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        if not n:
            return
        A, B, C = _data(context, builder, signature.args[:3], arguments[:3])
        row = ir.VectorType(_DOUBLE, n)

        def row_at(matrix: Any, i: int) -> Any:
            return builder.bitcast(builder.gep(matrix, [_INT(i * n)]), row.as_pointer())

        def spread(i: int) -> Any:
            one = builder.insert_element(
                row(None), builder.load(builder.gep(A, [_INT(i)])), _INT(0)
            )
            return builder.shuffle_vector(one, one, ir.VectorType(_INT, n)(None))

        rows = [builder.load(row_at(B, b), align=8) for b in range(n)]
        for a in range(n):
            total = builder.fmul(spread(a * n), rows[0])
            for b in range(1, n):
                total = builder.fadd(total, builder.fmul(spread(a * n + b), rows[b]))
            builder.store(total, row_at(C, a), align=8)

    return numba.void(left, right, out, size), generate


def _multiply(left: Any, right: Any, out: Any, size: Any) -> None:
    if len(size):
        _multiply_rows(left, right, out, size)
        return
    n = len(left)
    for a in range(n):
        for c in range(n):
            out[a, c] = left[a, 0] * right[0, c]
        for b in range(1, n):
            for c in range(n):
                out[a, c] += left[a, b] * right[b, c]


def _apply(matrix: Any, vector: Any, out: Any, size: Any) -> None:
    n = len(size) or len(matrix)
    for a in range(n):
        total = matrix[a, 0] * vector[0]
        for b in range(1, n):
            total += matrix[a, b] * vector[b]
        out[a] = total


COMPILED_FORMS: dict[str, Any] = {"_evaluate": _evaluate, "_multiply": _multiply, "_apply": _apply}
