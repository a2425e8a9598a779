"""What is fixed to each pixel: its response and its dark current. Drawn afresh from the key, never stored."""

from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Floats, Ints
from ccns_core.jit import helper, kernel
from ccns_imaging.camera.detector.counters import draw, draw_patch, fill_normals, patch_steps
from ccns_imaging.camera.detector.model import Detector
from ccns_imaging.vector import Singles, borrowed, polynomial


class PatternLevels(NamedTuple):
    """The statistics of the pattern, with charges per exposure."""

    prnu: np.float32
    dark_e: np.float32
    dark_spread_e: np.float32
    hot_fraction: np.float32
    hot_slope_e: np.float32
    dead_fraction: np.float32
    vignetting: np.float32


def pattern_levels(detector: Detector, exposure_s: float, vignetting: float) -> PatternLevels:
    """The constants of `apply_fixed_pattern`."""
    dark = detector.dark_e_per_s * exposure_s
    values = (
        detector.prnu,
        dark,
        dark * detector.dsnu,
        detector.hot_pixel_fraction,
        2 * detector.hot_pixel_e_per_s * exposure_s / max(detector.hot_pixel_fraction, 1e-12),
        detector.dead_pixel_fraction,
        vignetting,
    )
    return PatternLevels(*np.array(values, np.float32))


def apply_fixed_pattern(
    light: Singles, sensors: Ints, corners: Ints, fields: Floats, pattern: PatternLevels, key: np.uint64
) -> None:
    """Turn light (windows, frames, height, width) into charge, in place: light × response + dark.

    Response and dark current are normal about their means, cut off at zero. Vignetting multiplies
    the response by 1 - vignetting × (r / corner radius)². A hot pixel's extra charge is uniform
    between 0 and twice the mean. `fields` is `Instrument.fields`.
    """
    width = light.shape[3]
    scratch = np.empty((2, width), np.int32), np.empty((3, width), np.float32)
    _apply_by_rows(light, sensors, corners, fields, pattern, key, patch_steps(1, width), *scratch)


@kernel
def _apply_by_rows(
    light: Singles,
    sensors: Ints,
    corners: Ints,
    fields: Floats,
    pattern: PatternLevels,
    key: np.uint64,
    steps: np.ndarray,
    bits: np.ndarray,
    work: Singles,
) -> None:
    light, fields, steps, bits, work = borrowed((light, fields, steps, bits, work))
    height, width = light.shape[2:]
    for n in range(len(sensors)):
        x, (cx, cy, per_corner) = corners[n, 0], fields[sensors[n]]
        dimming = pattern.vignetting * per_corner
        for i in range(width):
            work[2, i] = dimming * (x + i - cx) ** 2
        for row in range(height):
            y = corners[n, 1] + row
            centre = np.float32(1 - dimming * (y - cy) ** 2)
            draw_patch(bits[0], bits[1], draw(key, sensors[n]), x, y, steps)
            _row_pattern(bits, work, pattern, centre)
            _expose(light, n, row, work)


@helper
def _row_pattern(bits: np.ndarray, work: Singles, pattern: PatternLevels, centre: np.float32) -> None:
    high, low, response, dark, dimming = bits[0], bits[1], work[0], work[1], work[2]
    zero = np.float32(0)
    fill_normals(high, low, response, dark)
    for i in range(len(high)):
        # Hashed again, the same bits are as good as new for choosing the rare bad pixels.
        rehashed = np.int32(np.int32(high[i] ^ np.int32(low[i] * 0x2C1B3C6D)) * 0x297A2D39)
        uniform = np.float32(np.int32((rehashed >> 1) & 0x7FFFFFFF)) * np.float32(2.0**-31)
        rank = uniform - pattern.dead_fraction
        hot = rank * pattern.hot_slope_e if rank < pattern.hot_fraction else zero
        alive = zero if uniform < pattern.dead_fraction else np.float32(1)
        gain = max(polynomial(response[i], (1.0, pattern.prnu)), zero)
        response[i] = alive * gain * max(centre - dimming[i], zero)
        dark[i] = alive * (max(polynomial(dark[i], (pattern.dark_e, pattern.dark_spread_e)), zero) + hot)


@helper
def _expose(light: Singles, window: int, row: int, work: Singles) -> None:
    response, dark = work[0], work[1]
    for frame in range(light.shape[1]):
        pixels = light[window, frame, row]
        for i in range(len(pixels)):
            pixels[i] = polynomial(pixels[i], (dark[i], response[i]))
