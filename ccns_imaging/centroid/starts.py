"""First guesses of where a source is."""

import math

import numpy as np

from ccns_core.arrays import Floats
from ccns_core.jit import helper, kernel
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.doubles import (
    EIGHT,
    counting,
    eight,
    largest,
    load,
    load_part,
    magnitude,
    store,
    total,
    where,
)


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
    values, smooth = np.zeros((h + 2, w + 2 + EIGHT)), np.zeros((h + 2, w + 2 + EIGHT))
    for n in range(count):
        clipped = clipped_x = clipped_y = light = eight(0.0)
        for j in range(h):
            for i in range(0, w, EIGHT):
                is_inside = counting() < w - i
                value, noise = (
                    load_part(stamps, (n, j, i), is_inside),
                    load_part(variance, (n, j, i), is_inside),
                )
                is_clipped = where(noise < 0.0, 1.0, 0.0)
                clipped, clipped_y = clipped + is_clipped, clipped_y + is_clipped * j
                clipped_x += is_clipped * (counting() + i)
                value = where((noise < math.inf) & (magnitude(value) < math.inf), value, 0.0)
                store(values, j + 1, i + 1, value)
                light += value
        area = total(clipped)
        if area:
            starts[n, 0], starts[n, 1] = total(clipped_x) / area, total(clipped_y) / area
            continue
        mean = total(light) / (w * h)
        for j in range(1, h + 1):
            for i in range(0, w, EIGHT):
                store(values, j, i + 1, where(counting() < w - i, load(values, j, i + 1) - mean, 0.0))
        x, y = _smoothed_peak(smooth, values, w, h)
        starts[n, 0] = x - 1 + vertex(smooth[y, x - 1], smooth[y, x], smooth[y, x + 1])
        starts[n, 1] = y - 1 + vertex(smooth[y - 1, x], smooth[y, x], smooth[y + 1, x])
    return starts


@helper(fast=True)
def _smoothed_peak(smooth: Floats, values: Floats, w: int, h: int) -> tuple[int, int]:
    """Fill `smooth` within its border, and return the column and row of its first highest value."""
    best, x, y = -math.inf, 1, 1
    for i in range(0, w, EIGHT):
        is_inside = counting() < w - i
        above, here = eight(0.0), load(values, 1, i) + 2.0 * load(values, 1, i + 1) + load(values, 1, i + 2)
        for j in range(1, h + 1):
            below = load(values, j + 1, i) + 2.0 * load(values, j + 1, i + 1) + load(values, j + 1, i + 2)
            store(smooth, j, i + 1, where(is_inside, above + 2.0 * here + below, 0.0))
            above, here = here, below
    for j in range(1, h + 1):
        for i in range(0, w, EIGHT):
            top = largest(where(counting() < w - i, load(smooth, j, i + 1), -math.inf))
            if top > best:
                best, x, y = top, i + 1, j
    while smooth[y, x] < best:
        x += 1
    return x, y
