"""A function of (x, u) as a straight line of scalar operations.

Each instruction is a tuple, and its result is known by its place in the list:

===========================  ==================================================================
``("x", i)``, ``("u", i)``   an entry of the state, or of the input
``("constant", i)``          an entry of the array of constants, which comes beside the program
``("number", value)``        a number that is a part of the program, such as 0 or 1
``("interp", a, start, n)``  a table at the result a. The constants from `start` on are its n
                             points and then its n values
``("slope", a, start, n)``   that table's slope
``(name, a, ...)``           one of `OPERATIONS`, on earlier results
===========================  ==================================================================

Plants that differ only in their constants have equal programs, and so share their derivatives and
their machine code. Saved files hold these instructions, so their names are a part of that format.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import erf

Instruction: TypeAlias = tuple[Any, ...]
LEAVES = ("x", "u", "constant", "number")
TABLES = ("interp", "slope")

LIBRARY: Mapping[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")},
    **{name: getattr(np, name) for name in ("sqrt", "exp", "expm1", "log", "log1p", "pow")},
    **{name: getattr(np, name) for name in ("fabs", "floor", "ceil", "atan2", "copysign")},
    "erf": erf,
}
"""The operations that are functions of C's math.h, under the same names."""
OPERATIONS: Mapping[str, Callable[..., Any]] = {
    **LIBRARY,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "where": np.where,
}
"""What each does to numbers. A comparison gives 0 or 1."""


class Program(NamedTuple):
    instructions: tuple[Instruction, ...]
    outputs: tuple[int, ...]


def operands_of(instruction: Instruction) -> tuple[int, ...]:
    """The earlier results that it reads."""
    if instruction[0] in LEAVES:
        return ()
    return instruction[1:2] if instruction[0] in TABLES else instruction[1:]


def pruned(instructions: Sequence[Instruction], outputs: Sequence[int]) -> Program:
    """The program of those instructions that the outputs need."""
    needed = set(outputs)
    for place in reversed(range(len(instructions))):
        if place in needed:
            needed.update(operands_of(instructions[place]))
    new_place = {old: new for new, old in enumerate(sorted(needed))}
    kept = []
    for old in new_place:
        name, *rest = instructions[old]
        operands = [new_place[a] for a in operands_of(instructions[old])]
        kept.append((name, *operands, *rest[len(operands) :]))
    return Program(tuple(kept), tuple(new_place[place] for place in outputs))


def interpret(program: Program, execute: Callable[..., Any]) -> list[Any]:
    """The outputs, where ``execute(name, *arguments)`` gives the result of each instruction.

    Among its arguments, the places of earlier results are replaced by those results.
    """
    results: list[Any] = []
    for instruction in program.instructions:
        operands = [results[a] for a in operands_of(instruction)]
        results.append(execute(instruction[0], *operands, *instruction[1 + len(operands) :]))
    return [results[place] for place in program.outputs]


def depends_on_state(program: Program) -> list[bool]:
    """For each instruction, whether x can change its result."""
    found: list[bool] = []
    for instruction in program.instructions:
        found.append(instruction[0] == "x" or any(found[a] for a in operands_of(instruction)))
    return found
