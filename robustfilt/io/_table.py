"""Find the table in a CSV file, as people and spreadsheets save it."""

from __future__ import annotations

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from robustfilt._files import PathLike
from robustfilt.errors import ModelError
from robustfilt.io._text import read_text

_MEGABYTES = 50
_HEADER_WITHIN = 100
_NUMERIC = re.compile(r"[-+−']?[\d.,][\d.,:/ \xa0eEtTzZ+-]*|nan|#?n/?a|null|none", re.IGNORECASE)
_COMMENT = re.compile(r"#(?![A-Z/0#]+[!?]?$)")  # but not a spreadsheet's #DIV/0!, #N/A or ####
PER_SECOND = {
    "s": 1,
    "sec": 1,
    "seconds": 1,
    "ms": 1e3,
    "us": 1e6,
    "μs": 1e6,
    "ns": 1e9,
    "days": 1 / 86_400,
}
_UNIT = re.compile(r"\s*[(\[]([^()\[\]]{0,20})[)\]]\s*$|[_ ](s|sec|ms|us|ns|days)$", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    path: PathLike
    delimiter: str
    header: list[str]
    """Empty if the file has none."""
    rows: list[Row]
    """Each has the table's width, except a blank line, which has no cells."""

    @property
    def names(self) -> list[str]:
        return [plain_name(cell) for cell in self.header]

    def error(self, line: int, cause: str) -> ModelError:
        return ModelError(f"{self.path}, line {line}: {cause}")


def plain_name(cell: str) -> str:
    """A column's name without its case, spacing, punctuation or unit. y[1] keeps its index."""
    unit = unit_of(cell)
    name = cell if unit.isdigit() else _UNIT.sub("", cell)
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def unit_of(cell: str) -> str:
    found = _UNIT.search(cell[-30:])
    return (found[1] or found[2] or "").strip().casefold() if found else ""


def _rows(path: PathLike, text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            cells = [cell.strip(" \t\n\xa0\u200b\ufeff") for cell in cells]
            yield Row(line, [c for c in cells if c] if delimiter == " " else cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ModelError(f"{path}, line {line}: {error}. Is a quote left open?") from None


def _width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _is_data(row: Row) -> bool:
    numeric = [bool(_NUMERIC.fullmatch(cell)) for cell in row.cells if cell]
    return bool(numeric) and 2 * sum(numeric) >= len(numeric)


def _is_units(row: Row) -> bool:
    cells = [cell for cell in row.cells if cell]
    marked = any(cell in PER_SECOND or _UNIT.fullmatch(cell) for cell in cells)
    return marked and not any(_NUMERIC.fullmatch(cell) for cell in cells)


def read_table(path: PathLike, is_header: Callable[[list[str]], bool]) -> Table:
    """The table under the first row whose names satisfy `is_header`, or else under the last row of
    text above the numbers."""
    text = read_text(path, _MEGABYTES)
    top = "\n".join(text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN])
    tops = {delimiter: list(_rows(path, top, delimiter)) for delimiter in "\t;,| "}
    found = [
        (delimiter, row)
        for delimiter, rows in tops.items()
        for row in rows
        if is_header([plain_name(cell) for cell in row.cells])
    ]
    header: Row | None
    if found:
        delimiter, header = max(found, key=lambda f: (f[0] != " ", _width(f[1].cells), f[0] == ";"))
    else:
        delimiter = next(
            (d for d, rows in tops.items() if any(_is_data(r) and r.cells[1:] for r in rows)), ","
        )
        above = itertools.takewhile(lambda row: not _is_data(row), tops[delimiter])
        header = next((row for row in reversed(list(above)) if any(row.cells)), None)
    rows = [row for row in _rows(path, text, delimiter) if header is None or row.line > header.line]
    names = [] if header is None else header.cells[: _width(header.cells)]
    rows = [row for row in rows if not (row.cells and _COMMENT.match(row.cells[0]))]
    rows = [row for row in rows if not names or row.cells[: len(names)] != names]
    if names and rows and _is_units(rows[0]):
        units = [cell.strip("()[]") for cell in rows.pop(0).cells] + [""] * len(names)
        names = [f"{n} ({unit})" if unit else n for n, unit in zip(names, units, strict=False)]
    table = Table(path, delimiter, names, rows)
    if not any(any(row.cells) for row in table.rows):
        raise ModelError(f"{path} has no rows of data.")
    width = len(names) or max(_width(row.cells) for row in table.rows)
    for line, cells in table.rows:
        if _width(cells) > width:
            hint = " Decimal commas need semicolons between the cells." * (delimiter == ",")
            raise table.error(
                line, f"it has {_width(cells)} cells, but the header has {width}.{hint}"
            )
        if any(cells) and len(cells) < width and delimiter == " ":
            raise table.error(line, f"it has {len(cells)} of {width} cells. Write NaN for a gap.")
        if cells:
            cells[:] = (cells + [""] * width)[:width]
    return table
