"""How the kernels are compiled. The cache on disk only saves time, so it may fail in any way."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache

from ._intrinsics import COMPILED_FORMS

_F = TypeVar("_F", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy"
}  # no fused multiply-add, which Python would not match
# A call passes every field of its records, and hides from the callee that a size is a constant.
_INLINED = (
    "_update_covariance", "_predict_covariance", "_smallest_relative_pivot", "_store_covariances",
    "_update_in_covariance_form", "_estimate", "_rate", "_plan", "_series", "_remainder",
    "_move_mean", "_correct_covariance", "_carry_noise", "_turns", "_jet_multiply",
    "_jet_add_product", *COMPILED_FORMS,
)  # fmt: skip
# Numba optimises all that a function calls once more with it. So thin layers join their caller.
_MERGED = ("_exponentials", "_substep", "_move", "_jet_advance", "_jet_predict")


@cache
def _digest_of_kernels() -> str:
    sources = sorted(Path(__file__).parents[1].glob("kernels/**/*.py"))
    sources += [Path(__file__), Path(__file__).with_name("_intrinsics.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


class _TolerantCache(FunctionCache):  # type: ignore[misc]
    """Numba's own cache raises on a full disk, and on a file that is damaged.

    It also sees only the file of the function itself, so the key here covers every kernel.
    """

    def _index_key(self, *signature: Any) -> Any:
        return *super()._index_key(*signature), _digest_of_kernels()

    def load_overload(self, *key: Any) -> Any:
        try:
            return super().load_overload(*key)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *entry: Any) -> None:
        with suppress(Exception):
            super().save_overload(*entry)


def compiled(function: _F) -> _F:
    """The function under Numba, with a cache on disk where one can be written."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # no folder for the cache can be written
        dispatcher._cache = _TolerantCache(function)
    return cast(_F, dispatcher)


def _compiled_inner(function: _F) -> _F:
    """A kernel that only other kernels call. It allocates nothing, so it counts no references."""
    options = _OPTIONS | {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    options["inline"] = "always" if function.__name__ in _MERGED else "never"
    return cast(_F, numba.njit(forceinline=function.__name__ in _INLINED, **options)(function))


@cache
def kernels(module: str) -> dict[str, Any]:
    """A copy of a module's names, in which each kernel is compiled at its first call."""
    names = vars(sys.modules[module]) | {"_index": np.uint64}
    for name, function in list(names.items()):
        if not isinstance(function, FunctionType):
            continue
        if name in COMPILED_FORMS:
            names[name] = _compiled_inner(COMPILED_FORMS[name])
        elif function.__module__ == module:
            compiler = _compiled_inner if name.startswith("_") else compiled
            names[name] = compiler(FunctionType(function.__code__, names))
        elif function.__module__.startswith("robustfilt.estimators.kernels."):
            names[name] = kernels(function.__module__)[name]
    return names


def is_ready(kernel: Any, arguments: tuple[Any, ...]) -> bool:
    """Whether this call needs no compiler: its code is loaded, or is in the cache on disk."""
    if numba.config.DISABLE_JIT:
        return False
    types = tuple(map(numba.typeof, arguments))
    return types in kernel.overloads or bool(kernel._cache.load_overload(types, kernel.targetctx))
