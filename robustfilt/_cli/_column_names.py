"""The names that a problem file gives to y and u. They travel in its saved Kalman filter's record.

Only the commands read and write them. `load` passes over them.
"""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from robustfilt.errors import ModelError
from robustfilt.io._save_load import file_content
from robustfilt.io.formats._documents import parse_json
from robustfilt.io.formats._mat_file import open_mat
from robustfilt.io.store import _matlab as matlab
from robustfilt.io.store._records import encode, to_record

ColumnNames = Mapping[str, Sequence[str]]
"""By signal, "y" or "u"."""


def content_with_names(kalman: Any, names: ColumnNames, path: Path) -> bytes:
    """`file_content`, with the names."""
    plain = file_content(kalman, path)  # which refuses what could not be loaded
    if not names:
        return plain
    record = to_record(kalman, False)
    record["content"]["columns"] = encode(names, False)
    text = json.dumps(record)
    if path.suffix.casefold() == ".mat":
        return matlab.mat_bytes(matlab.variables_of(kalman) | {matlab.RECORD: text})
    return f"{text}\n".encode()


def names_in_record(record: Any, path: Path) -> ColumnNames:
    content = record.get("content") if isinstance(record, dict) else None
    if not isinstance(content, dict) or "columns" not in content:
        return {}
    try:
        return {str(signal): [*map(str, names)] for signal, names in content["columns"]["items"]}
    except (TypeError, ValueError, LookupError):
        raise ModelError(f"{path} is damaged: its columns are not lists of names.") from None


def names_in_mat_file(path: Path) -> ColumnNames:
    """Those of a file that holds a Kalman filter."""
    with open_mat(path) as file:
        return names_in_record(parse_json(file.text(matlab.RECORD), path), path)
