"""How much each pixel of a burst of frames blinks."""

import cv2
import numpy as np

from ccns_core.arrays import Floats, Pixels
from ccns_core.jit import kernel
from ccns_imaging.beacons.derotation import ringing_variance
from ccns_imaging.beacons.patch import is_hit
from ccns_imaging.camera.rig import Readout

_STAR_WOBBLE = 0.03  # the share of a star's peak by which drift and jitter may take it from its trend
_NEARLY_FULL = 0.9  # a pixel with this mean may be clipped in some frames


def blink_map(
    burst: Pixels, trends: Floats, readout: Readout, psf_sigma: float, derotated: bool
) -> np.ndarray:
    """χ² of each pixel's PSF-filtered light about a smooth trend in time.

    Stars, hot pixels and glare follow such a trend; a beacon does not. Single-frame hits and saturated
    pixels are left out.

    Parameters
    ----------
    burst : (frames, rows, columns) counts.
    trends : (terms, frames) orthonormal polynomials.
    derotated : whether the frames were resampled, which makes stars ring.
    """
    side, gain, bias, floor = np.array(
        [side_weight(psf_sigma), readout.gain_e_per_adu, readout.bias_adu, readout.variance_e2], np.float32
    )
    scatter, level = _scatter(burst, np.ascontiguousarray(trends, np.float32), side, gain, bias, floor)
    light, near = np.maximum(level, 0, out=level), np.ones((3, 3), np.uint8)
    peak, taps = cv2.dilate(light, near), np.array([side**2, 1, side**2])
    variance = cv2.sepFilter2D(floor + light, -1, taps, taps)
    variance += np.square(_STAR_WOBBLE * (1 + side) ** 2 * (peak - cv2.erode(light, near)))
    if derotated:
        variance += ringing_variance(light)
    scatter[peak >= _NEARLY_FULL * (readout.saturation_adu - bias) * gain] = 0
    return scatter / variance


def side_weight(psf_sigma: float) -> float:
    """The outer taps of a three-tap filter matched to the PSF at an unknown place in the pixel."""
    return float(np.exp(-0.5 / (psf_sigma**2 + 1 / 6)))


@kernel(fast=True)
def _scatter(
    burst: Pixels, trends: np.ndarray, side: float, gain: float, bias: float, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """The sum of squares of each pixel's PSF-filtered electrons about its trend, and its mean electrons."""
    frames, rows, columns = burst.shape
    level = np.empty((rows, columns), np.float32)
    scatter = np.zeros((rows, columns), np.float32)
    # Three rows of every frame at a time stay in the cache.
    ring = np.zeros((3, frames, columns), np.float32)
    line, base = np.empty(columns, np.float32), np.empty(columns, np.float32)
    sums = np.empty((len(trends), columns), np.float32)
    for y in range(rows):
        for x in range(columns):
            base[x] = burst[0, y, x]
        for t in range(1, frames):
            for x in range(columns):
                base[x] = min(base[x], np.float32(burst[t, y, x]))
        level[y] = 0.0
        for t in range(frames):
            before, after = abs(t - 1), frames - 1 - abs(frames - 2 - t)
            for x in range(columns):
                value = (np.float32(burst[t, y, x]) - base[x]) * gain
                neighbour = (np.float32(max(burst[before, y, x], burst[after, y, x])) - base[x]) * gain
                variance = floor + max((base[x] - bias) * gain, np.float32(0))
                line[x] = neighbour if is_hit(value, neighbour, variance) else value
                level[y, x] += (line[x] + (base[x] - bias) * gain) / np.float32(frames)
            for x in range(columns - 2):
                ring[y % 3, t, x + 1] = line[x + 1] + side * (line[x] + line[x + 2])
        if y >= 2:
            sums[:] = 0.0
            above, middle, below = ring[(y - 2) % 3], ring[(y - 1) % 3], ring[y % 3]
            for t in range(frames):
                for x in range(columns):
                    line[x] = middle[t, x] + side * (above[t, x] + below[t, x])
                    scatter[y - 1, x] += line[x] * line[x]
                for k in range(len(trends)):
                    trend = trends[k, t]
                    for x in range(columns):
                        sums[k, x] += line[x] * trend
            for k in range(len(trends)):
                for x in range(columns):
                    scatter[y - 1, x] -= sums[k, x] * sums[k, x]
    return scatter, level
