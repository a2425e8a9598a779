"""How hot loops are compiled: cached on disk, and free of the GIL."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile with strict floating point, so that a result never depends on how a loop is split."""
    return cast(Function, numba.jit(function, fastmath=False, **_OPTIONS))  # type: ignore[call-overload]


def fast_kernel(function: Function) -> Function:
    """Compile with sums reordered and fused for speed. NaN and infinity keep their meaning."""
    relaxed = {"reassoc", "contract", "arcp", "nsz"}
    return cast(Function, numba.jit(function, fastmath=relaxed, **_OPTIONS))  # type: ignore[call-overload]
