"""De-rotation: resampling frames so that the stars stand still in them, however the body turns.

A window is moved by whole pixels as it is cut out, and by the fraction that remains with a Lanczos filter,
which keeps the noise nearly white. A sharp PSF is aliased by any such shift, so the fit puts its model of
the spot through the same filter.
"""

import math
from typing import NamedTuple

import cv2
import numpy as np
from numba import uint64

from ccns_core.arrays import Floats, Pixels
from ccns_core.jit import helper, kernel
from ccns_imaging.camera.rig import Sensor
from ccns_imaging.vector import Singles

TAPS_BEFORE, TAPS = 2, 6
"""A shifted pixel is made of `TAPS` pixels, of which `TAPS_BEFORE` come before its own."""

_MOST_LOST_WEIGHT = 0.05  # of the filter, that may fall on pixels which are not usable
# Resampling a sharp star leaves this share of its peak, different in each frame, up to this far from it.
_RINGING, _RINGING_PX = 0.05, 4
_RUN_ERROR_PX, _LONGEST_RUN = 1 / 64, 256
_CUBIC_SLOPE = -0.75  # Keys's a, as in OpenCV. It keeps the noise whiter than -0.5 does.


class Shifts(NamedTuple):
    """How each of k frames was shifted, in x and in y. All three are empty if the frames were left alone."""

    fractions: Floats  # (2, k) the part of the shift below one pixel, from 0 to 1
    taps: Floats  # (2, k, TAPS) the filter that took it out
    speeds: Floats  # (2, k) px/s at which the turn moved the image during the exposure


UNSHIFTED = Shifts(np.zeros((2, 0)), np.zeros((2, 0, TAPS)), np.zeros((2, 0)))


def lanczos_shifts(offsets: Floats, times: Floats) -> Shifts:
    """The filters that take out the fractions of image offsets (k, 2) at times (k,)."""
    fractions = np.ascontiguousarray(offsets.T % 1)
    distances = np.arange(TAPS) - TAPS_BEFORE - fractions[..., None]
    taps = np.sinc(distances) * np.sinc(distances / (TAPS / 2))
    speeds = np.ascontiguousarray(np.gradient(offsets, times, axis=0).T)
    return Shifts(fractions, taps / taps.sum(axis=2, keepdims=True), speeds)


def shift_samples(electrons: Floats, usable: Floats, shifts: Shifts) -> tuple[Floats, Floats]:
    """Filter samples (rows, columns, frames), and their marks of 1 and 0. Both lose TAPS − 1 a side."""
    still_usable = (_filter(1 - usable, np.abs(shifts.taps)) < _MOST_LOST_WEIGHT).astype(float)
    return _filter(electrons, shifts.taps) * still_usable, still_usable


def ringing_variance(level: np.ndarray) -> np.ndarray:
    """The variance that resampling adds to each pixel, given the pixels' mean electrons."""
    near = np.ones((2 * _RINGING_PX + 1,) * 2, np.uint8)
    return np.square(_RINGING * cv2.morphologyEx(level, cv2.MORPH_GRADIENT, near))


def derotate_frame(counts: Pixels, sensor: Sensor, body_from_reference: Floats) -> Pixels:
    """A full frame as it would have looked before the body turned by this small rotation.

    The lens is taken as a pinhole, which is close enough for shifts of a few pixels.
    """
    camera, mounting = sensor.camera, sensor.sensor_from_body
    pinhole = np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])
    homography = pinhole @ mounting @ body_from_reference @ mounting.T @ np.linalg.inv(pinhole)
    warped = np.empty(counts.shape, np.uint16)
    _warp(warped, counts, homography, np.empty(_run_length(homography, counts.shape) + 3, np.float32))
    return warped


def _run_length(homography: Floats, shape: tuple[int, ...]) -> int:
    """How many pixels of a row move so nearly alike that they can share one filter."""
    corners = np.array([[x, y, 1] for x in (0, shape[1]) for y in (0, shape[0])])
    here, beside = (points @ homography.T for points in (corners, corners + np.array([1, 0, 0])))
    slope = np.abs(beside[:, :2] / beside[:, 2:] - here[:, :2] / here[:, 2:] - [1, 0]).max()
    return math.ceil(2 * _RUN_ERROR_PX / max(slope, 2 * _RUN_ERROR_PX / _LONGEST_RUN))


@helper(inline=True)
def _cubic_taps(fraction: float) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    rest = 1 - fraction
    first, last = _CUBIC_SLOPE * fraction * rest * rest, _CUBIC_SLOPE * rest * fraction * fraction
    second = rest * rest * (1 + 2 * fraction) - last
    return np.float32(first), np.float32(second), np.float32(1 - first - second - last), np.float32(last)


@kernel(fast=True)
def _warp(warped: Pixels, counts: Pixels, homography: Floats, line: Singles) -> None:
    """Bicubic, and run by run: down the columns into `line`, then along it. The edge's pixels repeat."""
    (height, width), run, h = counts.shape, len(line) - 3, homography
    for y in range(height):
        for start in range(0, width, run):
            length = min(run, width - start)
            x = start + (length - 1) / 2
            scale = 1 / (h[2, 0] * x + h[2, 1] * y + h[2, 2])
            from_x = (h[0, 0] * x + h[0, 1] * y + h[0, 2]) * scale - (length - 1) / 2
            from_y = (h[1, 0] * x + h[1, 1] * y + h[1, 2]) * scale
            from_x, from_y = min(max(-2.0 * width, from_x), width), min(max(-2.0, from_y), height)
            left, top = math.floor(from_x) - 1, math.floor(from_y) - 1

            a, b, c, d = _cubic_taps(from_y - top - 1)
            p, q = counts[min(max(top, 0), height - 1)], counts[min(max(top + 1, 0), height - 1)]
            r, s = counts[min(max(top + 2, 0), height - 1)], counts[min(max(top + 3, 0), height - 1)]
            if 0 <= left <= width - length - 3:  # A loop that need not clamp is vectorised.
                for i in range(length + 3):
                    at = uint64(left + i)
                    line[i] = a * p[at] + b * q[at] + c * r[at] + d * s[at]
            else:
                for i in range(length + 3):
                    at = uint64(min(max(left + i, 0), width - 1))
                    line[i] = a * p[at] + b * q[at] + c * r[at] + d * s[at]

            a, b, c, d = _cubic_taps(from_x - left - 1)
            for i in range(length):
                value = a * line[i] + b * line[i + 1] + c * line[i + 2] + d * line[i + 3] + np.float32(0.5)
                warped[y, uint64(start + i)] = np.int32(min(max(value, np.float32(0)), np.float32(65535)))


@kernel(fast=True)
def _filter(samples: Floats, taps: Floats) -> Floats:
    frames = samples.shape[2]
    rows, columns = samples.shape[0] - TAPS + 1, samples.shape[1] - TAPS + 1
    across, down = np.ascontiguousarray(taps[0].T), np.ascontiguousarray(taps[1].T)
    halfway, filtered = np.zeros((samples.shape[0], columns, frames)), np.zeros((rows, columns, frames))
    for y in range(samples.shape[0]):
        for x in range(columns):
            for tap in range(TAPS):
                for t in range(frames):
                    halfway[y, x, t] += across[tap, t] * samples[y, x + tap, t]
    for y in range(rows):
        for x in range(columns):
            for tap in range(TAPS):
                for t in range(frames):
                    filtered[y, x, t] += down[tap, t] * halfway[y + tap, x, t]
    return filtered
