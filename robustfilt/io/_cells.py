"""A table's cells as numbers and times. What could be read in two ways is refused."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from robustfilt.io._table import Table
from robustfilt.model._checks import Array

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "nat", "-", "–", "—", "lost"}
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"(?<=\d)[ \xa0\u202f'’](?=\d{3}(\D|$))")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2\d{2,4}\b")
_OTHER = {".": ",", ",": "."}


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def _cells(table: Table, columns: Sequence[int]) -> list[tuple[int, str]]:
    return [(row.line, row.cells[i] if row.cells else "") for row in table.rows for i in columns]


def _decimal_mark(table: Table, cells: list[tuple[int, str]]) -> str:
    """One mark serves the whole file. 1,234 alone does not tell which."""
    certain: dict[str, tuple[int, str]] = {}
    doubtful = None
    for line, cell in cells:
        if marks := [c for c in cell if c in ".,"]:
            if len(marks) == 1 and _GROUPED[marks[0]].fullmatch(cell):
                doubtful = doubtful or ((line, cell) if marks == [","] else None)
            else:
                certain.setdefault(
                    _OTHER[marks[-1]] if marks.count(marks[-1]) > 1 else marks[-1], (line, cell)
                )
    if len(certain) == 2:
        (first, one), (line, other) = sorted(certain.values())
        raise table.error(line, f"{other!r} has another decimal mark than {one!r} on line {first}.")
    if certain or doubtful is None:
        return next(iter(certain), ".")
    if table.delimiter != ";":
        raise table.error(
            doubtful[0],
            f"the comma in {doubtful[1]!r} may mark decimals or thousands. Save the file with "
            "decimal points, or with semicolons between the cells.",
        )
    return ","


def numbers(table: Table, columns: Sequence[int]) -> Array:
    """The columns as an array, with NaN in an empty cell."""
    cells = [
        (line, _SPACED.sub("", cell.lstrip("'")).replace("−", "-"))
        for line, cell in _cells(table, columns)
    ]
    mark, values = _decimal_mark(table, cells), []
    for line, cell in cells:
        whole, point, fraction = cell.partition(mark)
        if _GROUPED[_OTHER[mark]].fullmatch(whole):
            whole = whole.replace(_OTHER[mark], "")
        text = whole + "." * bool(point) + fraction
        if is_missing(cell):
            values.append(math.nan)
        elif _NUMBER.fullmatch(text) and math.isfinite(float(text)):
            values.append(float(text))
        else:
            raise table.error(line, f"{cell[:40]!r} is not a finite number.")
    return np.reshape(values, (len(table.rows), len(columns)))


def holds_dates(table: Table, column: int) -> bool:
    return any(":" in cell for _, cell in _cells(table, [column]))


def _date(table: Table, line: int, cell: str, day_first: bool) -> datetime:
    from dateutil import parser

    try:
        return datetime.fromisoformat(cell)
    except ValueError:
        pass
    try:
        if cell.count(":") < 2 and re.fullmatch(r"[\d:.,]+", cell):
            raise table.error(line, f"{cell!r} may be hours or minutes. Save it as hh:mm:ss.")
        if ":" in cell and len(cell) < 60:
            with warnings.catch_warnings(action="ignore"):  # of a zone's name that it does not know
                first = day_first and bool(_DAY_AND_MONTH.match(cell))
                time: datetime = parser.parse(cell, dayfirst=first, default=datetime(2000, 1, 1))
                return time
    except (parser.ParserError, OverflowError):
        pass
    raise table.error(
        line, f"{cell[:40]!r} is not a date and time, as the column's other cells are."
    )


def seconds(table: Table, columns: Sequence[int]) -> Array:
    """Columns of dates as seconds after the first, with NaN in an empty cell."""
    cells = _cells(table, columns)
    given = [(line, cell) for line, cell in cells if not is_missing(cell)]
    dates = [found for _, cell in given if (found := _DAY_AND_MONTH.match(cell))]
    day_first = any(int(date[1]) > 12 or date[2] == "." for date in dates)
    month_first = any(int(date[3]) > 12 for date in dates)
    readings = []
    for order in {day_first, day_first or bool(dates and not month_first)}:
        times = [_date(table, line, cell, order) for line, cell in given]
        for (line, cell), time in zip(given, times, strict=True):
            if (time.tzinfo is None) != (times[0].tzinfo is None):
                raise table.error(
                    line, f"of {cell!r} and {given[0][1]!r}, only one has a time zone."
                )
        readings.append(np.array([(time - times[0]).total_seconds() for time in times]))
    unclear = readings[0] != readings[-1] if not (day_first and month_first) else np.ones(1, bool)
    if unclear.any():
        line, cell = given[int(np.argmax(unclear))]
        raise table.error(
            line, f"in {cell!r} the day may come first, or the month. Write it as 2025-03-01."
        )
    if (
        re.match(r"\d{1,2}:", given[0][1])
        and (jumps := np.abs(np.diff(readings[0])) > 43_200).any()
    ):
        line, cell = given[int(np.argmax(jumps)) + 1]
        raise table.error(line, f"{cell!r} seems to be on another day. Add the dates to the times.")
    values = np.full(len(cells), np.nan)
    values[[not is_missing(cell) for _, cell in cells]] = readings[0]
    return values.reshape(len(table.rows), len(columns))
