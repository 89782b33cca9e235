"""Turn a user's function of (x, u) into a program, and hold that program against the function."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from robustfilt._util import Array, check
from robustfilt.errors import ModelError, RobustFiltError
from ._derivatives import with_jacobian
from ._machine_code import MachineCode, machine_code
from ._program import Program, depends_on_state, interpret, pruned
from ._remedies import failure, require_two_arguments
from ._symbols import Symbol, Symbols
from ._tape import Node, Tape, apply, table_at

Function = Callable[[Any, Any], Any]
_PROBE_SIZES = (0.5, 1.0, 3.0, 30.0, 1000.0)


def flat_entries(result: Any) -> Iterator[Any]:
    """The entries of a number, or of lists and arrays at any depth."""
    if isinstance(result, np.ndarray) or hasattr(result, "iloc"):
        result = np.asarray(result).ravel().tolist()
    if not isinstance(result, list | tuple):
        yield result
        return
    for entry in result:
        yield from flat_entries(entry)


def _trace(name: str, function: Function, states: int, inputs: int) -> tuple[Program, Array]:
    require_two_arguments(name, function)
    tape = Tape(Symbol)
    x, u = (
        np.array([tape.write(signal, i) for i in range(size)], dtype=object).view(Symbols)
        for signal, size in (("x", states), ("u", inputs))
    )
    try:
        with np.errstate(all="ignore"):
            outputs = list(flat_entries(function(x, u)))
        strange = [one for one in outputs if not isinstance(one, Node | float | int | np.number)]
        if strange or not outputs:
            gives = f"a {type(strange[0]).__name__}" if strange else "nothing"
            raise ModelError(f"it must return a list of numbers, but it gives {gives}.")
        program = tape.program(outputs)
    except RobustFiltError as error:
        raise type(error)(f"in {name}, {error}") from None
    except Exception as error:
        raise failure(name, error, states, inputs) from error
    if np.isnan(tape.constants).any():
        raise ModelError(f"{name} computes with a constant that is NaN. Check its parameters.")
    return program, np.array([*tape.constants, 0.0])  # never empty, so that it has an address


@lru_cache(maxsize=64)
def _probes(size: int) -> Array:
    """Points of several sizes, and then the same with every entry positive."""
    spread = np.random.default_rng(0).uniform(-1, 1, (len(_PROBE_SIZES), size))
    points = spread * np.array(_PROBE_SIZES)[:, None]
    return check.frozen(np.vstack([points, np.abs(points[::2, ::-1])]))


@dataclass(frozen=True, eq=False)
class Traced:
    """A user's function with its program."""

    name: str
    function: Function
    program: Program
    constants: Array
    states: int
    inputs: int

    @classmethod
    def of(cls, name: str, function: Function, states: int, inputs: int) -> Traced:
        traced = cls(name, function, *_trace(name, function, states, inputs), states, inputs)
        traced.require_faithful(*traced.probes, must_run=True)
        return traced

    @property
    def rows(self) -> int:
        return len(self.program.outputs)

    @property
    def probes(self) -> tuple[Array, Array]:
        """Rows of x and of u, at which to compare the program with the function."""
        points = _probes(self.states + self.inputs)
        return points[:, : self.states], points[:, self.states :]

    @cached_property
    def is_state(self) -> bool:
        """Whether the function gives x itself."""
        outputs = [self.program.instructions[place] for place in self.program.outputs]
        return outputs == [("x", i) for i in range(self.states)]

    @cached_property
    def table_arguments(self) -> list[tuple[Traced, Array]]:
        """For each table that x moves in, its argument as a function, and its points."""
        instructions, moves = self.program.instructions, depends_on_state(self.program)
        tables = [one[1:] for one in instructions if one[0] == "interp" and moves[one[1]]]
        return [
            (replace(self, program=pruned(instructions, [a])), self.constants[start : start + n])
            for a, start, n in tables
        ]

    @cached_property
    def differentiated(self) -> Program:
        """The values, and then their Jacobian by x."""
        return with_jacobian(self.program, "x", self.states)

    @cached_property
    def code(self) -> MachineCode:
        return machine_code(self.differentiated, self.rows, self.states, self.inputs)

    def at(self, x: Array, u: Array, by: str = "x") -> tuple[Array, Array]:
        """The values and their Jacobian by "x" or "u", at points that may have leading axes."""
        code, size, shape = self.code, self.states, np.shape(x)[:-1]
        if by == "u":
            program, size = with_jacobian(self.program, by, self.inputs), self.inputs
            code = machine_code(program, self.rows, self.states, self.inputs)
        assert np.shape(x)[-1] == self.states
        u = np.broadcast_to(u, (*shape, self.inputs))
        values, jacobian = np.empty((*shape, self.rows)), np.empty((*shape, self.rows, size))
        arrays = [
            *(np.ascontiguousarray(v, float) for v in (x, u)),
            self.constants,
            values,
            jacobian,
        ]
        if values.size:
            code.many(values.size // self.rows, *(array.ctypes.data for array in arrays))
        return values, jacobian

    def along(self, x: Array, u: Array, first: int = 0) -> tuple[Array, Array]:
        """`at`, for signals (runs, steps, size) from step `first` on. The values must be finite."""
        values, jacobian = self.at(x, u)
        if len(bad := np.argwhere(~np.isfinite(values))):
            r, k, _ = bad[0]
            raise ModelError(
                f"{self.name} is not finite at step {first + k}, where "
                f"{describe(x[r, k], u[r % len(u), k])}. Check x0 and u, which are zero by "
                "default, and hold an argument in its range with np.maximum or np.clip."
            )
        return values, jacobian

    def require_faithful(self, x: Array, u: Array, *, must_run: bool = False) -> None:
        """Raise unless the program gives what the function does, at each row of x and u."""
        ours = self.at(x, u)[0]
        theirs, errors = np.full(ours.shape, np.nan), []
        with np.errstate(all="ignore"):
            for k in range(len(x)):
                try:
                    found = list(flat_entries(self.function(np.array(x[k]), np.array(u[k]))))
                    theirs[k] = found if len(found) == self.rows else np.inf
                except Exception as error:  # the point may be outside its domain
                    errors.append(error)
                    theirs[k] = ours[k]
            gaps = np.where(np.isfinite(ours) | np.isfinite(theirs), np.abs(ours - theirs), 0)
            suspects = np.argwhere(~(gaps <= 1e-9 * np.abs(ours)) & (gaps != 0))
        if must_run and len(errors) == len(x):
            raise failure(self.name, errors[0], self.states, self.inputs) from errors[0]
        for k, row in suspects:
            if not gaps[k, row] <= self._round_off(x[k], u[k])[row]:
                raise ModelError(
                    f"{self.name} gives {theirs[k, row]:.9g} in row {row} at {describe(x[k], u[k])}"
                    f", but its trace gives {ours[k, row]:.9g}. It must depend on x and u alone: "
                    "with no random numbers, no memory, no try, no test of their type and no sum "
                    "of comparisons. If a value that it reads has changed, build the plant again."
                )

    def _round_off(self, x: Array, u: Array) -> Array:
        """How far each value moves if every result on the way is a thousand roundings off."""
        rng, replay = np.random.default_rng(0), Replay(self.program, self.constants)

        def shaken(name: str, *arguments: Any) -> Any:
            return replay.execute(x, u, name, *arguments) * (1 + rng.normal(scale=1e-13))

        with np.errstate(all="ignore"):
            return np.asarray(
                10 * np.ptp([interpret(self.program, shaken) for _ in range(8)], axis=0)
            )


def describe(x: Array, u: Array) -> str:
    """A point, for an error."""
    texts = [", ".join(f"{value:.4g}" for value in signal[:12]) for signal in (x, u)]
    return f"x = [{texts[0]}]" + (f" and u = [{texts[1]}]" if len(u) else "")


@dataclass(frozen=True, eq=False)
class Replay:
    """The function of (x, u) that a program describes. It stands for one that was saved."""

    program: Program
    constants: Array

    def execute(self, x: Any, u: Any, name: str, *arguments: Any) -> Any:
        leaves = {"x": x, "u": u, "constant": self.constants}
        if name in leaves:
            return leaves[name][arguments[0]]
        if name == "interp":
            a, start, n = arguments
            return table_at(a, *self.constants[start : start + 2 * n].reshape(2, n))
        return float(arguments[0]) if name == "number" else apply(name, *arguments)

    def __call__(self, x: Any, u: Any) -> list[Any]:
        return interpret(self.program, partial(self.execute, x, u))
