"""What `validate` returns."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from robustfilt._util import count
from robustfilt.simulation._table_text import html_table, text_table
from robustfilt.validation.core._recordings import Recording
from ._outcome import Outcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Validation:
    """A filter's real error beside its claim, and where a recording is not what it assumes.

    For a mapping of filters, each of the first three attributes maps their names to the values.

    Attributes
    ----------
    rmse, standard_error : float or None
        The RMS of ‖z − ẑ‖ over all the recordings, and its standard error, which allows for
        correlation in time. None without a truth.
    claimed : float or None
        An H2 bound, or the root of an estimator's mean variance over the same steps. For a
        scheduled H2 design it is the root of the mean of ``gamma_at``². Other filters claim no RMS
        error.
    findings : list of str
        What is amiss, each with a remedy. For a mapping, each starts with the filter's name.
    notes : list of str
        What could not be tested, and which plant of a family the recording was held against.
    """

    rmse: Any
    standard_error: Any
    claimed: Any

    def __init__(
        self,
        outcomes: Mapping[Any, Outcome],
        recordings: Sequence[Recording],
        *,
        named: bool,
        skip: int,
        dt: float | None,
    ) -> None:
        def column(field: str) -> Any:
            values = {name: getattr(one.accuracy, field) for name, one in outcomes.items()}
            return values if named else next(iter(values.values()))

        def sentences(field: str) -> list[str]:
            return [
                f"{name}: {text}" if named else text
                for name, one in outcomes.items()
                for text in getattr(one, field)
            ]

        self._outcomes, self._recordings = dict(outcomes), list(recordings)
        self._skip, self._dt = skip, dt
        self.rmse, self.standard_error = column("rmse"), column("standard_error")
        self.claimed = column("claimed")
        self.findings, self.notes = sentences("findings"), sentences("notes")

    @property
    def _title(self) -> str:
        steps = sum(len(one.y) for one in self._recordings)
        title = f"{count(len(self._recordings), 'recording')}, {count(steps, 'step')}"
        each = " of each" if len(self._recordings) > 1 else ""
        return f"{title}, without the first {self._skip}{each}" if self._skip else title

    @property
    def _verdict(self) -> str:
        if self.findings:
            return f"{count(len(self.findings), 'finding')}:"
        return "No findings: the recording agrees with all that was tested."

    def _rows(self) -> list[list[str]]:
        def number(value: float | None, digits: int) -> str:
            return "-" if value is None else f"{value:#.{digits}g}".rstrip(".")

        rows = [["filter", "RMS error", "+/-", "claimed", "error/claimed", "findings"]]
        for name, one in self._outcomes.items():
            rmse, spread, claimed, _ = one.accuracy
            ratio = rmse / claimed if rmse is not None and claimed else None
            cells = number(rmse, 4), number(spread, 2), number(claimed, 4), number(ratio, 3)
            rows.append([str(name), *cells, str(len(one.findings))])
        return rows

    def __repr__(self) -> str:
        def paragraph(text: str, mark: str) -> str:
            text = "".join(c if c.isprintable() else " " for c in text)
            return textwrap.fill(text, 100, initial_indent=mark, subsequent_indent="  ")

        lines = [self._title, text_table(self._rows()), self._verdict]
        lines += [paragraph(text, "- ") for text in self.findings]
        return "\n".join(lines + [paragraph(text, "Note: ") for text in self.notes])

    def _repr_html_(self) -> str:
        lines = [*self.findings, *(f"Note: {text}" for text in self.notes)]
        items = "".join(f"<li>{html.escape(line)}</li>" for line in lines)
        table = html_table(self._rows(), self._title)
        return f'{table}<p>{self._verdict}</p><ul class="tex2jax_ignore">{items}</ul>'

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str | None = None,
        entry: int = 0,
        labels: Mapping[str, str] | None = None,
    ) -> Axes:
        """Draw the real error beside the claimed one, or without a truth the innovations.

        The options are those of `rf.plotting.plot_validation`.
        """
        from robustfilt.plotting import plot_validation

        return plot_validation(self, kind=kind, entry=entry, labels=labels, ax=ax)

    def to_html(self, title: str | None = None, *, labels: Mapping[str, str] | None = None) -> str:
        """One page with the table, the findings and plots. It links to nothing."""
        from robustfilt.plotting._validation_page import page

        return page(self, title, labels)
