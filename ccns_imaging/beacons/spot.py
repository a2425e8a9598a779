"""A Gaussian spot that moves through a patch and blinks."""

import math
from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Floats
from ccns_core.jit import helper, kernel
from ccns_imaging.beacons.demodulate import chip_overlaps
from ccns_imaging.beacons.derotation import TAPS, TAPS_BEFORE
from ccns_imaging.beacons.patch import Patch
from ccns_imaging.camera.optics.gaussian import fill_profile
from ccns_imaging.vector import LANES, ZERO

SHARE, BY_POSITION, BY_WIDTH = range(3)
"""Rows of a profile: each pixel's share of the spot, and its derivatives."""
ACROSS, DOWN = ZERO, ZERO + 1

_REACH_SIGMAS = 3.5
_LEAST_WEIGHT_SHARE = 1e-3  # of the usual; a frame with less has lost the spot's pixels


class FrameTiming(NamedTuple):
    """When a block's frames were taken, after its epoch: `times` in seconds, the others in chips."""

    times: Floats
    phases: Floats
    exposure: float


class Lighting(NamedTuple):
    """The lit share of each exposure, its derivative by the chip phase, and the time of its middle."""

    shares: Floats
    by_phase: Floats
    times: Floats


@kernel(fast=True)
def lighting(timing: FrameTiming, chips: Floats, first_chip: int, phase: float) -> Lighting:
    """How chips light the frames, given the chip phase at the block's epoch.

    A partly lit frame shows the spot where it was while lit. Mid-exposure would cost metres of orbit.
    """
    times, phases, exposure = timing
    exposure_s = exposure * (times[1] - times[0]) / (phases[1] - phases[0])
    chip, spill = chip_overlaps(phases, phase, exposure)
    lit = Lighting(np.empty(len(chip)), np.empty(len(chip)), times.copy())
    for t in range(len(chip)):
        early = chips[min(max(chip[t] - first_chip, 0), len(chips) - 1)]
        late = chips[min(max(chip[t] - first_chip + 1, 0), len(chips) - 1)]
        lit.shares[t] = early + spill[t] * (late - early)
        lit.by_phase[t] = (late - early) / exposure if spill[t] > 0 else 0.0
        if lit.shares[t] > 0:
            moment = (late - early) * spill[t] * (1 - spill[t]) / 2
            lit.times[t] += exposure_s * moment / lit.shares[t]
    return lit


@helper(fast=True)
def profiles(patch: Patch, axis: int, times: Floats, lit_times: Floats, path: Floats, width: float) -> Floats:
    """(3, pixels, frames): the spot along `ACROSS` or `DOWN`, for a path (3, 2) as `light_curve` takes it."""
    size = patch.electrons.shape[1 - axis]
    found, raw = np.zeros((3, size, len(times))), np.empty((3, size + TAPS + LANES))
    shifts, reach = patch.shifts, _REACH_SIGMAS * width + 0.5
    is_shifted = shifts.taps.shape[1] > 0
    before, after = (TAPS_BEFORE, TAPS - TAPS_BEFORE - 1) if is_shifted else (0, 0)
    for t in range(len(times)):
        centre = path[0, axis] + lit_times[t] * (path[1, axis] + path[2, axis] * lit_times[t] / 2)
        if is_shifted:
            centre += shifts.fractions[axis, t] + shifts.speeds[axis, t] * (lit_times[t] - times[t])
        first = max(math.ceil(centre - reach), -before)
        count = min(math.floor(centre + reach) + 1, size + after) - first
        if count <= 0:
            continue
        fill_profile(raw, ZERO, ZERO, count, centre - first, width)
        for tap in range(before + after + 1):
            weight = shifts.taps[axis, t, tap] if is_shifted else 1.0
            start = first + before - tap
            for i in range(max(-start, 0), min(count, size - start)):
                for row in range(3):
                    found[row, start + i, t] += weight * raw[row, i]
    return found


@kernel(fast=True)
def light_curve(patch: Patch, times: Floats, path: Floats, width: float) -> tuple[Floats, float]:
    """PSF-weighted electrons in each frame, NaN in an unusable one; and their noise gain.

    `path` (3, 2) is the position, velocity and acceleration in the patch, in pixels. A frame's variance is
    the gain times the pixel variance, plus the light's own.
    """
    rows, columns, frames = patch.electrons.shape
    across = profiles(patch, ACROSS, times, times, path, width)[SHARE]
    down = profiles(patch, DOWN, times, times, path, width)[SHARE]
    flux, weight = np.zeros(frames), np.zeros(frames)
    for y in range(rows):
        for x in range(columns):
            for t in range(frames):
                share = across[x, t] * down[y, t] * patch.usable[y, x, t]
                flux[t] += share * patch.electrons[y, x, t]
                weight[t] += share * share
    usual = weight.mean() + 1e-12
    for t in range(frames):
        flux[t] = flux[t] / weight[t] if weight[t] > _LEAST_WEIGHT_SHARE * usual else np.nan
    return flux, 1.0 / usual
