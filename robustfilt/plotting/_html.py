"""What the HTML pages share: their frame, their style, and plots as SVG inside them."""

import io
import re
import warnings
from collections.abc import Callable, Iterable
from html import escape
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from robustfilt._version import __version__
from robustfilt.errors import RobustFiltError

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 50rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.25 } h2 { font-size: 1.15rem; margin-top: 2rem }
.claim { font-size: 1.15rem; background: #eef5fa; border-left: 4px solid #0072b2;
         padding: .7rem 1rem }
.verdict { background: #fdf1e7; border-left: 4px solid #d55e00; padding: .5rem 1rem }
table { border-collapse: collapse; width: 100% }
th, td { text-align: left; vertical-align: top; padding: .3rem 1rem .3rem 0;
         border-top: 1px solid #ddd }
th { overflow-wrap: normal } figure { margin: 1.5rem 0 }
svg { width: 100%; height: auto; overflow: visible }
caption { text-align: left; padding-bottom: .3rem }
figcaption, footer { color: #555; font-size: .9rem } pre { overflow-x: auto; font-size: .85rem }
"""
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])
Draw = Callable[[Figure], Any]


def _figure(caption: str, draw: Draw, number: int) -> str:
    """The plot as SVG whose text stays text, so that the browser draws it in any script."""
    figure, picture = Figure(figsize=(7.5, 3.4), layout="constrained"), io.StringIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": str(number), "text.usetex": False}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        try:
            draw(figure)
        except RobustFiltError as error:
            return f"<p>{escape(f'{caption} This plot is left out: {error}')}</p>"
        figure.savefig(picture, format="svg", metadata=_NO_METADATA)
    svg = picture.getvalue().partition("<svg")[2]
    svg = re.sub(r'<g id="[^"]*"', "<g", svg)  # every plot would have the same ids
    return (
        f'<figure><svg role="img" aria-label="{escape(caption)}"{svg}'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def figures(drawings: Iterable[tuple[str, Draw]]) -> list[str]:
    """Each drawing, above its caption."""
    return [_figure(*drawing, i) for i, drawing in enumerate(drawings)]


def bullets(lines: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>"


def document(title: str, body: Iterable[str]) -> str:
    """The page around these pieces of HTML. It links to nothing."""
    heading = escape(title)
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<link rel="icon" href="data:,">\n<title>{heading}</title>',
        f"<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{heading}</h1>",
        *body,
        f"<footer>Written by robustfilt {__version__}.</footer>\n</body>\n</html>\n",
    ]
    return "\n".join(parts)
