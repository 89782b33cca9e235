"""A traced function as a C function, with one line for each operation."""

import math
from typing import Any

import numpy as np

from robustfilt._util import Array
from robustfilt.errors import ModelError
from robustfilt.model.nonlinear._program import Instruction, Program, interpret, pruned
from ._c_text import LARGEST

_FORMS = {
    "add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "div": "{} / {}", "neg": "-{}",
    "lt": "{} < {} ? 1 : 0", "le": "{} <= {} ? 1 : 0", "eq": "{} == {} ? 1 : 0",
    "ne": "{} != {} ? 1 : 0", "where": "{} != 0 ? {} : {}",
}  # fmt: skip
_FLOAT = np.finfo(np.float32)


def require_in_float(values: Any, name: str) -> None:
    sizes = np.abs(np.ravel(values))
    if len(lost := sizes[(sizes > _FLOAT.max) | ((sizes > 0) & (sizes < _FLOAT.tiny))]):
        raise ModelError(
            f"the plant of {name} has the constant {lost[0]:g}, which float cannot hold. Change "
            "the units, or use double."
        )


class FunctionWriter:
    """Writes the functions of one header. `tables` gathers the arrays that they read."""

    def __init__(self, name: str, real: str) -> None:
        self._name, self._real, self._suffix = name, real, "f" if real == "float" else ""
        self.tables: dict[str, Array] = {}

    def literal(self, value: float) -> str:
        """An infinite limit, as in np.clip, becomes a large one, which -ffast-math keeps."""
        value = math.copysign(LARGEST[self._real], value) if math.isinf(value) else float(value)
        if self._real == "float":
            require_in_float(value, self._name)
        text = f"{np.float32(value)!s}f" if self._real == "float" else repr(value)
        return f"({text})" if text.startswith("-") else text

    def _table(self, values: Array) -> str:
        if self._real == "float":
            require_in_float(values, self._name)
        same = (key for key, known in self.tables.items() if np.array_equal(known, values))
        self.tables[key := next(same, f"table{len(self.tables)}")] = values
        return f"{self._name}_{key}"

    def function(self, title: str, program: Program, constants: Array, rows: int) -> str:
        """The program's first `rows` outputs go to `value`, and the others to `slope`."""
        lines: list[str] = []

        def execute(name: str, *arguments: Any) -> str:
            if name in ("x", "u"):
                return f"{name}[{arguments[0]}]"
            if name in ("number", "constant"):
                return self.literal(arguments[0] if name == "number" else constants[arguments[0]])
            if name in ("interp", "slope"):
                a, start, n = arguments
                table = self._table(constants[start : start + 2 * n])
                text = f"{self._name}_table({a}, {table}, {n}, {name == 'slope':d})"
            elif name in _FORMS:
                text = _FORMS[name].format(*arguments)
            else:
                text = f"{name}{self._suffix}({', '.join(arguments)})"
            lines.append(f"const {self._real} t{len(lines)} = {text};")
            return f"t{len(lines) - 1}"

        outputs, real = interpret(program, execute), self._real
        lines.append("(void)x, (void)u;")
        for i, slopes in enumerate(np.reshape(outputs[rows:], (rows, -1))):
            lines.append(f"value[{i}] = {outputs[i]};")
            lines += [f"slope[{i}][{a}] = {entry};" for a, entry in enumerate(slopes)]
        body = "".join(f"    {line}\n" for line in lines)
        return (
            f"static inline void {self._name}_{title}(const {real} *x, const {real} *u,\n"
            f"    {real} *value, {real} (*slope)[{self._name}_STATES])\n{{\n{body}}}\n"
        )


def as_increments(program: Program, rows: int) -> tuple[Program, list[bool]]:
    """The program with x[i] taken out of output i wherever that is a sum with it, and where it is.

    In float, ``x[i] + small`` would round most of the small term away.
    """
    instructions: list[Instruction] = [*program.instructions, ("number", 0.0)]
    zero = len(instructions) - 1

    def without_state(place: int, i: int, depth: int = 0) -> int | None:
        name, *operands = instructions[place]
        if instructions[place] == ("x", i):
            return zero
        for side in {"add": (0, 1), "sub": (0,)}.get(name, ()) if depth < 12 else ():
            if (rest := without_state(operands[side], i, depth + 1)) is not None:
                operands[side] = rest
                instructions.append((name, *operands))
                return len(instructions) - 1
        return None

    rests = [without_state(place, i) for i, place in enumerate(program.outputs[:rows])]
    values = [old if new is None else new for old, new in zip(program.outputs, rests, strict=False)]
    outputs = [*values, *program.outputs[rows:]]
    return pruned(instructions, outputs), [rest is not None for rest in rests]
