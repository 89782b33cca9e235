"""One point of a sweep: its identity, its seed, and its result as columns."""

from __future__ import annotations

import dataclasses
import hashlib
import numbers
import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from robustfilt.simulation._comparison import Comparison


class Job(NamedTuple):
    key: str
    point: dict[str, Any]
    seed: int


def token(value: Any) -> str:
    """Text that stands for a value of the grid, and is the same in every process."""
    if isinstance(value, bool | np.bool_) or value is None:
        return str(value)
    if isinstance(value, numbers.Integral):
        return str(int(value))
    if isinstance(value, numbers.Real):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, str):
        return repr(str(value))
    if isinstance(value, np.ndarray):
        return token(value.tolist())
    if isinstance(value, Mapping):
        return token([list(item) for item in value.items()])
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(token, value))}]"
    if hasattr(value, "__qualname__"):
        return str(value.__qualname__)
    state = vars(value) if type(value).__module__.startswith("robustfilt") else None
    if state is not None:
        state = {name: part for name, part in state.items() if not name.startswith("_")}
    text = token(state) if state else repr(value) if " at 0x" not in repr(value) else ""
    return f"{type(value).__name__} {hashlib.sha256(text.encode()).hexdigest()[:16]}"


def seed_of(key: str, seed: int) -> int:
    return int.from_bytes(hashlib.sha256(f"{seed} {key}".encode()).digest()[:4], "big")


def _plain(value: Any) -> Any:
    """The value as JSON holds it, so that a resumed sweep equals an unbroken one."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return value if value is None or isinstance(value, int | float | str) else str(value)


def columns_of(result: Any) -> dict[str, Any]:
    columns: Mapping[Any, Any]
    if isinstance(result, Mapping):
        columns = result
    elif isinstance(result, Comparison):
        columns = {f"rmse {name}": value for name, value in result.rmse.items()}
    elif hasattr(result, "vertex_norms"):  # a Design or a Certification
        named = {name: getattr(result, name, None) for name in ("gamma", "energy", "decay")}
        exact = None if result.vertex_norms is None else result.vertex_norms.max()
        columns = {name: value for name, value in named.items() if value is not None}
        columns = (columns or {"bound": result.bound}) | {
            "exact": exact,
            "method_used": result.method,
        }
    elif hasattr(result, "_asdict"):
        columns = result._asdict()
    elif dataclasses.is_dataclass(result):
        columns = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    else:
        columns = {"value": result}
    return {str(name): _plain(value) for name, value in columns.items()}


@contextmanager
def _global_seeds(seed: int) -> Iterator[None]:
    """Seed the global generators that `fn` may draw from, and put them back afterwards."""
    legacy: Any = np.random
    states = random.getstate(), legacy.get_state()
    random.seed(seed)
    legacy.seed(seed)
    try:
        yield
    finally:
        random.setstate(states[0])
        legacy.set_state(states[1])


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def evaluate(fn: Callable[..., Any], takes: list[str], job: Job) -> tuple[str, dict[str, Any], str]:
    """The point's key, its columns, and the reason if it failed."""
    sources = {"seed": job.seed, "rng": np.random.default_rng(job.seed)}
    try:
        # A sum that BLAS splits between threads rounds differently, so each point gets one thread.
        with _global_seeds(job.seed), _thread_pools().limit(limits=1, user_api="blas"):
            return job.key, columns_of(fn(**job.point, **{n: sources[n] for n in takes})), ""
    except Exception as error:
        return job.key, {}, f"{type(error).__name__}: {error}"
