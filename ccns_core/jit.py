"""How hot loops are compiled: free of the GIL, and cached where the machine code cannot go stale."""

import functools
import getpass
import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, overload

import numba
from numba.core import event

from ccns_core.compile_notice import announce_compiling

Function = TypeVar("Function", bound=Callable[..., Any])

_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_IMPORT = re.compile(r"^(?:from|import) (\w[\w.]*)", re.M)


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(*, fast: bool) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, *, fast: bool = False) -> Any:
    """Compile a function that Python calls.

    Its arithmetic is strict, so that a result never depends on how a loop is split. `fast` lets sums be
    reordered and fused; NaN and infinity keep their meaning.
    """
    if function is None:
        return functools.partial(kernel, fast=fast)
    folder = _cache_folder(Path(function.__code__.co_filename), function.__module__)
    # numba reads this as it wraps the function. The user's own kernels keep their place.
    theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)  # type: ignore[attr-defined]
    try:
        return _compile(function, fast, cache=True, nogil=True)
    finally:
        numba.config.CACHE_DIR = theirs  # type: ignore[attr-defined]


@overload
def helper(function: Function, /) -> Function: ...
@overload
def helper(*, fast: bool = False, inline: bool = False) -> Callable[[Function], Function]: ...
def helper(function: Any = None, /, *, fast: bool = False, inline: bool = False) -> Any:
    """Compile a function that only kernels call. The body of a vector loop must be `inline`."""
    if function is None:
        return functools.partial(helper, fast=fast, inline=inline)
    return _compile(function, fast, forceinline=inline, no_cpython_wrapper=True)


def _compile(function: Any, fast: bool, **options: Any) -> Any:
    # Unless it is stated, a function takes on the fastmath of whichever caller compiles it first.
    options |= {"fastmath": _FAST_MATH if fast else False, "error_model": "numpy", "no_cfunc_wrapper": True}
    return numba.jit(function, **options)


@functools.cache
def _cache_folder(file: Path, module: str) -> Path:
    """A folder named by the source of a module and of all that it imports from beside its package.

    A kernel holds its callees' code and the constants that it reads, but numba checks only its own file.
    """
    root = file.parents[module.count(".")]
    waiting, sources = [file], {}
    while waiting:
        if (path := waiting.pop()) not in sources:
            sources[path] = path.read_text("utf-8")
            waiting += [found for name in _IMPORT.findall(sources[path]) for found in _files_of(root, name)]
    return _cache_root() / hashlib.sha256("".join(sorted(sources.values())).encode()).hexdigest()[:16]


@functools.cache
def _files_of(root: Path, module: str) -> list[Path]:
    """None for a library. A package may pass on any of its modules."""
    if not module.startswith(("ccns", "calibration")):
        return []
    path = root.joinpath(*module.split("."))
    return list(path.rglob("*.py") if path.is_dir() else path.parent.glob(f"{path.name}.py"))


@functools.cache
def _cache_root() -> Path:
    """The user's cache folder or, if that is read-only, a temporary one that no one else can write."""
    home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    with suppress(OSError, RuntimeError):
        (folder := Path(home).expanduser() / "ccns").mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return folder
    user = getpass.getuser() if sys.platform == "win32" else os.getuid()
    (folder := Path(tempfile.gettempdir(), f"ccns-{user}")).mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()  # Loading a kernel runs it.
    is_private = sys.platform == "win32" or (status.st_uid == user and not status.st_mode & 0o022)
    return folder if is_private else Path(tempfile.mkdtemp(prefix="ccns-"))


class _Announcer(event.Listener):
    def on_start(self, _: Any) -> None:
        announce_compiling()

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
