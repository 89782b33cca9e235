"""The few operations that are written once for Python, and once for the compiler.

Both forms add the same numbers in the same order, so they give the same bits. engine/_intrinsics.py
has the second form of each.
"""

from typing import Any, TypeAlias

import numpy as np

from robustfilt._util import Array
from robustfilt.model.nonlinear._machine_code import ONE
from ._arrays import Code

Size: TypeAlias = tuple[int, ...]
"""As long as the state, or empty. A tuple's length is a compile-time constant, so loops unroll."""

_index: Any = int  # unsigned once compiled, which skips the test for counting from the end


def _evaluate(code: Code, x: Array, u: Array, values: Array, jacobian: Array) -> None:
    """Call a traced function. It reads and writes the leading entries of these arrays."""
    ONE(code.address)(*(array.ctypes.data for array in (x, u, code.constants, values, jacobian)))


def _multiply(
    scale: float, left: Array, right: Array, factor: float, base: Array, out: Array, size: Size
) -> None:
    """out = scale · left @ right + factor · base, for square matrices. `out` is none of those."""
    out[...] = scale * np.add.accumulate(left.T[:, :, None] * right[:, None])[-1] + factor * base


def _add_transpose(factor: float, matrix: Array, out: Array, size: Size) -> None:
    """out = factor · matrix + matrixᵀ, for two different arrays."""
    out[...] = factor * matrix + matrix.T


def _apply(matrix: Array, vector: Array, out: Array, size: Size) -> None:
    """out = matrix @ vector, for a square matrix."""
    out[...] = np.add.accumulate(matrix * vector, axis=1)[:, -1]
