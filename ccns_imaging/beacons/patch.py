"""One window's block of frames: in electrons, de-rotated, and cleared of particle hits."""

import math
from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Bools, Floats, Pixels
from ccns_core.jit import helper, kernel
from ccns_imaging.beacons.derotation import UNSHIFTED, Shifts, shift_samples
from ccns_imaging.camera.rig import Readout

_HIT_VARIANCES = 30.0  # 5.5 sigmas
_HIT_RATIO = 2.5  # over the brighter neighbour in time; for a beacon it is at most 2
_SKY_ROUNDS, _SKY_CLIP_SIGMAS = 9, 2.5


class Patch(NamedTuple):
    """Time is the last axis, since every fit runs along it."""

    electrons: Floats  # (rows, columns, frames) above the sky; zero where not usable
    usable: Floats  # the same shape; 0 for a sample that is lost, saturated or hit by a particle, else 1
    variance: float  # of a pixel that holds only sky
    shifts: Shifts = UNSHIFTED  # how the frames were de-rotated


def make_patch(
    counts: Pixels, present: Bools, readout: Readout, column_offsets: Floats, shifts: Shifts = UNSHIFTED
) -> Patch:
    """Clean counts (frames, rows, columns), given their fixed pattern (frames, columns) in electrons."""
    gain = readout.gain_e_per_adu
    bias = readout.bias_adu + column_offsets / gain
    electrons, usable = _to_electrons(counts, present, gain, bias, readout.saturation_adu)
    variance = readout.variance_e2 + max(_remove_sky(electrons, usable, readout.variance_e2), 0.0)
    if shifts is not UNSHIFTED:
        electrons, usable = shift_samples(electrons, usable, shifts)
    _remove_hits(electrons, usable, variance)
    return Patch(electrons, usable, variance, shifts)


@helper(fast=True)
def is_hit(value: float, neighbour: float, variance: float | np.float32) -> bool:
    """Whether a sample stands alone above the brighter of its neighbours in time; both are above the sky.

    A chip lasts two frames or more, so a beacon's sample has a neighbour at least half as bright.
    """
    excess = value - neighbour - (_HIT_RATIO - 1) * max(neighbour, 0.0)
    return bool(excess > 0 and excess * excess > _HIT_VARIANCES * variance)


@kernel(fast=True)
def _to_electrons(
    counts: Pixels, present: Bools, gain: float, bias: Floats, saturation: float
) -> tuple[Floats, Floats]:
    frames, rows, columns = counts.shape
    electrons, usable = np.empty((rows, columns, frames)), np.empty((rows, columns, frames))
    for y in range(rows):
        for t in range(frames):
            limit = saturation if present[t] else 0.0
            for x in range(columns):
                good = 1.0 if counts[t, y, x] < limit else 0.0
                usable[y, x, t] = good
                electrons[y, x, t] = (counts[t, y, x] - bias[t, x]) * gain * good
    return electrons, usable


@kernel(fast=True)
def _remove_sky(electrons: Floats, usable: Floats, floor: float) -> float:
    """Take away, and return, the mean of the pixels that hold no source, found by clipping from above."""
    rows, columns, frames = electrons.shape
    means, filled, samples = np.empty(rows * columns), 0, 1.0
    for y in range(rows):
        for x in range(columns):
            light = used = 0.0
            for t in range(frames):
                light, used = light + electrons[y, x, t], used + usable[y, x, t]
            if used:
                means[filled] = light / used
                samples = max(samples, used)
                filled += 1
    if not filled:
        return 0.0
    sky = np.inf
    for _ in range(_SKY_ROUNDS):
        limit = sky + _SKY_CLIP_SIGMAS * math.sqrt((floor + max(sky, 0.0)) / samples)
        summed, kept = 0.0, 0
        for value in means[:filled]:
            if value <= limit:
                summed += value
                kept += 1
        sky = summed / kept
    for y in range(rows):
        for x in range(columns):
            for t in range(frames):
                electrons[y, x, t] -= sky * usable[y, x, t]
    return sky


@kernel(fast=True)
def _remove_hits(electrons: Floats, usable: Floats, variance: float) -> None:
    rows, columns, frames = electrons.shape
    for y in range(rows):
        for x in range(columns):
            for t in range(frames):
                if electrons[y, x, t] ** 2 <= _HIT_VARIANCES * variance:
                    continue
                # At a block's end a chip's other frame is out of sight, so look further in.
                reach = 1 if 0 < t < frames - 1 else frames // 4
                neighbour = 0.0
                for other in range(max(t - reach, 0), min(t + reach + 1, frames)):
                    if other != t:
                        neighbour = max(neighbour, electrons[y, x, other])
                if is_hit(electrons[y, x, t], neighbour, variance):
                    electrons[y, x, t] = usable[y, x, t] = 0.0
