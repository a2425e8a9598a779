"""The cold start: blinking lights among thousands of stars, from a short burst of full frames."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from photutils.centroids import centroid_com
from photutils.detection import find_peaks
from scipy.ndimage import median_filter

from ccns_imaging.arrays import Floats, Pixels
from ccns_imaging.detect import bright_mask
from ccns_imaging.errors import MissingFrameError
from ccns_imaging.frames.source import FrameSource
from ccns_imaging.geometry.rig import Rig
from ccns_imaging.jit import fast_kernel
from ccns_imaging.track.blocks import BODY_RATE
from ccns_imaging.track.patch import is_hit

_LEAST_FRAMES = 8
_MOST_PER_SENSOR = 24
# Noise passes this about once in ten million pixels, with the twelve frames of a usual burst.
_THRESHOLD_OVER_FRAMES = 40.0
# The share of a star's peak by which its drift and jitter may depart from the trend.
_STAR_WOBBLE = 0.03


@dataclass(frozen=True)
class Blinkers:
    """What a burst shows.

    Attributes
    ----------
    pixels, strengths : (n, 2) and (n,), where light came and went, strongest first.
    column_offsets : (width,) electrons of fixed pattern. Even one pulls a faint beacon sideways.
    """

    pixels: Floats
    strengths: Floats
    column_offsets: Floats


def find_blinkers(source: FrameSource, rig: Rig, sensor: int, frames: range) -> Blinkers:
    """Search one sensor. Lost frames are skipped; with too few left, nothing is found."""
    width, height = rig.sizes[sensor]
    counts, numbers = np.empty((len(frames), height, width), np.uint16), list[int]()
    for frame in frames:
        with suppress(MissingFrameError):
            counts[len(numbers)] = source.read_frame(sensor, frame)
            numbers.append(frame)
    if len(numbers) < _LEAST_FRAMES:
        return Blinkers(np.empty((0, 2)), np.empty(0), np.zeros(width))
    counts, readout, psf_sigma = counts[: len(numbers)], rig.readout, rig.sensors[sensor].psf_sigma_px
    # The further a star drifts during the burst, the more terms it takes to follow its light.
    drift = BODY_RATE * rig.lenses[sensor, 0] * (numbers[-1] - numbers[0]) * readout.frame_period_s
    terms = min(2 + int(drift / psf_sigma / 1.3), len(numbers) - 4, 5)
    trends = np.linalg.qr(np.vander(np.array(numbers) - np.mean(numbers), terms))[0].T
    chain = (readout.gain_e_per_adu, readout.bias_adu, readout.saturation_adu, readout.variance_e2)
    singles = np.array([side_weight(psf_sigma), *chain], np.float32)
    blink, level = _blink_map(counts, np.ascontiguousarray(trends, np.float32), *singles)
    threshold, peaks = len(numbers) + _THRESHOLD_OVER_FRAMES, np.empty((0, 3))
    if blink.max() > threshold:
        blink[bright_mask(counts.min(axis=0), saturation=readout.saturation_adu, psf_sigma=psf_sigma)] = 0
    if blink.max() > threshold:
        table = find_peaks(blink, threshold, box_size=5, n_peaks=_MOST_PER_SENSOR, centroid_func=centroid_com)
        table.sort("peak_value", reverse=True)
        peaks = np.column_stack([table["x_centroid"], table["y_centroid"], table["peak_value"]]).astype(float)
    return Blinkers(peaks[:, :2], peaks[:, 2], _column_offsets(level))


def _column_offsets(level: np.ndarray) -> Floats:
    """Each column's median above its neighbours', shrunk to zero as far as noise would explain it."""
    columns = np.ascontiguousarray(level[:: max(len(level) // 512, 1)].T)
    medians = np.median(columns, axis=1).astype(float)
    offsets = medians - median_filter(medians, 31, mode="mirror")
    steps = np.abs(np.diff(columns[::8]))
    # The median of n Gaussian values has the variance πσ²/2n; the median step between two is 0.954σ.
    noise = np.pi / 2 * (np.median(steps) / 0.954) ** 2 / columns.shape[1]
    return offsets * max(0.0, 1 - 2 * noise / max(offsets.var(), 1e-12))


def side_weight(psf_sigma: float) -> float:
    """The outer taps of a three-tap filter matched to the PSF at an unknown place in the pixel."""
    return float(np.exp(-0.5 / (psf_sigma**2 + 1 / 6)))


@fast_kernel
def _blink_map(
    burst: Pixels, trends: np.ndarray, side: float, gain: float, bias: float, saturation: float, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """χ² of each pixel's PSF-filtered light about a smooth trend in time, and its mean electrons.

    Stars, hot pixels and glare follow such a trend; a beacon does not. Single-frame hits and
    saturated pixels are left out.
    """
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
    _divide_by_variance(scatter, level, side, floor, (saturation - bias) * gain)
    return scatter, level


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
