"""``robustfilt run``: a saved filter over recorded measurements."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from robustfilt._util import Array, count
from robustfilt._util._files import csv_text, require_writable
from robustfilt.design._result import Certification, Design
from robustfilt.errors import ModelError
from robustfilt.estimators.core._base import started_at
from robustfilt.io.tables._measurements import Measurements
from robustfilt.model._ages import LOST
from robustfilt.model.filter._filter import (
    FixedGainFilter,
    SwitchedFilter,
    modes_of,
    n_links,
    pattern_of,
    with_view,
)
from robustfilt.model.filter._scheduled import ScheduledFilter, from_terms
from ._interrupt import write_output
from ._recording import (
    add_recording_arguments,
    by_line,
    load_filter,
    parameter_columns,
    read_recording,
    read_x0,
    warnings_by_line,
)

HELP = "run a saved filter over recorded measurements"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording_arguments(parser)
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="by default, standard output"
    )
    parser.add_argument("--p", dest="phase", type=int, default=0, help=argparse.SUPPRESS)
    parser.add_argument(
        "--phase", type=int, default=0, metavar="K",
        help="for a periodic filter, the step of its period at which the first row stands",
    )  # fmt: skip


def execute(options: argparse.Namespace) -> None:
    loaded, names = load_filter(options.filter, options.kalman)
    gains = loaded.filter if isinstance(loaded, Design | Certification) else loaded
    if options.output is not None:
        require_writable(options.output, [p for p in (options.filter, options.data) if p.exists()])
        if options.output.suffix.casefold() in (".json", ".mat", ".h", ".xlsx"):
            raise ModelError(f"run writes CSV, so {options.output} would be misnamed.")
    x0 = read_x0(gains, options.x0)
    period = gains.period if isinstance(gains, FixedGainFilter) else 1
    if options.phase not in range(period):
        raise ModelError(
            f"--phase is {options.phase}, but the filter's gains repeat after "
            f"{count(period, 'step')}, so it must be from 0 to {period - 1}."
        )
    data = read_recording(
        options.data, options, gains, names, parameter_columns(options, gains.measured)
    )
    signals, told = (data.y, data.ages, data.u), data.parameters or None
    try:
        with warnings_by_line(options.data, data):
            if isinstance(gains, FixedGainFilter):
                z = _from_phase(gains, options.phase).run(*signals, x0=x0, parameters=told).z
            else:
                z = started_at(gains, x0).run(*signals, parameters=told).z
    except ModelError as error:
        raise ModelError(f"{options.data}: {_cause(str(error), gains, data)}") from None
    if options.output is None:
        for text in _csv_pieces(z):
            print(text.replace("\r\n", "\n"), end="", flush=True)
    else:
        write_output(options.output, b"".join(text.encode() for text in _csv_pieces(z)))


def _from_phase(gains: FixedGainFilter, phase: int) -> FixedGainFilter:
    """The filter whose step 0 is this step of the given one."""
    if not phase:
        return gains
    moved: FixedGainFilter
    if isinstance(gains, ScheduledFilter):
        terms = [_from_phase(term, phase) for term in gains._terms]
        moved = from_terms(terms, gains._sizes, gains.measured, gains._scales)
    else:
        assert isinstance(gains, SwitchedFilter)
        modes = {(*k[:-1], (k[-1] - phase) % gains.period): f for k, f in modes_of(gains).items()}
        moved = SwitchedFilter(modes, rows=gains.rows, period=gains.period)
    moved = moved if gains._view is None else with_view(moved, gains._view)
    return moved if gains.operating_point is None else moved.around(**vars(gains.operating_point))


def _fitting_phase(gains: SwitchedFilter, data: Measurements) -> int | None:
    """A phase from which the filter has gains for the packets of the file's first periods."""
    steps, links = min(20 * gains.period, len(data.y)), n_links(gains)
    lost = [np.isnan(data.y[:steps, list(own)]).any(axis=1) for own in gains.rows or ()]
    usual = np.max(list(modes_of(gains)), axis=0)[:links]
    ages = np.tile(usual, (steps, 1)) if data.ages is None else data.ages[:steps]
    ages = np.where(np.transpose(lost), LOST, ages) if lost else ages
    seen = {
        (*row, k % gains.period) for k, row in enumerate(np.nan_to_num(ages, nan=LOST).tolist())
    }
    for phase in range(gains.period):
        if all((*key[:-1], (key[-1] + phase) % gains.period) in modes_of(gains) for key in seen):
            return phase
    return None


def _cause(error: str, gains: Any, data: Measurements) -> str:
    """The library's error, with a remedy that a file or the command line offers."""
    cause = by_line(error, data)
    gains = pattern_of(gains) if isinstance(gains, FixedGainFilter) else gains
    if not isinstance(gains, SwitchedFilter) or "at phase" not in error:
        return cause
    cause = f"{cause.partition(' at phase')[0]} at that step of its period of {gains.period}."
    if (phase := _fitting_phase(gains, data)) is not None:
        return f"{cause} The first rows fit --phase {phase}; a later row may be missing or extra."
    return (
        f"{cause} Each row is one step: leave a slow sensor's cells empty between its readings. If "
        "a reading can be missing or off its step, design for that, with loss or delays."
    )


def _csv_pieces(z: Array) -> Iterator[str]:
    """A few rows at a time, because Python's numbers take many times the memory of an array."""
    yield csv_text([["step", *(f"z{i + 1}" for i in range(z.shape[1]))]])
    rows = 1 + 100_000 // z.shape[1]
    for start in range(0, len(z), rows):
        yield csv_text([k, *row] for k, row in enumerate(z[start : start + rows].tolist(), start))
