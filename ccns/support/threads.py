"""One thread for each numerical library, since ccns spreads its work over the cores itself.

Our matrices are too small to gain from more, and idle threads spin, which takes cores from other work.
"""

import os

_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS")


def thread_limits() -> dict[str, str]:
    """Environment variables, which a library reads when it is first imported. The user's own values stand."""
    return {name: os.environ.get(name, "1") for name in _VARIABLES}
