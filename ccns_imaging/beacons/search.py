"""The cold start: candidates for beacons among thousands of stars, from a short burst of full frames."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from photutils.centroids import centroid_com
from photutils.detection import find_peaks
from scipy.ndimage import median_filter
from scipy.special import chdtri

from ccns_core.arrays import Floats, Ints, Pixels
from ccns_imaging.beacons.blink_map import blink_map
from ccns_imaging.beacons.derotation import derotate_frame
from ccns_imaging.camera.rig import Rig
from ccns_imaging.centroid import hot_pixels
from ccns_imaging.errors import MissingFrameError
from ccns_imaging.io.source import FrameSource, time_tags
from ccns_imaging.photos import bright_mask
from ccns_imaging.stars.attitude_path import ORBIT_RATE, AttitudePath

_LEAST_FRAMES = 8
_MOST_PER_SENSOR = 24
_DRIFT_SIGMAS_PER_TERM, _MOST_TERMS = 1.3, 5
_LONGEST_DRIFT_SIGMAS = 3.0  # a trend that followed a longer drift would swallow the blinking too
_LIT_SIGMAS, _DARKEST_SIGMAS = 3.0, 2.5
_BORDER_SHARE = 0.6  # of the travel: half lies on either side of the middle frame, and more in the corners
_PATTERN_ROWS, _PATTERN_COLUMNS = 512, 31  # over which a column's offset, and its neighbours', are judged


class Candidates(NamedTuple):
    """What a burst shows."""

    directions: Floats  # (n, 3) inertial: where light came and went, strongest first
    strengths: Floats  # (n,) χ²
    column_offsets: Floats  # (width,) electrons of fixed pattern, even one of which pulls a faint beacon
    hot_pixels: Ints  # (m, 2) x and y; sought only where frames are de-rotated


def find_candidates(
    source: FrameSource, rig: Rig, sensor: int, frames: range, attitude: AttitudePath, false_alarm: float
) -> Candidates:
    """Search one sensor. Lost frames are skipped; with too few left, nothing is found.

    `false_alarm` is the chance that noise in any one pixel is taken for a candidate.
    """
    counts, numbers = _read_burst(source, rig, sensor, frames)
    hot = np.empty((0, 2), np.int64)
    if len(numbers) < _LEAST_FRAMES:
        return Candidates(np.empty((0, 3)), np.empty(0), np.zeros(counts.shape[2]), hot)
    readout, focal_px, psf_sigma = rig.readout, rig.lenses[sensor, 0], rig.sensors[sensor].psf_sigma_px
    times = time_tags(source, readout, np.array([sensor]), numbers)[0] - attitude.epoch_s
    middle = attitude.at(float(times.mean()))
    stride = max(counts.shape[1] // _PATTERN_ROWS, 1)
    level = counts[:, ::stride].mean(axis=0, dtype=np.float32) * readout.gain_e_per_adu
    column_offsets = _column_offsets(level)

    px_per_rate = focal_px * (times[-1] - times[0])
    stars_stay = math.hypot(*attitude.rate) * px_per_rate < _LONGEST_DRIFT_SIGMAS * psf_sigma
    derotate = not (attitude.is_uniform and attitude.is_steady(focal_px) and stars_stay)
    if derotate:
        sky = float(np.median(counts[0, ::8, ::8]))
        noise = math.sqrt(readout.variance_e2) / readout.gain_e_per_adu
        hot = _remove_hot_pixels(counts, sky, noise)
        # Resampling digs a ring about a particle hit, against which the other frames would seem lit.
        darkest = np.uint16(max(sky - _DARKEST_SIGMAS * noise, 0))
        for frame, time in zip(counts, times.tolist(), strict=True):
            turn = attitude.at(time) @ middle.T
            np.maximum(derotate_frame(frame, rig.sensors[sensor], turn), darkest, out=frame)
    # The further a star may drift during the burst, the more terms it takes to follow its light.
    drift_px = 0.0 if derotate else ORBIT_RATE * px_per_rate
    terms = min(2 + int(drift_px / psf_sigma / _DRIFT_SIGMAS_PER_TERM), len(numbers) - 4, _MOST_TERMS)
    trends = np.linalg.qr(np.vander(times - times.mean(), terms))[0].T
    threshold = float(chdtri(len(numbers) - terms, false_alarm))
    blink = blink_map(counts, trends, readout, psf_sigma, derotate)

    if blink.max() > threshold:
        blink[bright_mask(counts.min(axis=0), saturation=readout.saturation_adu, psf_sigma=psf_sigma)] = 0
    if derotate:  # Stars come and go in the strip that only some of the frames hold.
        travel_px = float(np.linalg.norm(np.ptp(attitude.turns_at(times), axis=0))) * focal_px
        border = 2 + round(travel_px * _BORDER_SHARE)
        blink[:border] = blink[-border:] = blink[:, :border] = blink[:, -border:] = 0
    peaks = np.empty((0, 3))
    if blink.max() > threshold:
        table = find_peaks(blink, threshold, box_size=5, n_peaks=_MOST_PER_SENSOR, centroid_func=centroid_com)
        table.sort("peak_value", reverse=True)
        peaks = np.column_stack([table["x_centroid"], table["y_centroid"], table["peak_value"]]).astype(float)
    directions = rig.unproject(np.full(len(peaks), sensor), peaks[:, :2]) @ middle
    return Candidates(directions, peaks[:, 2], column_offsets, hot)


def _read_burst(source: FrameSource, rig: Rig, sensor: int, frames: range) -> tuple[Pixels, Ints]:
    """The frames that are to be had, and their numbers."""
    width, height = rig.sizes[sensor]
    counts, numbers = np.empty((len(frames), height, width), np.uint16), list[int]()
    for frame in frames:
        with suppress(MissingFrameError):
            counts[len(numbers)] = source.read_frame(sensor, frame)
            numbers.append(frame)
    return counts[: len(numbers)], np.array(numbers, np.int64)


def _remove_hot_pixels(counts: Pixels, sky: float, noise: float) -> Ints:
    """Fill in pixels that are always lit, and alone, and give them. De-rotation would make them blink."""
    excess = counts.mean(axis=0, dtype=np.float32) - sky
    y, x = np.nonzero(hot_pixels(excess, noise / math.sqrt(len(counts)), among_stars=True))
    is_lit = counts[:, y, x].min(axis=0) > sky + _LIT_SIGMAS * noise
    counts[:, y[is_lit], x[is_lit]] = round(sky)
    return np.column_stack([x, y])[is_lit]


def _column_offsets(level: np.ndarray) -> Floats:
    """Each column's median above its neighbours', shrunk to zero as far as noise would explain it."""
    columns = np.ascontiguousarray(level.T)
    medians = np.median(columns, axis=1).astype(float)
    offsets = medians - median_filter(medians, _PATTERN_COLUMNS, mode="mirror")
    steps = np.abs(np.diff(columns[::8]))
    # The median of n Gaussian values has the variance πσ²/2n; the median step between two is 0.954σ.
    noise = np.pi / 2 * (np.median(steps) / 0.954) ** 2 / columns.shape[1]
    return offsets * max(0.0, 1 - 2 * noise / max(offsets.var(), 1e-12))
