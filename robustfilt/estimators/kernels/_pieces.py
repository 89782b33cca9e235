"""Cut long work into pieces, since Python sees Ctrl-C only between two calls of compiled code."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from threading import Event
from typing import TypeVar

import numpy as np

from robustfilt._util import Array

_A = TypeVar("_A")
_B = TypeVar("_B")
_AT_ONCE = 1e8  # multiplications in one call, which take about a tenth of a second
_WAKE = 0.2  # seconds; on Windows a wait with no end does not see Ctrl-C


def steps_at_once(cost: float) -> int:
    """How many items make a piece, if each takes `cost` multiplications."""
    return max(int(_AT_ONCE / cost), 1)


def spans(first: int, stop: int, cost: float, multiple: int = 1) -> list[tuple[int, int]]:
    """The ends of the pieces of a range, whose items each take `cost` multiplications.

    Each but the last is a whole `multiple` long.
    """
    length = multiple * steps_at_once(max(cost, 1) * multiple)
    return [(start, min(start + length, stop)) for start in range(first, stop, length)]


def by_pieces(function: Callable[[Array], Array], stack: Array) -> Array:
    """A factorisation of each square matrix in a stack."""
    pieces = spans(0, len(stack), 1000 + 10.0 * stack.shape[-1] ** 3)
    if len(pieces) < 2:
        return function(stack)
    return np.concatenate([function(stack[start:stop]) for start, stop in pieces])


def in_threads(jobs: Sequence[Iterator[None]]) -> None:
    """Run each job in a thread. It yields after each piece, where an interrupt ends it."""
    stopped = Event()

    def work(job: Iterator[None]) -> None:
        for _ in job:
            if stopped.is_set():
                return

    with ThreadPoolExecutor(len(jobs)) as pool:
        try:
            futures = [pool.submit(work, job) for job in jobs]
            while wait(futures, _WAKE).not_done:
                pass
        finally:
            stopped.set()
    for future in futures:
        future.result()


def mapped(function: Callable[[_A], _B], items: Sequence[_A], threads: int) -> list[_B]:
    """The function of each item. Each thread takes the next item that is left."""
    if threads < 2 or len(items) < 2:
        return list(map(function, items))
    found: dict[int, _B] = {}
    left = iter(range(len(items)))

    def job() -> Iterator[None]:
        for i in left:
            found[i] = function(items[i])
            yield

    in_threads([job() for _ in range(min(threads, len(items)))])
    return [found[i] for i in range(len(items))]
