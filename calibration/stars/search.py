"""Candidate attitudes from patterns of four stars, by tetra3rs, for one trial camera after another."""

import math
import threading
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import tetra3rs
from scipy.spatial.transform import Rotation

from calibration.stars.matching import CHECKED_SOURCES, MIN_STARS, Candidate, well_spread
from ccns_core.arrays import Floats
from ccns_imaging.camera import Camera
from ccns_imaging.io import image_from_sensor

FOV_TOLERANCE = 0.25
"""The share by which each search lets the field differ from the one that it assumes."""

_PATTERNS_DEG = (77, 51, 34, 23, 15, 10, 7, 5, 3)
_QUICKLY_BUILT_DEG = 7  # the patterns for narrower fields take seconds to build, so they are tried last
_WIDEST_WINDOW_DEG = 100.0
_BLIND_SPANS_DEG = {"pinhole": (100, 77, 51, 34, 23, 15, 10, 6.7, 4.6, 3.2), "fisheye": (90, 130, 190, 280)}
_PATTERN_CHOICES = ((0, 1.0), (1, 1.0), (-1, 1.0), (2, 1.0), (0, 0.5))
"""Steps towards smaller patterns, each with the central share of the field in which they are sought.

Small patterns fit into what a horizon leaves of the sky. Large ones are of brighter stars, which may be all
that a short exposure shows. The centre of the frame has the least distortion.
"""
_SEARCHES = ((0.006, 3000, 0.0), (0.012, 1000, 0.1), (0.004, 25_000, 0.0))
"""The tolerance on a pattern's edge ratios, the number of patterns to try, and a tilt in degrees.

tetra3rs finds no stars about a boresight within 0.01 degrees of a pole. The tilt moves the boresight away.
"""
_STRETCH_STEP = 0.05  # between trial cameras; a pattern survives half as much
_database_lock = threading.Lock()


class _Trial(NamedTuple):
    """A search of the whole sky in a central window of a camera. Those of a lower tier come first."""

    tier: int
    camera: Camera
    window_deg: float
    pattern_deg: int
    searches: int = len(_SEARCHES)


def search_sky(
    pixels: Floats, shape: tuple[int, ...], fov: float | None, aspect: float, *, is_brief: bool
) -> Iterator[Candidate]:
    """The candidates of every trial, or if `is_brief` of the likeliest, for centroids, brightest first."""
    for trial in sorted(_trials(shape, fov, aspect, is_brief), key=lambda trial: trial.tier):
        seen = trial.camera.unproject(pixels) @ image_from_sensor(trial.camera).T
        inside = np.abs(seen[:, :2]).max(axis=1) < math.tan(math.radians(trial.window_deg) / 2) * seen[:, 2]
        if inside.sum() > MIN_STARS and not (is_brief and trial.tier):
            chosen = pixels[inside][well_spread(pixels[inside])]
            yield from match_patterns(chosen, trial.camera, FOV_TOLERANCE, trial.pattern_deg, trial.searches)


def _trials(shape: tuple[int, ...], fov: float | None, aspect: float, is_brief: bool) -> Iterator[_Trial]:
    height, width = shape
    side = max(width, round(height * aspect))
    guesses = [(width, fov, kind) for kind in _BLIND_SPANS_DEG if fov]
    if not (fov and is_brief):
        guesses += [
            (side, math.radians(span), kind) for kind, all in _BLIND_SPANS_DEG.items() for span in all
        ]
    for length, angle, projection in guesses:
        if angle < 0.9 if projection == "fisheye" else angle > 2.3:
            continue
        focal = length / angle if projection == "fisheye" else length / 2 / math.tan(angle / 2)
        camera = Camera(
            width, height, focal, focal / aspect, width / 2 - 0.5, height / 2 - 0.5, (0,) * 5, projection
        )
        span_deg = math.degrees(side / focal if projection == "fisheye" else 2 * math.atan(side / 2 / focal))
        is_hint = angle == fov
        for step, share in _PATTERN_CHOICES:
            window_deg = share * min(span_deg, _WIDEST_WINDOW_DEG)
            size = step + np.abs(np.log(np.divide(_PATTERNS_DEG, window_deg))).argmin()
            if not 0 <= size < len(_PATTERNS_DEG):
                continue
            is_first, is_slow = (step, share) == _PATTERN_CHOICES[0], _PATTERNS_DEG[size] < _QUICKLY_BUILT_DEG
            # A hint earns its own patterns at once, but not the seconds that narrower ones would take.
            tier = (0 if is_first else 1) if is_hint else (2 * bool(fov) if is_first else 4)
            tier += 6 * (is_slow and not (is_hint and is_first))
            yield _Trial(tier, camera, window_deg, _PATTERNS_DEG[size], 1 if is_slow and not is_first else 3)
            if is_first and projection == "pinhole" and not (is_brief or is_slow) and (is_hint or not fov):
                for each in _stretched(camera, is_hint):
                    yield _Trial(3 if is_hint else 5, each, window_deg, _PATTERNS_DEG[size], searches=1)


def _stretched(camera: Camera, any_aspect: bool) -> Iterator[Camera]:
    """Cameras that stretch the patterns: with pixels of another shape, or an axis far from the centre."""
    for power in range(1, 16 if any_aspect else 0):
        yield from (replace(camera, fy=camera.fy * (1 + _STRETCH_STEP) ** each) for each in (-power, power))
    for ring in range(1, 7):
        cosine = 1 / (1 + ring * _STRETCH_STEP)  # of the centre's angle from the axis
        focal = camera.fx * cosine**0.75  # between the lens's focal length and its scale there
        if (offset := focal * math.tan(math.acos(cosine))) < 1.5 * max(camera.width, camera.height):
            for bearing in np.linspace(0, math.tau, 8 * ring, endpoint=False):
                aspect = camera.fy / camera.fx
                cx, cy = (
                    camera.cx + offset * math.cos(bearing),
                    camera.cy + aspect * offset * math.sin(bearing),
                )
                yield replace(camera, fx=focal, fy=focal * aspect, cx=cx, cy=cy)


def match_patterns(
    pixels: Floats, camera: Camera, fov_error: float, pattern_deg: int, searches: int = len(_SEARCHES)
) -> Iterator[Candidate]:
    """Pattern matches for centroids, brightest first. Each has the camera zoomed about the frame's centre.

    `fov_error` is a fraction of the field of view, and `pattern_deg` the field that the patterns suit.
    """
    directions = camera.unproject(pixels[:CHECKED_SOURCES]) @ image_from_sensor(camera).T
    half = np.abs(directions[:, :2] / directions[:, 2:]).max(axis=0).clip(1e-3)
    fov, scale = 2 * math.atan(half[0]), 500 / half[0]  # of a pinhole 1000 px wide that just holds them
    with _database_lock:
        database = _database(pattern_deg)
    for tolerance, budget, tilt_deg in _SEARCHES[:searches]:
        # A turn about x is the same turn in a mirrored image.
        tilt = Rotation.from_rotvec([math.radians(tilt_deg), 0, 0]).as_matrix()
        tilted = directions @ tilt.T
        result = database.solve_from_centroids(
            np.column_stack([scale * tilted[:, :2] / tilted[:, 2:], np.arange(len(tilted), 0, -1)]),
            fov_estimate_rad=fov,
            fov_max_error_rad=fov * fov_error,
            image_shape=(math.ceil(2 * scale * half[1]), 1000),
            match_max_error=tolerance,
            match_threshold=1e-3,
            # A budget of work, not of time, gives the same answer on every machine.
            solve_timeout_ms=None,
            max_patterns_checked=budget,
        )
        if isinstance(result, tetra3rs.SolveResult) and 0 < result.fov_deg < 180:
            zoom = half[0] / math.tan(math.radians(result.fov_deg) / 2)
            x, y = camera.width / 2 - 0.5, camera.height / 2 - 0.5
            cx, cy = x + (-zoom if result.parity_flip else zoom) * (camera.cx - x), y + zoom * (camera.cy - y)
            zoomed = replace(camera, fx=camera.fx * zoom, fy=camera.fy * zoom, cx=cx, cy=cy)
            u, _, v = np.linalg.svd(
                np.array(result.rotation_matrix_icrs_to_camera, float)
            )  # single precision
            yield Candidate(zoomed, image_from_sensor(zoomed).T @ tilt.T @ u @ v, result.parity_flip)


@lru_cache(maxsize=10)  # a blind search uses nine
def _database(fov_deg: int) -> tetra3rs.SolverDatabase:
    """Patterns from the bundled catalogue. They build so fast that no file need keep them."""
    return tetra3rs.SolverDatabase.generate_from_gaia(
        max_fov_deg=fov_deg,
        pattern_max_error=0.003,
        lattice_field_oversampling=50 if fov_deg > 8 else 20,
        verification_stars_per_fov=100,
    )
