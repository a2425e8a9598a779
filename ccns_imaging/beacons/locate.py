"""Where in a window a blinking light is, and how it moves, when neither is well known."""

import math

import numpy as np

from ccns_core.arrays import Floats
from ccns_core.jit import kernel
from ccns_imaging.beacons.blink_map import side_weight
from ccns_imaging.beacons.patch import Patch

# No single flash may outweigh steady blinking.
_MOST_PER_SAMPLE = 60.0
_STAR_CURVATURE = 0.15  # the share of a passing star's light that a second difference leaves
# To either side in position and in speed. The search costs their fourth power, so a wider one starts coarse.
_MOST_STEPS, _BINNED_STEPS = 20, 12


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
    flicker = _flicker(patch.electrons, patch.usable, patch.variance, side_weight(psf_sigma), chip_frames)
    flicker /= 1 + flicker / max(_MOST_PER_SAMPLE, flicker.sum() / len(times) / 10)
    found = path.copy()
    # One step in speed moves the ends of the path by three quarters of a pixel.
    speed_step = 1.5 / (times[-1] - times[0])
    speed_steps = speed / speed_step
    if math.ceil(radius) * speed_steps > _MOST_STEPS**2:
        # A path that begins or ends far outside the window holds too little of the light to be found.
        side = max(flicker.shape[:2])
        radius, speed_steps = min(radius, side), min(speed_steps, side)
        binning = max(math.ceil(math.sqrt(radius * speed_steps) / _BINNED_STEPS), 2)
        found[:2] = _best_binned_path(flicker, times, found, binning, radius, speed_step, speed_steps)
        radius, speed_steps = min(radius, binning), min(speed_steps, 2 * binning)
    found[:2] = _best_path(flicker, times, found, 1.0, math.ceil(radius), speed_step, round(speed_steps))
    found[:2] = _best_path(flicker, times, found, 0.25, 3, speed_step / 2, 2 if speed > speed_step / 2 else 0)
    return found


def _best_binned_path(
    flicker: Floats,
    times: Floats,
    path: Floats,
    binning: int,
    radius: float,
    speed_step: float,
    speed_steps: float,
) -> Floats:
    """A first, coarse search, over the highest flicker in each square of `binning` pixels."""
    for axis in (0, 1):
        flicker = np.maximum.reduceat(flicker, np.arange(0, flicker.shape[axis], binning), axis)
    first_centre = np.array([[(binning - 1) / 2], [0.0]])
    start = (path[:2] - first_centre) / binning
    steps = math.ceil(radius / binning), math.ceil(speed_steps / binning)
    best = _best_path(np.ascontiguousarray(flicker), times, start, 1.0, steps[0], speed_step, steps[1])
    return best * binning + first_centre


@kernel(fast=True)
def _flicker(electrons: Floats, usable: Floats, variance: float, side: float, lag: int) -> Floats:
    """Squared second differences over one chip, in units of their noise. Passing stars cancel in them."""
    rows, columns, frames = electrons.shape
    flicker = np.zeros((rows, columns, frames))
    taps, smooth, whole = np.array([side, 1.0, side]), np.empty(frames), np.empty(frames)
    noise = 6.0 * variance * (1 + 2 * side * side) ** 2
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
                score = bend * bend / (noise + 6.0 * steady + (_STAR_CURVATURE * steady) ** 2)
                flicker[y, x, t] = whole[t - lag] * whole[t] * whole[t + lag] * score
    return flicker


@kernel(fast=True)
def _best_path(
    flicker: Floats, times: Floats, path: Floats, step: float, steps: int, speed_step: float, speed_steps: int
) -> Floats:
    rows, columns, frames = flicker.shape
    best, most = np.zeros((2, 2)), -1.0
    totals = np.empty((2 * steps + 1, 2 * steps + 1))
    for a in range(-speed_steps, speed_steps + 1):
        for b in range(-speed_steps, speed_steps + 1):
            vx, vy = path[1, 0] + a * speed_step, path[1, 1] + b * speed_step
            totals[:] = 0.0
            for t in range(frames):
                left = path[0, 0] + vx * times[t] - steps * step + 0.5
                top = path[0, 1] + vy * times[t] - steps * step + 0.5
                for j in range(len(totals)):
                    y = math.floor(top + j * step)
                    if 0 <= y < rows:
                        for i in range(len(totals)):
                            x = math.floor(left + i * step)
                            if 0 <= x < columns:
                                totals[j, i] += flicker[y, x, t]
            for j in range(len(totals)):
                for i in range(len(totals)):
                    if totals[j, i] > most:
                        most = totals[j, i]
                        best[0, 0], best[1, 0] = path[0, 0] + (i - steps) * step, vx
                        best[0, 1], best[1, 1] = path[0, 1] + (j - steps) * step, vy
    return best
