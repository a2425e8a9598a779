"""Where in a window a blinking light is, and how it moves, when neither is well known."""

import math
from functools import lru_cache

import numpy as np
from numba import uint64

from ccns_core.arrays import Floats
from ccns_core.jit import kernel
from ccns_imaging.beacons.blink_map import side_weight
from ccns_imaging.beacons.derotation import UNSHIFTED, ringing_variance
from ccns_imaging.beacons.patch import Patch
from ccns_imaging.vector import Singles

# Flicker counts by its logarithm past this, so that no flash or bright star can outweigh steady blinking.
_SOFT_LIMIT = 4.0
_STAR_CURVATURE = 0.15  # the share of a passing star's light that a second difference leaves
# Steps in position times steps in speed, to either side. The cost is its square, so more are taken coarsely.
_MOST_STEPS = 400


def locate(
    patch: Patch, times: Floats, path: Floats, radius: float, speed: float, psf_sigma: float, chip_frames: int
) -> Floats:
    """The path along which the window flickers most.

    Parameters
    ----------
    times : of the frames, in seconds after the block's epoch.
    path : (3, 2) the expected position, velocity and acceleration in the window, in pixels.
    radius, speed : how far the position and the velocity may be from those expected.
    """
    side = side_weight(psf_sigma)
    variance = np.full(patch.electrons.shape[:2], patch.variance * (1 + 2 * side**2) ** 2)
    if patch.shifts is not UNSHIFTED:
        variance += ringing_variance(patch.electrons.mean(axis=2))
    flicker = np.log1p(_flicker(patch.electrons, patch.usable, variance, side, chip_frames) / _SOFT_LIMIT)
    # One step in speed moves the ends of the path by three quarters of a pixel.
    speed_step, found = 1.5 / (times[-1] - times[0]), path[:2]
    # A path that begins or ends far outside the window holds too little of the light to be found.
    radius, speed_steps = min(radius, len(variance)), min(speed / speed_step, len(variance))
    if (binning := math.ceil(math.sqrt(radius * speed_steps / _MOST_STEPS))) > 1:
        coarse, first_centre = flicker, np.array([[(binning - 1) / 2], [0.0]])
        for axis in (1, 2):
            coarse = np.maximum.reduceat(coarse, np.arange(0, coarse.shape[axis], binning), axis)
        trials = (found - first_centre) / binning + _grid(0, speed_step, math.ceil(speed_steps / binning))
        found = _best_path(coarse, times, trials, math.ceil(radius / binning)) * binning + first_centre
        radius, speed_steps = min(radius, binning), min(speed_steps, 2 * binning)
    found = _best_path(flicker, times, found + _grid(0, speed_step, round(speed_steps)), math.ceil(radius))
    found = _best_path(flicker, times, found + _grid(3, speed_step / 2, 2 * (speed > speed_step / 2)), 0)
    return np.vstack([found, path[2]])


@lru_cache(16)
def _grid(quarter_pixels: int, speed_step: float, speed_steps: int) -> Floats:
    """Changes (n, 2, 2) of position and velocity, of up to so many steps to either side."""
    places = np.arange(-quarter_pixels, quarter_pixels + 1) / 4
    speeds = np.arange(-speed_steps, speed_steps + 1) * speed_step
    return np.stack(np.meshgrid(places, places, speeds, speeds), axis=-1).reshape(-1, 2, 2)


@kernel(fast=True)
def _flicker(electrons: Floats, usable: Floats, variance: Floats, side: float, lag: int) -> Singles:
    """Squared second differences over one chip, in units of their noise. Passing stars cancel in them."""
    rows, columns, frames = electrons.shape
    flicker = np.zeros((frames, rows, columns), np.float32)
    taps, smooth, whole = np.array([side, 1.0, side]), np.empty(frames), np.empty(frames)
    for y in range(1, rows - 1):
        for x in range(1, columns - 1):
            smooth[:], whole[:] = 0.0, 1.0
            for j in range(3):
                for i in range(3):
                    for t in range(frames):
                        smooth[t] += taps[j] * taps[i] * electrons[y + j - 1, x + i - 1, t]
                        whole[t] *= usable[y + j - 1, x + i - 1, t]
            for t in range(lag, frames - lag):
                bend = smooth[t - lag] - 2 * smooth[t] + smooth[t + lag]
                steady = max(min(smooth[t - lag], smooth[t], smooth[t + lag]), 0.0)
                score = bend * bend / (6.0 * (variance[y, x] + steady) + (_STAR_CURVATURE * steady) ** 2)
                flicker[t, y, x] = whole[t - lag] * whole[t] * whole[t + lag] * score
    return flicker


@kernel(fast=True)
def _best_path(flicker: Singles, times: Floats, trials: Floats, radius: int) -> Floats:
    """The trial (2, 2) of position and velocity, moved by up to `radius` whole pixels, that gathers most."""
    (frames, rows, columns), side = flicker.shape, 2 * radius + 1
    best, most = np.zeros((2, 2)), -1.0
    totals = np.empty((side, side), np.float32)
    for trial in trials:
        totals[:] = 0.0
        for t in range(frames):
            left = math.floor(trial[0, 0] + trial[1, 0] * times[t] + 0.5) - radius
            top = math.floor(trial[0, 1] + trial[1, 1] * times[t] + 0.5) - radius
            for j in range(max(-top, 0), min(side, rows - top)):
                for i in range(max(-left, 0), min(side, columns - left)):
                    totals[j, uint64(i)] += flicker[t, top + j, uint64(left + i)]
        for j in range(side):
            for i in range(side):
                if totals[j, i] > most:
                    most = totals[j, i]
                    best[0, 0], best[0, 1] = trial[0, 0] + i - radius, trial[0, 1] + j - radius
                    best[1, 0], best[1, 1] = trial[1, 0], trial[1, 1]
    return best
