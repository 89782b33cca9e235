"""The keys that a problem file may have. They are read in any case, and never silently ignored."""

import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from robustfilt.errors import ModelError
from robustfilt.io.formats._text import suggestion
from robustfilt.model._ages import LOST
from robustfilt.model.plant._equations import ARGUMENTS

VERTEX_KEYS = (
    *ARGUMENTS,
    "Q",
    "R",
    "S",
    "continuous",
    "sensor_noise",
    "noise",
    "shaped",
    "biases",
    "errors",
    "around",
    "input_delay",
)
LOG_KEYS = ("period", "max_age", "deadline", "markov", "modulus", "columns")
PACKET_KEYS = ("loss", "burst", "delays", "every", "phase")
RANGE_KEYS = ("range", "rate", "measured")
_SHARED = ("method", "order", "feedthrough", "timestamps", "budget", "solver", "full_multiplier")
_BOUNDED = (*_SHARED, "gamma", "input_weight", "tolerance", "decay")
OPTIONS = {
    "hinf": (*_BOUNDED, "parameter_dependent", "delay_dependent", "delays"),
    "h2": _BOUNDED,
    "stable": (*_SHARED, "decay", "as_printed"),
}
SECTIONS = {
    "plant": (*VERTEX_KEYS, "vertices", "varying"),
    "channel": (
        "probabilities",
        "ages",
        "transition",
        "log",
        *LOG_KEYS,
        *PACKET_KEYS,
        "rows",
        "noise_at",
    ),
    "design": ("measure", *dict.fromkeys(key for keys in OPTIONS.values() for key in keys)),
    "kalman": ("x0", "P0", "gate", "recover"),
}
TOP_KEYS = ("name", "parameters", "labels", *SECTIONS, *itertools.chain(*SECTIONS.values()))

_LAGGED = re.compile(r"([ach]|bu(?=_\d))_?(\d+|other)")
_COMMON_WORDS = re.compile(
    r"loss|burst|every|phase|around|angles|input_delay|recover|errors|Bu_\d+"
)
# The keys whose values are words, in any case.
_WORDS = ("measure", "method", "noise_at", "noise", "function")
KEY_HINTS = {
    "ts": "Did you mean 'dt'?",
    **dict.fromkeys(("states", "dynamics", "sensors"), "A nonlinear plant has it under [plant]."),
    "operating_point": "Did you mean 'around'?",
    "b": "Write 'Bw' for the columns of disturbances, and 'Bu' for those of known inputs.",
    "d": "Write 'Dw' for the columns of disturbances, and 'Du' for those of known inputs.",
}
_PLURALS = {"channels": "channel", "vertex": "vertices"}


@functools.lru_cache(maxsize=32)
def _spellings(known: tuple[str, ...]) -> dict[str, str]:
    return {name.casefold(): name for name in known}


def canonical_key(given: str, known: Iterable[str]) -> str | None:
    """The known key in its usual spelling, or None. A_2 is A at the delay 2, and so Bu, C and H."""
    spelling = _spellings(tuple(known))
    plain = given.strip().casefold().replace(" ", "_").replace("-", "_")
    if (lagged := _LAGGED.fullmatch(plain)) and lagged[1] in spelling:
        return f"{spelling[lagged[1]]}_{lagged[2]}"
    return spelling.get(_PLURALS.get(plain, plain))


def is_bare_lag(key: str) -> bool:
    """Whether a key is like C1 or A2, which to most people is an output or a vertex."""
    return bool(re.fullmatch(r"[ach]\d+", key.strip().casefold()))


def needs_mapping(variable: str) -> bool:
    """Whether a variable has a key's name that a workspace may well use for something else."""
    return bool(_COMMON_WORDS.fullmatch(canonical_key(variable, TOP_KEYS) or ""))


def tables_of(content: Any, is_plant: bool = True) -> Iterator[tuple[dict[str, Any], bool]]:
    """The top and the tables under it, and whether each may hold a plant's matrices."""
    for table in content if isinstance(content, list) else [content]:
        if isinstance(table, dict):
            yield table, is_plant
            for name, value in table.items():
                if is_plant and (key := canonical_key(name, (*SECTIONS, "vertices"))):
                    yield from tables_of(value, key in ("plant", "vertices"))


def require_keys(
    where: str, given: Mapping[str, Any], needed: tuple[str, ...], allowed: tuple[str, ...]
) -> None:
    """Refuse a table that lacks a needed key, or has one that is neither needed nor allowed."""
    if missing := [key for key in needed if key not in given]:
        raise ModelError(f"{where} needs {', '.join(missing)}.")
    if extra := [key for key in given if key not in needed + allowed]:
        raise ModelError(f"{where} cannot have {', '.join(extra)}.")


def checked_table(where: str, given: Any, known: tuple[str, ...]) -> dict[str, Any]:
    """The table with each key in its usual spelling. An unknown key is an error."""
    if not isinstance(given, Mapping):
        raise ModelError(f"{where} must be a table of keys and values.")
    found = {}
    for key, value in given.items():
        if (name := canonical_key(key := str(key), known)) is None:
            homes = [title for title, keys in SECTIONS.items() if canonical_key(key, keys)]
            hint = KEY_HINTS.get(key.strip().casefold()) or suggestion(key.strip()[:100], known)
            if homes and where[1:-1] in SECTIONS:
                hint = f"It belongs in [{homes[0]}]."
            raise ModelError(f"{where} has the unknown key {key[:100]!r}. {hint}")
        if name in found:
            raise ModelError(f"{where} has {name} twice.")
        if name in _WORDS and isinstance(value, str):
            found[name] = value.strip().casefold()
        elif value is not None:
            found[name] = value
    return found


def lag_of(key: Any) -> Any:
    """A delay or an age, from a key or an entry that may be text."""
    if not isinstance(key, str):
        return key
    text = key.strip().casefold().removeprefix("at_")
    if text == "lost":
        return LOST
    return int(text) if re.fullmatch(r"-?\d{1,18}", text) else text


def by_lag(where: str, given: Any) -> Any:
    """A table with its keys read as delays or ages. Anything else stays as it is."""
    if not isinstance(given, Mapping):
        return given
    found = {lag_of(key): value for key, value in given.items()}
    if len(found) < len(given):
        raise ModelError(f"{where} names one delay or age twice.")
    return found


def has_key(tables: Any, key: str) -> bool:
    """Whether a table, or any in a list of them, has the key in some spelling."""
    each = (t for t in (tables if isinstance(tables, list) else [tables]) if isinstance(t, dict))
    return any(canonical_key(str(name), [key]) for table in each for name in table)
