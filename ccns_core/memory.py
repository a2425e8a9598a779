"""Refusing work that would not fit in memory, before it begins."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ccns_core.errors import InputError

_ALWAYS_FITS = 100e6  # bytes; not worth asking the system about
_THREAD_ADDRESSES = 1e9  # bytes that the libraries' threads reserve once they start, without using them
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def require_memory(needed_bytes: float, work: str, advice: str) -> None:
    """Refuse work that needs more memory than this process can still get, with both figures."""
    if needed_bytes > _ALWAYS_FITS and needed_bytes > (room := spare_memory())[0]:
        raise InputError(
            f"{work} needs about {needed_bytes / 1e9:,.1f} GB of memory, "
            f"and {room[1]} leaves {max(room[0], 0) / 1e9:,.1f} GB; {advice}"
        )


def workers_that_fit(wanted: int, bytes_each: float) -> int:
    """How many of the workers wanted there is memory for; at least one."""
    return max(min(wanted, int(spare_memory()[0] // max(bytes_each, 1))), 1)


def spare_memory() -> tuple[int, str]:
    """The bytes that this process can still get, and the tightest limit, in words."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    rooms = [(psutil.virtual_memory().available, "this machine")]
    rooms += [(limit - used.rss, "the container's or job's limit") for limit in _cgroup_limits()]
    if hasattr(psutil, "RLIMIT_AS"):
        addresses = used.vms + int(_THREAD_ADDRESSES)
        for kind, taken, flag in (psutil.RLIMIT_AS, addresses, "-v"), (psutil.RLIMIT_DATA, used.data, "-d"):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                rooms.append((limit - taken, f"the process's limit (ulimit {flag})"))
    return min(rooms)


def _cgroup_limits() -> Iterator[int]:
    """The limits of this process's control group and of those above it, in either version of cgroups."""
    for line in _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else ():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        own = Path(group.lstrip(os.sep))
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # No such file, or "max".
                yield int((_CGROUP_ROOT / controllers / folder / name).read_text())
