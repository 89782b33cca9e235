"""Run a kernel in Python until it is worth compiling. Both ways give the same bits."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np

_SECONDS_EACH = 4e-7  # of one multiplication in Python, with its loop and its indexing
_LOADING = 0.3  # seconds of Python before the cache on disk is tried, which takes about twice that
_COMPILING = 3.0  # and before the compiler is called, which takes about three times that
_LIVE_STEP = 0.005  # a live step that is quicker than this in Python never waits for the compiler

_spent: defaultdict[Hashable, float] = defaultdict(float)
_ready: dict[Hashable, bool] = {}


def _in_python(kernel: Callable[..., Any], *arguments: Any) -> Any:
    with np.errstate(all="ignore"):
        return kernel(*arguments)


def choose_kernel(
    kernel: Callable[..., Any],
    arguments: tuple[Any, ...],
    kind: Hashable,
    multiplications: float,
    live: bool = False,
) -> tuple[Callable[..., Any], bool]:
    """The function to call, and whether it is compiled.

    Calls of one `kind` share their compiled code. A live filter chooses at the first
    step, so that no later one stalls.
    """
    key, seconds = (kernel.__name__, kind), multiplications * _SECONDS_EACH
    if not live and not _ready.get(key):
        _spent[key] += seconds
        if _spent[key] < _LOADING:
            return partial(_in_python, kernel), False
    from ._compile import is_ready, kernels

    fast = kernels(kernel.__module__)[kernel.__name__]
    if not _ready.get(key):
        worth_it = seconds > _LIVE_STEP if live else _spent[key] > _COMPILING
        _ready[key] = worth_it or (key not in _ready and is_ready(fast, arguments))
    return (fast, True) if _ready[key] else (partial(_in_python, kernel), False)
