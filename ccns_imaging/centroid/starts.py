"""First guesses of where a source is."""

import math

import numpy as np

from ccns_core.arrays import Floats
from ccns_core.jit import helper, kernel
from ccns_imaging.centroid.drawing import Plane


@helper(fast=True)
def vertex(before: float, at: float, after: float) -> float:
    """How far the top of the parabola through three values lies from the middle one; at most half a step."""
    bend = 2.0 * at - before - after
    return min(max(0.5 * (after - before) / bend, -0.5), 0.5) if bend > 0.0 else 0.0


@kernel(fast=True)
def find_starts(stamps: Plane, variance: Plane) -> Floats:
    """The (x, y) of each stamp's saturated patch, or else of its peak after smoothing by (1, 2, 1)."""
    count, h, w = stamps.shape
    starts = np.empty((count, 2))
    # Their border of zeros stands for the mean, so that a pedestal does not push the peak inwards.
    values, smooth = np.zeros((h + 2, w + 2)), np.zeros((h + 2, w + 2))
    for n in range(count):
        clipped = clipped_x = clipped_y = light = 0.0
        for j in range(h):
            for i in range(w):
                value, noise = stamps[n, j, i], variance[n, j, i]
                if noise < 0.0:
                    clipped, clipped_x, clipped_y = clipped + 1, clipped_x + i, clipped_y + j
                values[j + 1, i + 1] = value if noise < math.inf and abs(value) < math.inf else 0.0
                light += values[j + 1, i + 1]
        if clipped:
            starts[n, 0], starts[n, 1] = clipped_x / clipped, clipped_y / clipped
            continue
        values[1:-1, 1:-1] -= light / (w * h)
        best, x, y = -math.inf, 1, 1
        for j in range(1, h + 1):
            before, here = 0.0, values[j - 1, 1] + 2.0 * values[j, 1] + values[j + 1, 1]
            for i in range(1, w + 1):
                after = values[j - 1, i + 1] + 2.0 * values[j, i + 1] + values[j + 1, i + 1]
                smooth[j, i] = before + 2.0 * here + after
                before, here = here, after
                if smooth[j, i] > best:
                    best, x, y = smooth[j, i], i, j
        starts[n, 0] = x - 1 + vertex(smooth[y, x - 1], best, smooth[y, x + 1])
        starts[n, 1] = y - 1 + vertex(smooth[y - 1, x], best, smooth[y + 1, x])
    return starts
