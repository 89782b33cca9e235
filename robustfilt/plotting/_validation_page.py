"""A validation as one HTML page, with its plots inside it."""

from collections.abc import Iterator
from html import escape
from typing import Any

from robustfilt.simulation._table_text import html_table
from robustfilt.validation._result import Validation
from ._html import Draw, bullets, document, figures
from ._labels import known_labels, signal_names
from ._validation import plot_validation, sizes_of

_MOST_SIGNALS, _MOST_SENSORS = 3, 4


def _drawings(validation: Validation, labels: Any) -> Iterator[tuple[str, Draw]]:
    def plot(kind: str, entry: int = 0) -> Draw:
        return lambda figure: plot_validation(
            validation, kind=kind, entry=entry, labels=labels, ax=figure.subplots()
        )

    outcomes, (targets, sensors) = validation._outcomes.values(), sizes_of(validation)
    if has_truth := any(one.accuracy.rmse is not None for one in outcomes):
        caption = "The real error beside the claimed one. A short window may pass a true claim."
        yield caption, plot("error")
    for entry in range(min(targets, _MOST_SIGNALS)):
        yield f"The estimate{', and the truth' if has_truth else ''}.", plot("estimates", entry)
    if any(one.innovations for one in outcomes):
        for sensor in range(min(sensors, _MOST_SENSORS)):
            caption = f"Sensor {sensor} less its prediction. A right model has RMS 1 and mean 0."
            yield caption, plot("innovations", sensor)


def page(validation: Validation, title: str | None, labels: Any) -> str:
    labels = known_labels(labels, signal_names(sizes_of(validation)[0], 0), complete=False)
    parts = [
        html_table(validation._rows(), validation._title),
        "<h2>Findings</h2>",
        *(f'<p class="verdict">{escape(text)}</p>' for text in validation.findings),
    ]
    if not validation.findings:
        parts.append(f'<p class="claim">{escape(validation._verdict)}</p>')
    if validation.notes:
        parts += ["<h2>Notes</h2>", bullets(validation.notes)]
    parts += ["<h2>Plots</h2>", *figures(_drawings(validation, labels))]
    return document(str(title or "Filter validation"), parts)
