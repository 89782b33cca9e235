"""Write down the arithmetic that is done on stand-ins for numbers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from robustfilt._util import Array
from robustfilt.errors import TooLargeError
from ._program import OPERATIONS, Instruction, Program, pruned

MAX_OPERATIONS = 100_000


class Untraceable(TypeError):
    """A line does what a program cannot. The message is its remedy."""


class Node:
    """The result of one instruction on a tape. `Symbol` gives it the manners of a number."""

    __slots__ = ("place", "tape")

    def __init__(self, tape: Tape, place: int) -> None:
        self.tape, self.place = tape, place


class Tape:
    """The instructions so far. One that is repeated is written once.

    Parameters
    ----------
    kind : type
        The class of the nodes that it hands out.
    keeps_numbers : bool
        Whether numbers become a part of the program. Otherwise they are its constants.
    """

    def __init__(self, kind: type[Node] = Node, *, keeps_numbers: bool = False) -> None:
        self._kind, self._keeps_numbers = kind, keeps_numbers
        self._places: dict[Instruction, int] = {}
        self._starts: dict[tuple[float, ...], int] = {}
        self.constants: list[float] = []

    def write(self, *instruction: Any) -> Any:
        if len(self._places) >= MAX_OPERATIONS:
            raise TooLargeError(
                f"the plant's functions, with their derivatives, take over {MAX_OPERATIONS:,} "
                "operations, which is the limit. Use np.interp for a table, and leave any loop "
                "over small steps of time to continuous=True."
            )
        return self._kind(self, self._places.setdefault(instruction, len(self._places)))

    def store(self, *values: float) -> int:
        """Where these numbers start among the constants."""
        start = self._starts.setdefault(values, len(self.constants))
        if start == len(self.constants):
            self.constants += values
        return start

    def place_of(self, value: Any) -> int:
        if not isinstance(value, Node):
            is_fixed = self._keeps_numbers or value in (0, 1)
            leaf = ("number", float(value)) if is_fixed else ("constant", self.store(float(value)))
            value = self.write(*leaf)
        if value.tape is not self:
            raise Untraceable("It keeps a value from an earlier call. Make that value a state.")
        return int(value.place)

    def program(self, outputs: Sequence[Any]) -> Program:
        places = [self.place_of(value) for value in outputs]
        return pruned(list(self._places), places)


def _is(value: Any, number: float) -> bool:
    return not isinstance(value, Node) and bool(value == number)


def _shortcut(name: str, a: Any, b: Any = None, c: Any = None) -> Any:
    """The result, if it needs no instruction. This keeps the zeros of a matrix out of a program."""
    if name == "where" and not isinstance(a, Node):
        return b if a else c
    if name == "mul" and (_is(a, 0) or _is(b, 0)):
        return 0.0
    if (name in ("add", "sub") and _is(b, 0)) or (name in ("mul", "div") and _is(b, 1)):
        return a
    if (name == "add" and _is(a, 0)) or (name == "mul" and _is(a, 1)):
        return b
    if name == "sub" and isinstance(a, Node) and isinstance(b, Node) and a.place == b.place:
        return 0.0
    return None


def apply(name: str, *operands: Any) -> Any:
    """One of `OPERATIONS`: computed if every operand is a number, and otherwise written down."""
    tape = next((one.tape for one in operands if isinstance(one, Node)), None)
    if tape is None:
        with np.errstate(all="ignore"):
            return float(OPERATIONS[name](*map(float, operands)))
    if (known := _shortcut(name, *operands)) is not None:
        return known
    return tape.write(name, *map(tape.place_of, operands))


def table_at(argument: Any, points: Array, values: Array) -> Any:
    """``np.interp`` for one number or node."""
    if not isinstance(argument, Node):
        return float(np.interp(argument, points, values))
    start = argument.tape.store(*points.tolist(), *values.tolist())
    return argument.tape.write("interp", argument.place, start, len(points))
