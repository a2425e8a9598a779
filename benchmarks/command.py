"""What one `ccns` command costs, start-up included."""

import json
import resource
import subprocess
import sys
import time
from dataclasses import dataclass

BARE_IMPORTS = "import numba, astropy.io.fits"


@dataclass(frozen=True)
class Cost:
    """`cpu_s` covers all its processes; `gigabytes` is the peak of the largest."""

    seconds: float
    cpu_s: float
    gigabytes: float
    output: str


def command(*arguments: str) -> Cost:
    """Run `ccns` from a small go-between, since a process inherits its parent's peak memory."""
    return Cost(*json.loads(subprocess.check_output([sys.executable, __file__, *arguments])))


if __name__ == "__main__":
    start = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-m", "ccns", *sys.argv[1:]], text=True)
    seconds, usage = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps([seconds, usage.ru_utime + usage.ru_stime, peak_bytes / 1e9, output]))
