"""Speed, memory and long accuracy runs. Each module runs as `python -m benchmarks.NAME`."""

import os

from ccns.support.parallel import thread_limits

# Threads that still spin after one program's turn would count in the next one's CPU time.
os.environ.update(thread_limits())
