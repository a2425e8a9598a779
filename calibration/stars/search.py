"""Candidate attitudes from patterns of four stars, by tetra3rs, for one trial camera after another."""

import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import product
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
_WIDEST_WINDOW = math.radians(100)
_BLIND_SPANS_DEG = (77, 51, 34, 23, 15, 10, 110, 160, 240, 6.7, 4.6, 3.2)
_WIDEST_PINHOLE, _NARROWEST_FISHEYE = math.radians(130), math.radians(55)
_PATTERN_CHOICES = ((0, 1.0), (1, 1.0), (-1, 1.0), (2, 1.0), (0, 0.5))
"""Steps towards smaller patterns, each with the central share of the field in which they are sought.

Small patterns fit into what a horizon leaves of the sky. Large ones are of brighter stars, which may be all
that a short exposure shows. The centre of the frame has the least distortion.
"""
_SEARCHES = ((0.006, 3000, 0.0), (0.012, 1000, 0.1), (0.004, 25_000, 0.0))
"""The tolerance on a pattern's edge ratios, the number of patterns to try, and a tilt in degrees.

tetra3rs finds no stars about a boresight within 0.01 degrees of a pole. The tilt moves the boresight away.
"""
_ASPECTS, _RINGS = 15, 6  # steps, to pixels of 1:2 and to an axis 40 degrees off
_STRETCH_STEP = 0.05  # between trial cameras; a pattern survives half as much
_database_lock = threading.Lock()


class _Trial(NamedTuple):
    """So many of the searches of the whole sky, in a central window of a camera."""

    camera: Camera
    window: float
    pattern_deg: int
    searches: int


def search_sky(
    pixels: Floats, shape: tuple[int, ...], fov: float | None, aspect: float, *, is_brief: bool
) -> Iterator[Candidate]:
    """The candidates of every trial, or if `is_brief` of the likeliest, for centroids, brightest first."""
    for camera, window, pattern_deg, searches in _trials(shape, fov, aspect, is_brief):
        seen = camera.unproject(pixels) @ image_from_sensor(camera).T
        central = pixels[np.abs(seen[:, :2]).max(axis=1) < math.tan(window / 2) * seen[:, 2]]
        if len(central) > MIN_STARS:
            chosen = central[well_spread(central)]
            yield from match_patterns(chosen, camera, FOV_TOLERANCE, pattern_deg, searches)


def _trials(shape: tuple[int, ...], fov: float | None, aspect: float, is_brief: bool) -> Iterator[_Trial]:
    """In the order in which they are likely to succeed soonest."""
    hinted = list(_cameras(shape, aspect, shape[1], fov)) if fov else []
    yield from _windows(hinted, _PATTERN_CHOICES[:1])
    if hinted and is_brief:
        return
    side = max(shape[1], shape[0] * aspect)
    blind = [each for span in _BLIND_SPANS_DEG for each in _cameras(shape, aspect, side, math.radians(span))]
    trials = [*_windows(hinted, _PATTERN_CHOICES[1:]), *_windows(blind, _PATTERN_CHOICES[:1])]
    if not is_brief:
        for trial in _windows(hinted[:1] or blind, _PATTERN_CHOICES[:1]):
            if trial.camera.projection == "pinhole" and trial.pattern_deg >= _QUICKLY_BUILT_DEG:
                trials += [trial._replace(camera=each, searches=1) for each in _stretched(trial.camera)]
        trials += _windows(blind, _PATTERN_CHOICES[1:])
    yield from (trial for trial in trials if trial.pattern_deg >= _QUICKLY_BUILT_DEG)
    yield from (trial for trial in trials if trial.pattern_deg < _QUICKLY_BUILT_DEG and not is_brief)


def _cameras(shape: tuple[int, ...], aspect: float, side_px: float, angle: float) -> Iterator[Camera]:
    """The pinhole and the fisheye in which so many pixels span this angle, if such lenses exist."""
    height, width = shape
    focals = {"pinhole": side_px / 2 / math.tan(angle / 2)} if angle < _WIDEST_PINHOLE else {}
    focals |= {"fisheye": side_px / angle} if angle > _NARROWEST_FISHEYE else {}
    for kind, focal in focals.items():
        yield Camera(width, height, focal, focal / aspect, width / 2 - 0.5, height / 2 - 0.5, projection=kind)


def _windows(cameras: list[Camera], choices: Sequence[tuple[int, float]]) -> Iterator[_Trial]:
    for camera, (step, share) in product(cameras, choices):
        span = max(camera.width / camera.fx, camera.height / camera.fy)
        angle = span if camera.projection == "fisheye" else 2 * math.atan(span / 2)
        window = share * min(angle, _WIDEST_WINDOW)
        size = step + np.abs(np.log(np.radians(_PATTERNS_DEG) / window)).argmin()
        if 0 <= size < len(_PATTERNS_DEG):
            is_costly = _PATTERNS_DEG[size] < _QUICKLY_BUILT_DEG and len(choices) > 1
            yield _Trial(camera, window, _PATTERNS_DEG[size], 1 if is_costly else len(_SEARCHES))


def _stretched(camera: Camera) -> Iterator[Camera]:
    """Cameras that stretch the patterns: with pixels of another shape, or an axis far from the centre."""
    for power in sorted(range(-_ASPECTS, _ASPECTS + 1), key=abs)[1:]:
        yield replace(camera, fy=camera.fy * (1 + _STRETCH_STEP) ** power)
    for ring in range(1, _RINGS + 1):
        cosine = 1 / (1 + ring * _STRETCH_STEP)  # of the centre's angle from the axis
        fx, fy = camera.lens[:2] * cosine**0.75  # between the lens's focal length and its scale there
        if fx * (tangent := math.tan(math.acos(cosine))) < 1.5 * max(camera.width, camera.height):
            for axis in tangent * np.exp(2j * np.pi * np.arange(8 * ring) / (8 * ring)):
                cx, cy = camera.cx + fx * axis.real, camera.cy + fy * axis.imag
                yield replace(camera, fx=fx, fy=fy, cx=cx, cy=cy)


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
            # It comes in single precision, so it must be made orthogonal again.
            found = Rotation.from_matrix(result.rotation_matrix_icrs_to_camera).as_matrix()
            yield Candidate(zoomed, image_from_sensor(zoomed).T @ tilt.T @ found, result.parity_flip)


@lru_cache(maxsize=10)  # a blind search uses nine
def _database(fov_deg: int) -> tetra3rs.SolverDatabase:
    """Patterns from the bundled catalogue. They build so fast that no file need keep them."""
    return tetra3rs.SolverDatabase.generate_from_gaia(
        max_fov_deg=fov_deg,
        pattern_max_error=0.003,
        lattice_field_oversampling=50 if fov_deg > 8 else 20,
        verification_stars_per_fov=100,
    )
