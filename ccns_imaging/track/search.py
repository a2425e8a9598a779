"""The cold start: blinking lights among thousands of stars, from a short burst of full frames."""

import warnings
from dataclasses import dataclass

import numpy as np
from photutils.centroids import centroid_com
from photutils.detection import find_peaks
from photutils.utils import NoDetectionsWarning

from ccns_imaging.arrays import Floats, Pixels
from ccns_imaging.errors import MissingFrameError
from ccns_imaging.frames.source import FrameSource
from ccns_imaging.geometry.rig import Rig
from ccns_imaging.jit import fast_kernel
from ccns_imaging.track.patch import is_hit, read_variance

_LEAST_FRAMES = 6
_MOST_PER_SENSOR = 24
# Noise passes this about once in ten million pixels, with the twelve frames of a usual burst.
_THRESHOLD_OVER_FRAMES = 40.0
# The share of a star's peak by which its drift and jitter may depart from a straight line in time.
_STAR_WOBBLE = 0.03


@dataclass(frozen=True)
class Blinkers:
    """Pixels (n, 2) where light came and went, strongest first."""

    pixels: Floats
    strengths: Floats


def find_blinkers(source: FrameSource, rig: Rig, sensor: int, frames: range) -> Blinkers:
    """Search one sensor. Lost frames are skipped; with too few left, nothing is found."""
    burst, numbers = [], []
    for frame in frames:
        try:
            burst.append(source.read_frame(sensor, frame))
        except MissingFrameError:
            continue
        numbers.append(frame)
    nothing = Blinkers(np.empty((0, 2)), np.empty(0))
    if len(burst) < _LEAST_FRAMES:
        return nothing
    blink = blink_map(np.stack(burst), np.array(numbers, float), rig, sensor)
    threshold = len(burst) + _THRESHOLD_OVER_FRAMES
    if blink.max() <= threshold:
        return nothing
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NoDetectionsWarning)
        peaks = find_peaks(blink, threshold, box_size=5, n_peaks=_MOST_PER_SENSOR, centroid_func=centroid_com)
    if peaks is None:
        return nothing
    peaks.sort("peak_value", reverse=True)
    pixels = np.column_stack([peaks["x_centroid"], peaks["y_centroid"]]).astype(float)
    return Blinkers(pixels, np.array(peaks["peak_value"], float))


def blink_map(burst: Pixels, numbers: Floats, rig: Rig, sensor: int) -> np.ndarray:
    """χ² of each pixel's PSF-filtered light about a straight line in time.

    Stars, hot pixels and glare follow such a line; a beacon does not. Single-frame hits and
    saturated pixels are left out.
    """
    readout = rig.readout
    ramp = numbers - numbers.mean()
    ramp = (ramp / np.linalg.norm(ramp)).astype(np.float32)
    return _blink_map(
        burst,
        ramp,
        np.float32(side_weight(rig.sensors[sensor].psf_sigma_px)),
        np.float32(readout.gain_e_per_adu),
        np.float32(readout.bias_adu),
        np.float32(readout.saturation_adu),
        np.float32(read_variance(readout)),
    )


def side_weight(psf_sigma: float) -> float:
    """The outer taps of a three-tap filter matched to the PSF at an unknown place in the pixel."""
    return float(np.exp(-0.5 / (psf_sigma**2 + 1 / 6)))


@fast_kernel
def _blink_map(
    burst: Pixels, ramp: np.ndarray, side: float, gain: float, bias: float, saturation: float, floor: float
) -> np.ndarray:
    frames, rows, columns = burst.shape
    level = np.empty((rows, columns), np.float32)
    scatter = np.zeros((rows, columns), np.float32)
    # Three rows of every frame at a time stay in the cache.
    ring = np.zeros((3, frames, columns), np.float32)
    line, base = np.empty(columns, np.float32), np.empty(columns, np.float32)
    sums = np.empty((3, columns), np.float32)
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
                    value = middle[t, x] + side * (above[t, x] + below[t, x])
                    sums[0, x] += value
                    sums[1, x] += value * ramp[t]
                    sums[2, x] += value * value
            for x in range(columns):
                scatter[y - 1, x] = sums[2, x] - sums[0, x] ** 2 / np.float32(frames) - sums[1, x] ** 2
    _divide_by_variance(scatter, level, side, floor, (saturation - bias) * gain)
    return scatter


@fast_kernel
def _divide_by_variance(
    scatter: np.ndarray, level: np.ndarray, side: float, floor: float, full: float
) -> None:
    rows, columns = level.shape
    taps = np.array([side * side, 1.0, side * side], np.float32)
    for y in range(1, rows - 1):
        for x in range(1, columns - 1):
            if scatter[y, x] > _THRESHOLD_OVER_FRAMES * floor:
                variance, peak, lowest = 0.0, 0.0, np.inf
                for j in range(3):
                    for i in range(3):
                        light = max(level[y + j - 1, x + i - 1], 0.0)
                        variance += taps[j] * taps[i] * (floor + light)
                        peak, lowest = max(peak, light), min(lowest, light)
                wobble = _STAR_WOBBLE * (peak - lowest) * (1 + side) ** 2
                scatter[y, x] = scatter[y, x] / (variance + wobble**2) if peak < 0.9 * full else 0.0
            else:
                scatter[y, x] = 0.0
