"""The entries of ``values=``, or of ``--set``, that change a file's [parameters]."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from robustfilt.model._range import Range
from ._schema import RANGE_KEYS, TOP_KEYS, canonical_key, checked_table


def _parameters_in(content: Any) -> dict[str, Any]:
    tables = content.items() if isinstance(content, dict) else ()
    own = next((table for name, table in tables if canonical_key(name, ["parameters"])), None)
    return own if isinstance(own, dict) else {}


def split_values(content: Any, values: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The values that name a parameter or a part of one, as "v.rate" does; and the other keys."""
    changes, own = {}, _parameters_in(content)
    if isinstance(values, Mapping):
        changes = {key: v for key, v in values.items() if str(key).partition(".")[0] in own}
        values = {key: v for key, v in values.items() if key not in changes}
    return changes, {} if values is None else checked_table("values, or --set,", values, TOP_KEYS)


def _as_table(name: str, entry: Any) -> dict[str, Any]:
    if not isinstance(entry, Mapping):
        return {"range": entry}
    return checked_table(f"parameters.{name}", entry, RANGE_KEYS)


def _changed(name: str, old: Any, new: Any) -> Any:
    """A number, an expression or a `Range` replaces it all. A list or a table changes a part."""
    if isinstance(new, Range):
        return {"range": list(new), "rate": new.rate, "measured": new.measured}
    if isinstance(new, Mapping) or (
        isinstance(new, list | tuple | np.ndarray) and isinstance(old, Mapping)
    ):
        new = _as_table(name, old) | _as_table(name, new)
        return {key: list(part) if isinstance(part, tuple) else part for key, part in new.items()}
    return list(new) if isinstance(new, tuple) else new


def change_parameters(content: Any, changes: Mapping[str, Any]) -> None:
    own = _parameters_in(content)
    for key, value in changes.items():
        name, dot, part = key.partition(".")
        if name in own:  # names= may have left the whole table out
            own[name] = _changed(name, own[name], {part: value} if dot else value)
