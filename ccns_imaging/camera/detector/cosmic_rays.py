"""Charged particles that cross the sensitive layer, which is taken to be one pixel thick."""

import math
from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Floats, Ints
from ccns_core.jit import kernel
from ccns_imaging.camera.detector.counters import draw, uniform
from ccns_imaging.vector import ZERO, Singles

_LONGEST_PX = 30.0  # a grazing track would otherwise have no end
_STEPS_PER_PX = 8


class CosmicRays(NamedTuple):
    """The mean number of hits in an exposure, and the electrons that one leaves along each pixel."""

    key: np.uint64
    mean_count: float
    e_per_px: float


@kernel
def hit_points(rays: CosmicRays, sensor: int, frame: int, size: Ints) -> Floats:
    """Rows (track, x, y, electrons): the points at which the tracks in a frame leave their charge.

    Hits are a Poisson process, from an isotropic flux, so the squared sine of incidence is uniform.
    """
    key, points = draw(draw(rays.key, sensor), frame), []
    track, waited = ZERO, -math.log(uniform(key, ZERO - 1))
    while waited < rays.mean_count:
        sine2, azimuth = uniform(key, 4 * track), 2 * math.pi * uniform(key, 4 * track + 1)
        x, y = uniform(key, 4 * track + 2) * size[0] - 0.5, uniform(key, 4 * track + 3) * size[1] - 0.5
        length = min(math.sqrt(sine2 / (1 - sine2)), _LONGEST_PX)
        dx, dy = length * math.cos(azimuth), length * math.sin(azimuth)
        steps = 1 + int(_STEPS_PER_PX * (abs(dx) + abs(dy)))
        electrons = rays.e_per_px * math.sqrt(1 + length * length) / steps
        for step in range(steps):
            along = (step + 0.5) / steps - 0.5
            points.append((float(track), x + along * dx, y + along * dy, electrons))
        track += 1
        waited -= math.log(uniform(key, -1 - track))
    return np.array(points) if points else np.empty((0, 4))


@kernel
def add_hits(
    charge: Singles, sensors: Ints, corners: Ints, frames: Ints, sizes: Ints, rays: CosmicRays
) -> None:
    """Add each track to the pixels (windows, frames, height, width) under it; no PSF blurs it."""
    for n, sensor in enumerate(sensors):
        for k, frame in enumerate(frames):
            for _, x, y, electrons in hit_points(rays, sensor, frame, sizes[sensor]):
                column, row = math.floor(x + 0.5) - corners[n, 0], math.floor(y + 0.5) - corners[n, 1]
                if 0 <= row < charge.shape[2] and 0 <= column < charge.shape[3]:
                    charge[n, k, row, column] += electrons
