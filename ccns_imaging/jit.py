"""How hot loops are compiled: cached on disk, and free of the GIL.

`_nrt` and the cache here, and the intrinsics in `vector` and `doubles`, are private to numba, so
pyproject.toml pins the tested release.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import add_symbol
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.runtime._nrt_python import c_helpers

from ccns_imaging.compile_notice import announce_compiling

Function = TypeVar("Function", bound=Callable[..., Any])

_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


@functools.cache
def _name_runtime_symbols() -> None:
    for name, address in c_helpers.items():
        add_symbol(name if name.startswith("_") else f"NRT_{name}", address)


class _Cache(FunctionCache):
    """numba's own sets up the whole compiler before it loads machine code, which needs at most the runtime.

    Part of that is compiled anew in each process. Code that counts no references needs only the other part,
    in C, for the kernels that it calls.
    """

    def __init__(self, function: Callable[..., Any], needs_runtime: bool) -> None:
        super().__init__(function)
        self._needs_runtime = needs_runtime

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if self._needs_runtime:
            rtsys.initialize(target_context)
        else:
            _name_runtime_symbols()
        loaded = None
        with self._guard_against_spurious_io_errors():
            loaded = self._load_overload(sig, target_context)
        if loaded is None:
            announce_compiling()
        return loaded


def _compile(function: Function, cache: bool = False, **options: Any) -> Function:
    # Unless it is stated, a function takes on the fastmath of whichever caller compiles it first.
    options = {"fastmath": False, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    dispatcher: Any = numba.jit(function, **options)
    if cache:
        dispatcher._cache = _Cache(function, needs_runtime=options.get("_nrt", True))
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile with strict floating point, so that a result never depends on how a loop is split."""
    return _compile(function, cache=True, nogil=True)


def fast_kernel(function: Function) -> Function:
    """Compile with sums reordered and fused for speed. NaN and infinity keep their meaning."""
    return _compile(function, cache=True, nogil=True, fastmath=_FAST_MATH)


def entry(function: Function) -> Function:
    """Compile like `kernel`, but count no references: arrays pass for free, and it cannot allocate."""
    return _compile(function, cache=True, nogil=True, _nrt=False)


def inner(function: Function) -> Function:
    """Compile a helper of such a function. Python cannot call it."""
    return _compile(function, forceinline=False, no_cpython_wrapper=True, _nrt=False)


def fast_entry(function: Function) -> Function:
    """`entry`, with the arithmetic of `fast_kernel`."""
    return _compile(function, cache=True, nogil=True, _nrt=False, fastmath=_FAST_MATH)


def fast_inner(function: Function) -> Function:
    """`inner`, with the arithmetic of `fast_kernel`."""
    return _compile(function, no_cpython_wrapper=True, _nrt=False, fastmath=_FAST_MATH)


def inlined(function: Function) -> Function:
    """`inner`, and merged into its caller, as the body of a vector loop must be."""
    return _compile(function, forceinline=True, no_cpython_wrapper=True, _nrt=False)
