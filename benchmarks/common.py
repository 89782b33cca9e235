"""What the benchmarks share: random plants, a timer, and where results go."""

from __future__ import annotations

import csv
import resource
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

import robustfilt as rf

T = TypeVar("T")
OUT = Path(__file__).parent / "out"


def timed(fn: Callable[[], T], repeats: int = 1) -> tuple[T, float]:
    """The result, and the least wall time of `repeats` calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = fn()
        times.append(time.perf_counter() - start)
    return result, min(times)


def peak_gigabytes() -> float:
    """Of this process so far, and of the largest child, in which a large SDP is solved."""
    both = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    peak = sum(resource.getrusage(whose).ru_maxrss for whose in both)
    return peak / (1e9 if sys.platform == "darwin" else 1e6)


def with_radius(rng: np.random.Generator, n: int, radius: float) -> np.ndarray:
    A = rng.standard_normal((n, n))
    return A * radius / np.abs(np.linalg.eigvals(A)).max()


def with_norm(rng: np.random.Generator, n: int, norm: float) -> np.ndarray:
    A = rng.standard_normal((n, n))
    return A * norm / np.linalg.norm(A, 2)


def random_problem(
    states: int, delay: int, vertices: int = 2, seed: int = 0
) -> tuple[rf.Polytope, rf.Channel]:
    """A stable polytope with state delays 1 and `delay`, two sensors, two disturbances and two
    signals to estimate. Every entry of A_0 is uncertain. The ages are 0, 1 and `delay`."""
    rng = np.random.default_rng(seed)
    A = {0: with_norm(rng, states, 0.6), 1: with_norm(rng, states, 0.15)}
    A[delay] = with_norm(rng, states, 0.15)
    shapes = {"Bw": (states, 2), "C": (2, states), "Dw": (2, 2), "H": (2, states)}
    others = {name: rng.standard_normal(shape) for name, shape in shapes.items()}
    others["Dw"] *= 0.1
    plants = [
        rf.Plant(A | {0: A[0] + with_norm(rng, states, 0.05)}, **others) for _ in range(vertices)
    ]
    return rf.Polytope(plants), rf.Channel({0: 0.6, 1: 0.2} | {delay: 0.1})


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def draw_channel(rng: np.random.Generator, outputs: int, late: Sequence[int] = (1, 2, 3)) -> Any:
    def one(rows: list[int] | None) -> rf.Channel:
        count = min(rng.integers(2 if rows else 3), len(late))
        ages = [0, *rng.choice(late, count, replace=False), rf.LOST]
        options = {"rows": rows, "noise_at": str(rng.choice(["receiver", "sensor"]))}
        laws = rng.dirichlet([5] + [1] * (len(ages) - 1), len(ages))
        if rng.random() < 0.3 and len(ages) < 4 and not rows:
            return rf.Channel.markov(ages, 0.6 * laws + 0.4 * np.eye(len(ages)), **options)
        return rf.Channel(dict(zip(ages[:-1], laws[0], strict=False)), **options)

    pick = rng.random()
    return None if pick < 0.1 else [one([0]), one([1])] if pick < 0.3 and outputs > 1 else one(None)
