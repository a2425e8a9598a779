"""The machine's limit: no kernel that touches every pixel can be much quicker than drawing its bits."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from benchmarks.harness import Row, best_times
from ccns_core.jit import kernel
from ccns_imaging.camera.detector.counters import draw_patch, patch_steps


@kernel
def _fill_with_bits(bits: np.ndarray, steps: np.ndarray, height: int) -> None:
    for y in range(height):
        draw_patch(bits[0], bits[1], np.uint64(1), 0, y, steps)


def against_the_machine(
    jobs: Mapping[str, Callable[[], object]], targets: Mapping[str, float] | None = None
) -> list[Row]:
    """A row for each job, all of which work on one 1024×1024 frame. Some may have a target."""
    fill = partial(_fill_with_bits, np.empty((2, 1024), np.int32), patch_steps(1, 1024), 1024)
    limit, *times = best_times(fill, *jobs.values(), repeats=30)
    return [
        Row(work, "64 random bits a pixel", t, limit, t / limit, (targets or {}).get(work), at_most=True)
        for work, t in zip(jobs, times, strict=True)
    ]
