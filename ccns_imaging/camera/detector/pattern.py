"""What is fixed to each pixel: its response and its dark current, measured or drawn from a key."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Floats, Ints
from ccns_core.jit import helper, kernel
from ccns_imaging.camera.detector.counters import draw, draw_patch, fill_normals, patch_steps, root_key
from ccns_imaging.camera.detector.model import Detector
from ccns_imaging.vector import Singles, borrowed, polynomial

_LARGE_PX, _FEW_HOT = 2**18, 0.01  # in such an image, it pays to keep a list of so few hot pixels


@dataclass(frozen=True, eq=False)
class PixelMaps:
    """Images (height, width): each pixel's relative response, and its dark current in electrons a second."""

    flat: Singles | None = None
    dark_e_per_s: Singles | None = None


def crops(image: Singles, corners: Ints, height: int, width: int) -> Singles:
    """Windows (n, 1, height, width) of a map. Rows beyond it, as blooming asks for, repeat its edge."""
    rows = np.clip(corners[:, 1, None] + np.arange(height), 0, len(image) - 1)
    windows = np.lib.stride_tricks.sliding_window_view(image, width, axis=1)
    return windows[rows, corners[:, 0, None]][:, None]


class FixedPattern(NamedTuple):
    """The statistics of the pattern, with charges per exposure."""

    key: np.uint64
    dark_e: np.float32
    dark_spread_e: np.float32
    prnu: np.float32
    dead_fraction: np.float32
    vignetting: np.float32
    hot_fraction: np.float32
    hot_slope_e: np.float32


def fixed_pattern(detector: Detector, exposure_s: float, vignetting: float, seed: int) -> FixedPattern:
    dark, hot = detector.dark_e_per_s * exposure_s, detector.hot_pixel_fraction
    slope = 2 * detector.hot_pixel_e_per_s * exposure_s / max(hot, 1e-12)
    levels = dark, dark * detector.dsnu, detector.prnu, detector.dead_pixel_fraction, vignetting, hot, slope
    return FixedPattern(root_key(seed, "pattern"), *np.array(levels, np.float32))


def apply_pattern(
    light: Singles, sensors: Ints, corners: Ints, fields: Floats, pattern: FixedPattern
) -> None:
    """Turn light (windows, frames, height, width) into charge, in place: light × response + dark.

    Response and dark current are normal about their means, cut off at zero. Vignetting multiplies
    the response by 1 - vignetting × (r / corner radius)². A hot pixel's extra charge is uniform
    between 0 and twice the mean. `fields` is `Instrument.fields`.
    """
    varies = pattern.dark_spread_e or pattern.prnu or pattern.dead_fraction or pattern.vignetting
    if varies or pattern.hot_fraction > _FEW_HOT or light.size < _LARGE_PX or light.shape[:2] != (1, 1):
        _draw_pattern(light, sensors, corners, fields, pattern)
        return
    places, dark_e = _hot_pixels(pattern, int(sensors[0]), tuple(corners[0]), light.shape)
    hot = light.take(places) + dark_e
    light += pattern.dark_e
    light.put(places, hot)


@lru_cache(maxsize=32)
def _hot_pixels(pattern: FixedPattern, sensor: int, corner: tuple, shape: tuple) -> tuple[Ints, Singles]:
    dark_e = np.zeros(shape, np.float32)
    _draw_pattern(dark_e, np.array([sensor]), np.array([corner]), np.zeros((sensor + 1, 3)), pattern)
    places = np.flatnonzero(dark_e != pattern.dark_e)
    return places, dark_e.take(places)


def _draw_pattern(
    light: Singles, sensors: Ints, corners: Ints, fields: Floats, pattern: FixedPattern
) -> None:
    width = light.shape[3]
    scratch = patch_steps(1, width), np.empty((2, width), np.int32), np.empty((3, width), np.float32)
    _apply_by_rows(light, sensors, corners, fields, pattern, scratch)


@kernel
def _apply_by_rows(
    light: Singles, sensors: Ints, corners: Ints, fields: Floats, pattern: FixedPattern, scratch: tuple
) -> None:
    light, fields, (steps, bits, work) = borrowed((light, fields, scratch))
    for n in range(len(sensors)):
        x, (cx, cy, per_corner) = corners[n, 0], fields[sensors[n]]
        dimming, response, dark = pattern.vignetting * per_corner, work[0], work[1]
        for i in range(len(steps)):
            work[2, i] = dimming * (x + i - cx) ** 2
        for row in range(light.shape[2]):
            y = corners[n, 1] + row
            draw_patch(bits[0], bits[1], draw(pattern.key, sensors[n]), x, y, steps)
            _row_pattern(bits, work, pattern, np.float32(1 - dimming * (y - cy) ** 2))
            for frame in range(light.shape[1]):
                pixels = light[n, frame, row]
                for i in range(len(pixels)):
                    pixels[i] = polynomial(pixels[i], (dark[i], response[i]))


@helper
def _row_pattern(bits: np.ndarray, work: Singles, pattern: FixedPattern, centre: np.float32) -> None:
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
