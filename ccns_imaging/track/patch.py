"""One window's block of frames, cleaned and in electrons."""

import math
from dataclasses import dataclass

import numpy as np

from ccns_imaging.arrays import Bools, Floats, Pixels
from ccns_imaging.geometry.rig import Readout
from ccns_imaging.jit import fast_kernel


@dataclass(frozen=True)
class Patch:
    """Time is the last axis, since every fit runs along it.

    Attributes
    ----------
    electrons : (rows, columns, frames) above the sky; zero where not usable.
    usable : the same shape; 0 for a sample that is lost, saturated or hit by a particle, else 1.
    variance : of a pixel that holds only sky.
    """

    electrons: Floats
    usable: Floats
    variance: float


def make_patch(counts: Pixels, present: Bools, readout: Readout, column_offsets: Floats) -> Patch:
    """Clean a window's counts (frames, rows, columns), given its columns' fixed pattern in electrons."""
    gain = readout.gain_e_per_adu
    bias = readout.bias_adu + column_offsets / gain
    return Patch(*_clean(counts, present, gain, bias, readout.saturation_adu, readout.variance_e2))


@fast_kernel
def is_hit(value: float, neighbour: float, variance: float | np.float32) -> bool:
    """Whether a sample stands alone above the brighter of its neighbours in time; both are above the sky.

    A chip lasts two frames or more, so a beacon's sample has a neighbour at least half as bright.
    """
    excess = value - neighbour - 1.5 * max(neighbour, 0.0)
    return bool(excess > 0 and excess * excess > 30.0 * variance)


@fast_kernel
def _clean(
    counts: Pixels, present: Bools, gain: float, bias: Floats, saturation: float, floor: float
) -> tuple[Floats, Floats, float]:
    frames, rows, columns = counts.shape
    electrons, usable = np.empty((rows, columns, frames)), np.empty((rows, columns, frames))
    means, filled, samples = np.empty(rows * columns), 0, 1.0
    for y in range(rows):
        for x in range(columns):
            total, used = 0.0, 0.0
            for t in range(frames):
                good = 1.0 if present[t] and counts[t, y, x] < saturation else 0.0
                value = (counts[t, y, x] - bias[x]) * gain * good
                electrons[y, x, t], usable[y, x, t] = value, good
                total += value
                used += good
            if used:
                means[filled], samples = total / used, max(samples, used)
                filled += 1
    if not filled:
        return electrons, usable, floor
    sky = _sky_level(means[:filled], floor, samples)
    variance = floor + max(sky, 0.0)
    for y in range(rows):
        for x in range(columns):
            for t in range(frames):
                electrons[y, x, t] = (electrons[y, x, t] - sky) * usable[y, x, t]
            for t in range(frames):
                if electrons[y, x, t] ** 2 > 30.0 * variance:
                    # At a block's end a chip's other frame is out of sight, so look further in.
                    reach, neighbour = 1 if 0 < t < frames - 1 else frames // 4, 0.0
                    for other in range(max(t - reach, 0), min(t + reach + 1, frames)):
                        neighbour = max(neighbour, electrons[y, x, other] if other != t else 0.0)
                    if is_hit(electrons[y, x, t], neighbour, variance):
                        electrons[y, x, t], usable[y, x, t] = 0.0, 0.0
    return electrons, usable, variance


@fast_kernel
def _sky_level(means: Floats, floor: float, samples: float) -> float:
    """The mean of the pixels that hold no source, found by clipping from above."""
    sky = np.inf
    for _ in range(9):
        limit = sky + 2.5 * math.sqrt((floor + max(sky, 0.0)) / samples)
        total, kept = 0.0, 0
        for value in means:
            if value <= limit:
                total += value
                kept += 1
        sky = total / kept
    return sky
