"""Charged particles that cross the sensitive layer, which is taken to be one pixel thick."""

import math

import numpy as np

from ccns_core.arrays import Floats, Ints
from ccns_core.jit import kernel
from ccns_imaging.camera.detector.counters import draw, uniform
from ccns_imaging.vector import Singles

_LONGEST_PX = 30.0  # a grazing track would otherwise have no end
_STEPS_PER_PX = 8


@kernel
def hits(key: np.uint64, sensor: int, frame: int, size: Ints, mean_count: float, e_per_px: float) -> Floats:
    """Rows (x, y, dx, dy, electrons): the middle, the extent and the charge of each track in a frame.

    Hits are a Poisson process, from an isotropic flux, so the squared sine of incidence is uniform.
    """
    key = draw(draw(key, sensor), frame)
    count, waited = 0, -math.log(uniform(key, -1))
    while waited < mean_count:
        count += 1
        waited -= math.log(uniform(key, -1 - count))
    tracks = np.empty((count, 5))
    for i in range(count):
        sine2, azimuth = uniform(key, 4 * i), 2 * math.pi * uniform(key, 4 * i + 1)
        length = min(math.sqrt(sine2 / (1 - sine2)), _LONGEST_PX)
        tracks[i, 0] = uniform(key, 4 * i + 2) * size[0] - 0.5
        tracks[i, 1] = uniform(key, 4 * i + 3) * size[1] - 0.5
        tracks[i, 2], tracks[i, 3] = length * math.cos(azimuth), length * math.sin(azimuth)
        tracks[i, 4] = e_per_px * math.sqrt(1 + length * length)
    return tracks


@kernel
def track_points(tracks: Floats) -> Floats:
    """Rows (track, x, y, electrons): the points along each of `hits` at which its charge is left."""
    counts = 1 + (_STEPS_PER_PX * (np.abs(tracks[:, 2]) + np.abs(tracks[:, 3]))).astype(np.int64)
    points, row = np.empty((counts.sum(), 4)), 0
    for i, (x, y, dx, dy, electrons) in enumerate(tracks):
        for step in range(counts[i]):
            along = (step + 0.5) / counts[i] - 0.5
            points[row] = float(i), x + along * dx, y + along * dy, electrons / counts[i]
            row += 1
    return points


@kernel
def add_hits(
    charge: Singles,
    sensors: Ints,
    corners: Ints,
    frames: Ints,
    sizes: Ints,
    key: np.uint64,
    mean_count: float,
    e_per_px: float,
) -> None:
    """Add each track to the pixels (windows, frames, height, width) under it; no PSF blurs it."""
    for n in range(len(sensors)):
        for k in range(len(frames)):
            tracks = hits(key, sensors[n], frames[k], sizes[sensors[n]], mean_count, e_per_px)
            if not len(tracks):
                continue
            for _, x, y, electrons in track_points(tracks):
                column, row = math.floor(x + 0.5) - corners[n, 0], math.floor(y + 0.5) - corners[n, 1]
                if 0 <= row < charge.shape[2] and 0 <= column < charge.shape[3]:
                    charge[n, k, row, column] += electrons
