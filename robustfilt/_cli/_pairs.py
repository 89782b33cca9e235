"""Options that take KEY=TEXT."""

import re
from collections.abc import Iterator

from robustfilt.errors import ModelError

_BRACKET_OR_GAP = re.compile(r"[\[\]{}]|[,\s]+(?=[\w.-]+=)")


def _pieces(word: str) -> Iterator[str]:
    start = depth = 0
    for found in _BRACKET_OR_GAP.finditer(word):
        if found[0] in "[]{}":
            depth += 1 if found[0] in "[{" else -1
        elif depth <= 0:
            yield word[start : found.start()]
            start = found.end()
    yield word[start:]


def read_pairs(option: str, words: list[str], example: str) -> dict[str, str]:
    """KEY=TEXT, parted by spaces or commas. A comma inside brackets belongs to the text."""
    found: dict[str, str] = {}
    for word in words:
        for pair in filter(None, _pieces(word.strip(", "))):
            key, equals, text = (part.strip() for part in pair.partition("="))
            if not (key and equals):
                raise ModelError(f"{option} takes pairs such as {example}, but it has {pair!r}.")
            if key in found:
                raise ModelError(f"{option} has {key} twice.")
            found[key] = text
    return found
