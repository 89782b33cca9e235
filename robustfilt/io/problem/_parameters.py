"""The table [parameters], and the tables whose numbers depend on it."""

import graphlib
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustfilt._util import check
from robustfilt.errors import ModelError, TooLargeError
from robustfilt.io.formats._size_limits import SizeLimit
from robustfilt.model._range import Range
from robustfilt.model.uncertainty._box import describe_point
from robustfilt.model.uncertainty._family import Family
from ._expression import NAME, Expression, parse_expression
from ._schema import RANGE_KEYS, canonical_key, checked_table, has_key

_MAX_CHARACTERS = 200_000
_MAX_PARAMETERS = 2000
_NOT_NUMBERS = (
    "noise", "noise_at", "function", "log", "columns", "measure", "method", "solver", "continuous",
    "varying", "markov", "feedthrough", "timestamps", "full_multiplier", "parameter_dependent",
    "delay_dependent", "as_printed",
)  # fmt: skip
_INFINITY = ("inf", "infinity")
_Builder = Callable[[Any, SizeLimit], Any]


def _evaluated(template: Any, values: Mapping[str, float]) -> Any:
    """The template with each expression replaced by its value."""
    if isinstance(template, Expression):
        return template(values)
    if isinstance(template, dict):
        return {key: _evaluated(entry, values) for key, entry in template.items()}
    return [_evaluated(entry, values) for entry in template] if _is_mixed(template) else template


def _is_mixed(value: Any) -> bool:
    """Whether it is a list of anything but plain numbers."""
    return type(value) is list and not set(map(type, value)) <= {int, float}


def _short_list(value: Any) -> Any:
    """An array as a list, with enough entries to tell whether it is a range."""
    return value.ravel()[:3].tolist() if isinstance(value, np.ndarray) else value


def in_order(title: str, needs: Mapping[str, set[str]]) -> list[str]:
    """The names, each after those that it needs."""
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = " needs ".join(reversed(error.args[1][-20:]))
        raise ModelError(f"{title} goes round in a circle: {circle}.") from None


@dataclass(frozen=True)
class _Member:
    """A table as a function of the uncertain parameters."""

    template: Any
    build: _Builder
    constants: Mapping[str, float]
    derived: Mapping[str, Expression]
    """Each after those that it reads."""
    source: object

    def table(self, theta: Mapping[str, float]) -> Any:
        values = {**self.constants, **theta}
        for name, expression in self.derived.items():
            values[name] = expression(values)
        return _evaluated(self.template, values)

    def __call__(self, /, **theta: float) -> Any:
        return self.build(self.table(theta), SizeLimit(self.source))


class Parameters:
    """Constants, ranges, and expressions in those, in any order."""

    def __init__(self, given: Any) -> None:
        if not isinstance(given, Mapping):
            raise ModelError("[parameters] must be a table, as in m = [240, 360] and k = 18e3.")
        if len(given) > _MAX_PARAMETERS:
            raise TooLargeError(
                f"[parameters] has {len(given):,} names; the limit is {_MAX_PARAMETERS:,}. Write "
                "constants as numbers where they are used."
            )
        self._known = dict.fromkeys(given)
        self._characters = 0
        self._constants: dict[str, float] = {}
        self._derived: dict[str, Expression] = {}
        self._ranges: dict[str, Range] = {}
        self._reads: dict[str, set[str]] = {}
        """For each name, the ranges and the derived names that its value needs."""
        self._used: set[str] = set()
        needs: dict[str, set[str]] = {name: set() for name in given}
        entries = {name: self._entry(name, value, needs[name]) for name, value in given.items()}
        for name in in_order("[parameters]", needs):
            self._classify(name, entries[name], self._dependencies(needs[name]))

    def _entry(self, name: str, value: Any, names: set[str]) -> Any:
        """One entry of [parameters], parsed. `names` gains those that it reads."""
        if not NAME.fullmatch(name):
            raise ModelError(
                f"[parameters] has the name {name[:100]!r}. Use letters, digits and _, and start "
                "with a letter."
            )
        where = f"parameters.{name}"
        if not isinstance(value, Mapping):
            return self._template(_short_list(value), where, names)
        table = checked_table(where, value, RANGE_KEYS)
        if "range" not in table:
            raise ModelError(
                f"{where} needs its range, as in {{ range = [8, 35], rate = 4, measured = true }}."
            )
        rate = table.get("rate", 0)
        if (
            isinstance(rate, str) and rate.strip().casefold() in _INFINITY
        ):  # JSON has no such number
            rate = math.inf
        return {
            "range": self._template(_short_list(table["range"]), f"{where}.range", names),
            "rate": self._template(rate, f"{where}.rate", names),
            "measured": table.get("measured", False),
        }

    def _dependencies(self, names: Iterable[str]) -> set[str]:
        """The ranges and derived names on which these names depend."""
        return set().union(*(self._reads[name] for name in names))

    def _classify(self, name: str, entry: Any, reads: set[str]) -> None:
        """File a name as a constant, a range, or an expression of ranges."""
        where = f"parameters.{name}"
        if reads and isinstance(entry, Expression):
            self._derived[name], self._reads[name] = entry, reads | {name}
            return
        self._require_constant(f"the range {where}", reads)
        value, motion = _evaluated(entry, self._constants), {}
        if isinstance(value, dict):
            value, motion = value.pop("range"), value
            if not isinstance(value, list) or len(value) != 2:
                raise ModelError(f"{where}.range must be two numbers, as in range = [8, 35].")
        parts = value if isinstance(value, list) else [value]
        if len(parts) not in (1, 2) or any(isinstance(p, bool | list | dict) for p in parts):
            raise ModelError(
                f"{where} must be a number, an expression, or a range [low, high]. One that moves "
                "is a table, as in { range = [8, 35], rate = 4, measured = true }."
            )
        low, high = check.vector(where, parts)[[0, -1]].tolist()
        if low > high:
            raise ModelError(f"the range {where} runs backwards, from {low:g} to {high:g}.")
        try:
            ends = Range(low, high, **motion)
        except ModelError as error:
            raise ModelError(f"in {where}, {error}") from None
        self._reads[name] = {name} if low < high else set()
        if low < high:
            self._ranges[name] = ends
        else:
            self._constants[name] = low

    def _require_constant(self, what: str, reads: set[str]) -> None:
        if uncertain := sorted(reads & self._ranges.keys()):
            raise ModelError(f"{what} cannot depend on {', '.join(uncertain)}, which has a range.")

    @property
    def names(self) -> Collection[str]:
        return self._known

    def parse(self, where: str, text: str, *names: Collection[str]) -> Expression:
        """`parse_expression`, within the limit for the whole file."""
        self._characters += len(text)
        expression = parse_expression(where, text, *names)
        if self._characters > _MAX_CHARACTERS:
            raise TooLargeError(
                f"with {where} the expressions pass the limit of {_MAX_CHARACTERS:,} "
                "characters. Name what recurs in [parameters], or use rf.Family in Python."
            )
        return expression

    def _template(self, value: Any, where: str, names: set[str]) -> Any:
        """The value with each text parsed. `names` gains those that they read."""
        if isinstance(value, str):
            if ".ages" in where.casefold() and value.strip().casefold() == "lost":
                return value
            expression = self.parse(where, value, self._known)
            names |= expression.names
            return expression
        if isinstance(value, dict):
            return {
                key: entry
                if canonical_key(str(key), _NOT_NUMBERS)
                else self._template(entry, f"{where}.{str(key)[:40]}", names)
                for key, entry in value.items()
            }
        if _is_mixed(value):
            return [self._template(entry, f"{where}[{i}]", names) for i, entry in enumerate(value)]
        return value

    def evaluate(self, title: str, table: Any) -> Any:
        """The table with its expressions replaced by numbers. They may read only constants."""
        names: set[str] = set()
        template = self._template(table, title, names)
        self._require_constant(f"[{title}]", self._dependencies(names))
        return _evaluated(template, self._constants)

    def build(
        self, title: str, table: Any, builder: _Builder, limit: SizeLimit, fixed_key: str
    ) -> Any:
        """What `builder` makes of the table, or a Family of that if it reads a range.

        A table that has `fixed_key`, such as a log or a list of vertices, may read no range.
        """
        names: set[str] = set()
        template = self._template(table, title, names)
        reads = self._dependencies(names)
        if has_key(table, fixed_key):
            self._require_constant(f"[{title}], with its {fixed_key},", reads)
        self._used |= reads
        uncertain = reads & self._ranges.keys()
        ranges = {name: self._ranges[name] for name in self._known if name in uncertain}
        derived = {name: one for name, one in self._derived.items() if name in reads}
        member = _Member(template, builder, self._constants, derived, limit.source)
        centre = {name: low / 2 + high / 2 for name, (low, high) in ranges.items()}
        try:
            table = member.table(centre)
        except ModelError as error:
            place = f"at {describe_point(centre)}, " if centre else ""
            raise ModelError(f"{place}{error}") from None
        nominal = builder(table, limit)
        return Family(member, **ranges) if ranges else nominal

    @property
    def unused(self) -> list[str]:
        """The ranges that no table has read."""
        return [name for name in self._ranges if name not in self._used]
