"""Candidate attitudes from patterns of four stars, by tetra3rs. Each has yet to be verified."""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import tetra3rs
from scipy.spatial.transform import Rotation

from ccns_core.arrays import Floats
from ccns_imaging.camera import Camera

_PATTERN_SOURCES = 60
_database_lock = threading.Lock()


class _PatternSearch(NamedTuple):
    """The tolerance on a pattern's edge ratios, the number of patterns to try, and a tilt of the camera.

    tetra3rs finds no stars about a boresight within 0.01 degrees of a pole. A tilt moves the boresight away.
    """

    tolerance: float
    budget: int
    tilt_deg: float = 0.0


# About 0.1 s if all fail.
_SEARCHES = (
    _PatternSearch(0.003, 2000),
    _PatternSearch(0.006, 3000),
    _PatternSearch(0.012, 1000),
    _PatternSearch(0.004, 25_000),
    _PatternSearch(0.004, 2000, tilt_deg=0.1),
)


@dataclass(frozen=True, eq=False)
class PatternMatch:
    """A rescaled camera and its attitude. If `mirrored`, both are for reversed columns.

    `searched_sr` is the solid angle in which the boresight was sought. `is_known` says that the lens, but
    for its scale, is believed, and is more than a first guess.
    """

    camera: Camera
    sensor_from_inertial: Floats
    mirrored: bool
    searched_sr: float = 4 * math.pi
    is_known: bool = False


def match_patterns(
    pixels: Floats, camera: Camera, fov_error: float, pattern_deg: int
) -> Iterator[PatternMatch]:
    """Pattern matches for centroids, brightest first, with ever more allowance for distortion.

    `fov_error` is a fraction of the field of view, and `pattern_deg` the field that the patterns suit.
    """
    fov_deg = math.degrees(2 * math.atan(camera.width / 2 / camera.fx))
    directions = camera.unproject(pixels[:_PATTERN_SOURCES])
    with _database_lock:
        database = _database(pattern_deg)
    for search in _SEARCHES:
        # A turn about x is the same turn in a mirrored image.
        tilt = Rotation.from_euler("x", search.tilt_deg, degrees=True).as_matrix()
        tilted = directions @ tilt.T
        ideal = camera.fx * tilted[:, :2] / tilted[:, 2:]
        result = database.solve_from_centroids(
            np.column_stack([ideal, np.arange(len(ideal), 0, -1)]),
            fov_estimate_deg=fov_deg,
            fov_max_error_deg=fov_deg * fov_error,
            image_shape=(camera.height, camera.width),
            match_max_error=search.tolerance,
            match_threshold=1e-3,
            # A budget of work, not of time, gives the same answer on every machine.
            solve_timeout_ms=None,
            max_patterns_checked=search.budget,
        )
        if isinstance(result, tetra3rs.SolveResult) and 0 < result.fov_deg < 180:
            zoom = camera.width / 2 / math.tan(math.radians(result.fov_deg) / 2) / camera.fx
            attitude = tilt.T @ np.array(result.rotation_matrix_icrs_to_camera, float)
            zoomed = replace(camera, fx=camera.fx * zoom, fy=camera.fy * zoom)
            yield PatternMatch(zoomed, attitude, result.parity_flip)


@lru_cache(maxsize=10)  # a blind search uses nine
def _database(fov_deg: int) -> tetra3rs.SolverDatabase:
    """Patterns from the bundled catalogue. They build so fast that no file need keep them."""
    return tetra3rs.SolverDatabase.generate_from_gaia(
        max_fov_deg=fov_deg,
        pattern_max_error=_SEARCHES[0].tolerance,
        lattice_field_oversampling=50 if fov_deg > 8 else 20,
        verification_stars_per_fov=100,
    )
