"""Exact Jacobians of a program, by CasADi's automatic differentiation.

The program is traced on CasADi's scalars, and the operations of the result are read back. CasADi
has no table among its scalar operations. But a comparison has no derivative, so ``marker <= a``,
with a symbol as the marker, can stand for anything that is held fixed while a moves::

    table(a) = value(a) + slope(a) · (a − fixed(a))

Reading back, each such comparison becomes what its marker stands for.
"""

from functools import lru_cache, partial
from typing import Any

from robustfilt.errors import ModelError
from . import _elementwise as scalar
from ._program import LIBRARY, Instruction, Program, interpret
from ._tape import Node, Tape, apply

_SAME_NAME = (*LIBRARY, "add", "sub", "mul", "div", "neg", "lt", "le", "eq", "ne")
_READ_BACK: dict[str, Any] = {
    **{name: partial(apply, name) for name in _SAME_NAME},
    "assign": lambda a: a,
    "twice": lambda a: scalar.add(a, a),
    "sq": lambda a: scalar.mul(a, a),
    "inv": lambda a: scalar.div(1, a),
    "constpow": partial(apply, "pow"),
    "sign": scalar.sign,
    "not": scalar.ELEMENTWISE["logical_not"],
    "and": scalar.ELEMENTWISE["logical_and"],
    "or": scalar.ELEMENTWISE["logical_or"],
    "if_else_zero": lambda condition, a: scalar.where(condition, a, 0),
}
"""By the name of CasADi's operation."""


def require_casadi() -> Any:
    try:
        import casadi
    except ImportError:
        raise ModelError(
            "a NonlinearPlant needs CasADi, which is an extra: pip install "
            '"robustfilt[nonlinear]", or pip install casadi.'
        ) from None
    return casadi


class _Graph:
    """A program on CasADi's scalars. `symbols` has each leaf and marker, by its instruction."""

    def __init__(self) -> None:
        self.casadi = require_casadi()
        self.symbols: dict[Instruction, Any] = {}
        self._exponential: set[int] = set()
        """The sums and products that have an exponential in them."""

    def symbol(self, *meaning: Any) -> Any:
        if meaning not in self.symbols:
            self.symbols[meaning] = self.casadi.SX.sym("_".join(map(str, meaning)))
        return self.symbols[meaning]

    def execute(self, name: str, *arguments: Any) -> Any:
        ca = self.casadi
        if name == "number":
            return ca.SX(arguments[0])
        if name in ("x", "u", "constant"):
            return self.symbol(name, *arguments)
        if name == "interp":
            a, *table = arguments
            value, slope = (self.symbol(part, *table) <= a for part in ("interp", "slope"))
            return value + slope * (a - (self.symbol("fixed") <= a))
        if name == "slope":
            return self.symbol(name, *arguments[1:]) <= arguments[0]
        if name == "where":
            return ca.if_else(*arguments)
        operation = ca.SX.unary if len(arguments) == 1 else ca.SX.binary
        found = operation(getattr(ca, f"OP_{name.upper()}"), *arguments)
        has_one = any(one.element_hash() in self._exponential for one in arguments)
        if name in ("exp", "cosh") or (has_one and name in ("add", "sub", "mul")):
            self._exponential.add(found.element_hash())
        # A norm or a root has no finite slope at zero, where many filters start. Zero serves.
        if name == "sqrt":
            return ca.if_else(arguments[0] == 0, 0, found)
        if (
            name == "div" and arguments[1].element_hash() in self._exponential
        ):  # the flat tail of a logistic, where exp overflows
            is_flat = ca.logic_and(ca.fabs(arguments[1]) > 1e30, ca.fabs(arguments[0]) < 1e10)
            return ca.if_else(is_flat, self.symbol("fixed") <= found, found)
        if name in ("pow", "atan2"):
            size = arguments[0] if name == "pow" else ca.fabs(arguments[0]) + ca.fabs(arguments[1])
            return ca.if_else(size == 0, self.symbol("fixed") <= found, found)
        return found

    def read_back(self, outputs: Any) -> Program:
        """The program of a dense column of expressions."""
        ca, meanings, tape = self.casadi, list(self.symbols), Tape(keeps_numbers=True)
        function = ca.Function("program", [ca.vertcat(*self.symbols.values())], [outputs])
        rules = {getattr(ca, f"OP_{name.upper()}"): rule for name, rule in _READ_BACK.items()}
        work: dict[int, Any] = {}
        results: list[Any] = [0.0] * outputs.numel()
        for k in range(function.n_instructions()):
            code, read = function.instruction_id(k), function.instruction_input(k)
            written = function.instruction_output(k)
            if code == ca.OP_OUTPUT:
                results[written[1]] = work[read[0]]
            elif code == ca.OP_CONST:
                work[written[0]] = function.instruction_constant(k)
            elif code == ca.OP_INPUT:
                meaning = meanings[read[1]]
                is_leaf = meaning[0] in ("x", "u", "constant")
                work[written[0]] = tape.write(*meaning) if is_leaf else meaning
            elif isinstance(marker := work[read[0]], tuple):
                work[written[0]] = _marked(tape, marker, work[read[1]])
            else:
                work[written[0]] = rules[code](*(work[i] for i in read))
        return tape.program(results)


def _marked(tape: Tape, marker: Instruction, a: Node | float) -> Any:
    name, *table = marker
    return a if name == "fixed" else tape.write(name, tape.place_of(a), *table)


@lru_cache(maxsize=256)
def with_jacobian(program: Program, signal: str, size: int) -> Program:
    """The program whose outputs are these, and then their Jacobian by "x" or "u", row by row."""
    graph = _Graph()
    ca = graph.casadi
    by = ca.vertcat(*(graph.symbol(signal, i) for i in range(size)))
    values = ca.vertcat(*interpret(program, graph.execute))
    # In reverse mode, a NaN in the branch of a `where` that is not taken would spread.
    slopes = ca.jacobian(values, by, {"allow_reverse": False})
    return graph.read_back(ca.densify(ca.vertcat(values, ca.vec(slopes.T))))


@lru_cache(maxsize=256)
def along_direction(program: Program, states: int, moving: tuple[bool, ...]) -> Program:
    """The derivative of each output along a direction of x and of the constants that are `moving`.

    That direction comes after x, and after the constants, in their own arrays.
    """
    graph = _Graph()
    ca = graph.casadi
    leaves = [("x", i, states) for i in range(states)]
    leaves += [("constant", i, len(moving)) for i, moves in enumerate(moving) if moves]
    at = ca.vertcat(*(graph.symbol(name, i) for name, i, _ in leaves))
    direction = ca.vertcat(*(graph.symbol(name, i + size) for name, i, size in leaves))
    values = ca.vertcat(*interpret(program, graph.execute))
    return graph.read_back(ca.densify(ca.jtimes(values, at, direction)))
