"""Arithmetic in a problem file. It is read by Python's parser, but never run by it.

Every value is a float, and an expression has no loop, so its time is in proportion to its length.
"""

import ast
import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from robustfilt.errors import ModelError, TooLargeError
from robustfilt.io.formats._text import suggestion

_MAX_LENGTH = 1000
NAME = re.compile(r"[^\W\d]\w*")
CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_UNARY = (
    "sqrt cbrt exp expm1 log log10 log2 log1p sin cos tan asin acos atan sinh cosh tanh radians "
    "degrees"
)
_FUNCTIONS: dict[str, tuple[Callable[..., float], tuple[int, ...]]] = {
    **{name: (getattr(math, name), (1,)) for name in _UNARY.split()},
    "abs": (abs, (1,)),
    "sign": (np.sign, (1,)),
    **{name: (getattr(math, name), (2,)) for name in ("atan2", "hypot", "pow")},
    "min": (min, tuple(range(2, 10))),
    "max": (max, tuple(range(2, 10))),
}
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_UFUNCS = {"abs": "absolute", "pow": "power", "min": "minimum", "max": "maximum"}
_UFUNCS |= {name: f"arc{name[1:]}" for name in ("asin", "acos", "atan", "atan2")}
_TRACEABLE = {
    function: getattr(np, _UFUNCS.get(name, name)) for name, (function, _) in _FUNCTIONS.items()
}
"""NumPy's form of each function, which a trace can follow. Python's operators need none."""
_SIGNS = {"^": "**", "−": "-", "·": "*", "×": "*"}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<sign>\*\*|[-+*/^(),−·×])|\S"
)

_Step = float | str | tuple[Any, int]


@dataclass(frozen=True)
class TableName:
    """A call of one of the file's tables, whose function comes with the values of the names."""

    name: str


@dataclass(frozen=True)
class Expression:
    """Parsed arithmetic. Call it with the value of each name. `place` names it in errors."""

    place: str
    text: str
    steps: tuple[_Step, ...]
    """In postfix order: a number, a name, or a function with its number of arguments."""

    @property
    def names(self) -> set[str]:
        return {step for step in self.steps if isinstance(step, str)}

    def __call__(self, values: Mapping[str, float]) -> float:
        stack: list[float] = []
        try:
            for step in self.steps:
                if isinstance(step, tuple):
                    function, arity = step
                    stack[-arity:] = [function(*stack[-arity:])]
                else:
                    stack.append(values[step] if isinstance(step, str) else step)
                if not math.isfinite(stack[-1]):
                    raise OverflowError
        except ZeroDivisionError:
            cause = "divides by zero"
        except OverflowError:
            cause = "is too large for floating point"
        except ValueError:
            cause = "has no real value: a root, power or function is outside its domain"
        else:
            return stack[0]
        raise _fault(self.place, self.text, cause)

    def traceable(self, values: Mapping[str, Any]) -> Any:
        """The same in NumPy's arithmetic, where a value outside a domain is NaN."""
        stack: list[Any] = []
        for step in self.steps:
            if not isinstance(step, tuple):
                stack.append(values[step] if isinstance(step, str) else np.float64(step))
                continue
            function: Any = _TRACEABLE.get(step[0], step[0])
            arguments = stack[-step[1] :]
            if isinstance(function, TableName):
                function = values[function.name]
            stack[-step[1] :] = [
                reduce(function, arguments) if step[1] > 1 else function(*arguments)
            ]
        return stack[0]


def _fault(place: str, text: str, cause: str) -> ModelError:
    shown = text if len(text) <= 80 else text[:77] + "..."
    stop = "" if cause.endswith((".", "?")) else "."
    return ModelError(f"{place} is {shown!r}, which {cause}{stop}")


class _Parser:
    """Each word becomes t0, t1, …, so that any name is allowed, and only arithmetic is parsed."""

    def __init__(
        self, place: str, text: str, known: Collection[str], tables: Collection[str] | None
    ) -> None:
        self._text, self._known, self._tables = text, known, tables or ()
        self._declared = (
            "[parameters] does not"
            if tables is None
            else "it is no state, input, signal or parameter"
        )
        self._fail = partial(_fault, place, text)
        self._words: list[str] = []

    def _source(self) -> str:
        """The text for Python's parser, with each number and name replaced."""
        parts: list[str] = []
        depth, after_value = 0, False
        for token in _TOKEN.finditer(self._text):
            word, where = token[0], f"at character {token.start() + 1}"
            if token.lastgroup is None:
                raise self._fail(f"has {word!r} {where}. Use numbers, names, + - * / ^ and ( )")
            is_call = word == "(" and parts and self._text[: token.start()].rstrip()[-1] != ")"
            if after_value and (token.lastgroup != "sign" or (word == "(" and not is_call)):
                raise self._fail(f"lacks an operator {where}. Write * for a product")
            depth += {"(": 1, ")": -1}.get(word, 0)
            if depth == 0 and word == ",":
                raise self._fail(f"has a comma {where}. Write a decimal with a point")
            after_value = token.lastgroup != "sign" or word == ")"
            if token.lastgroup == "sign":
                parts.append(_SIGNS.get(word, word))
            else:
                parts.append(f"t{len(self._words)}")
                self._words.append(word)
        if depth:
            raise self._fail("has brackets that do not match")
        return " ".join(parts)

    def _value(self, word: str) -> _Step:
        if not NAME.fullmatch(word):
            return float(word)
        if word in self._known:
            return word
        if word in CONSTANTS:
            return CONSTANTS[word]
        hint = suggestion(word, list(self._known)[:50]) if self._known else ""
        if word in self._tables:
            hint = f"It is a table, so write {word}(...)."
        raise self._fail(f"has the name {word!r}, and {self._declared}. {hint}".rstrip())

    def _call(self, node: ast.Call) -> _Step:
        word = self._words[int(node.func.id[1:])]  # type: ignore[attr-defined]
        if word not in _FUNCTIONS and word not in self._tables:
            is_value = word in self._known or not NAME.fullmatch(word)
            hint = (
                "Write * for a product."
                if is_value
                else suggestion(word, [*self._tables, *_FUNCTIONS])
            )
            raise self._fail(f"calls {word!r}, which is not a function here. {hint}")
        function, counts = (TableName(word), (1,)) if word in self._tables else _FUNCTIONS[word]
        if len(node.args) not in counts or node.keywords:
            raise self._fail(f"gives {word} {len(node.args)} arguments, in place of {counts[0]}")
        return function, len(node.args)

    def steps(self) -> tuple[_Step, ...]:
        source = self._source()
        try:
            todo: list[Any] = [ast.parse(source, mode="eval").body]
        except (SyntaxError, RecursionError, MemoryError):
            raise self._fail("is not whole arithmetic, or nests too deep") from None
        found: list[_Step] = []
        while todo:
            node = todo.pop()
            if isinstance(node, ast.Name):
                found.append(self._value(self._words[int(node.id[1:])]))
            elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
                found.append(self._call(node))
                todo += node.args
            elif isinstance(node, ast.BinOp):
                right = node.right
                tower = isinstance(right, ast.BinOp) and type(node.op) is type(right.op) is ast.Pow
                if tower and "^" in self._text and source[right.col_offset - 2] != "(":
                    raise self._fail("has a^b^c, and that has two readings. Add brackets")
                found.append((_OPERATORS[type(node.op)], 2))
                todo += [node.left, right]
            elif isinstance(node, ast.UnaryOp):
                found.append((_OPERATORS[type(node.op)], 1))
                todo.append(node.operand)
            else:
                raise self._fail("is not one number. Write a matrix as a list of rows")
        return tuple(reversed(found))


def parse_expression(
    place: str, text: str, known: Collection[str], tables: Collection[str] | None = None
) -> Expression:
    """An equation of a nonlinear plant may also call its `tables`."""
    if len(text) > _MAX_LENGTH:
        raise TooLargeError(
            f"{place} has {len(text):,} characters; the limit for an expression is "
            f"{_MAX_LENGTH:,}. Name its parts in [parameters]."
        )
    return Expression(place, text, _Parser(place, text, known, tables).steps())
