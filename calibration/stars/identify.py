"""Lost in space: from bare centroids to identified stars. tetra3rs proposes, and the whole frame must agree."""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import tetra3rs
from scipy.spatial import cKDTree
from scipy.special import bdtrc

from calibration.stars.attitude import fit_attitudes
from calibration.stars.bundle import RigCalibration, calibrate_rig
from calibration.stars.model import Priors
from calibration.stars.observations import StarObservations
from ccns_imaging.arrays import Floats, Ints
from ccns_imaging.errors import ImagingError
from ccns_imaging.geometry.camera import Camera
from ccns_imaging.geometry.rig import Rig, Sensor
from ccns_imaging.sky.catalog import StarCatalog, aberrate

_MIN_FOV_DEG, _MAX_FOV_DEG = 3.0, 70.0
_PATTERN_SOURCES, _CHECKED_SOURCES = 60, 150
_SEARCHES = ((0.003, 2000), (0.006, 3000), (0.012, 1000), (0.004, 25_000))
"""The tolerance on a pattern's edge ratios and the number of patterns to try: about 0.1 s if all fail."""
_MATCH_RADII = (0.012, 0.006, 0.003)
"""As fractions of the frame's width: the lens model improves at each step."""
_FREE_MATCHES = 6
"""A wrong attitude can claim this many: four from its pattern, and more by bending the lens."""
_FALSE_ALARM = 1e-9
_database_lock = threading.Lock()


@dataclass(frozen=True, eq=False)
class StarMatch:
    """An attitude and the stars that prove it.

    Attributes
    ----------
    sensor_from_inertial : (3, 3) the best fit for the camera as it was given.
    sources, stars : (k,) rows of the centroids, and the catalogue index of each.
    rms_px : the length of the residuals with that camera and attitude.
    """

    sensor_from_inertial: Floats
    sources: Ints
    stars: Ints
    rms_px: float


@dataclass(frozen=True, eq=False)
class Plate:
    """One camera and its attitude, fitted together to the centroids in rows `sources`."""

    fit: RigCalibration
    sources: Ints
    mirrored: bool = False

    @property
    def camera(self) -> Camera:
        return self.fit.rig.sensors[0].camera

    @property
    def sensor_from_inertial(self) -> Floats:
        return self.fit.rig.mountings[0] @ self.fit.attitudes.body_from_inertial[0]


def find_attitude(
    pixels: Floats, camera: Camera, catalog: StarCatalog, velocity: Floats | None = None
) -> StarMatch | None:
    """The attitude of a roughly known camera from centroids (n, 2), brightest first; None if there is no proof.

    The focal length may be 3% off and the distortion several pixels. Proof is a set of matches that chance
    would give less than once in 10⁹ trials. `velocity` is the observer's, barycentric, in m/s.
    """
    plate = identify(pixels, camera, catalog, velocity)
    if plate is None:
        return None
    seen, rig = plate.fit.observations.select(plate.fit.inliers), lone_rig(camera)
    loose = replace(seen, sigmas_px=np.full(len(seen), _MATCH_RADII[0] * camera.width))
    attitude = fit_attitudes(loose, rig, catalog, velocity).body_from_inertial[0]
    misses = seen.pixels - star_pixels(seen.stars, camera, attitude, catalog, velocity)
    rms = math.sqrt(2 * np.nanmean(misses**2))
    return StarMatch(attitude, plate.sources[plate.fit.inliers], seen.stars, rms)


def identify(
    pixels: Floats,
    camera: Camera,
    catalog: StarCatalog,
    velocity: Floats | None,
    *,
    fov_error: float = 0.03,
    may_be_mirrored: bool = False,
) -> Plate | None:
    """`find_attitude` with the lens refitted. A mirrored plate describes the image with its columns reversed."""
    pixels = np.asarray(pixels, float)
    if pixels.size and (pixels.ndim != 2 or pixels.shape[1] != 2):
        raise ImagingError(f"pixels: has shape {pixels.shape}, where (n, 2) is needed")
    rows = np.flatnonzero(np.isfinite(camera.unproject(pixels.reshape(-1, 2))[:, 0]))[:_CHECKED_SOURCES]
    if len(rows) <= _FREE_MATCHES:
        return None
    for proposal in _proposals(pixels[rows], camera, fov_error):
        if proposal.parity_flip and not may_be_mirrored:
            continue
        upright = mirror(pixels[rows], camera) if proposal.parity_flip else pixels[rows]
        zoom = camera.width / 2 / math.tan(math.radians(proposal.fov_deg) / 2) / camera.fx
        guess = replace(camera, fx=camera.fx * zoom, fy=camera.fy * zoom)
        attitude = np.array(proposal.rotation_matrix_icrs_to_camera, float)
        plate = _prove(upright, guess, attitude, catalog, velocity)
        if plate is not None:
            return Plate(plate.fit, rows[plate.sources], proposal.parity_flip)
    return None


def check_fov(fov: float, name: str) -> None:
    """Refuse a field, in radians, too narrow for the catalogue or too wide for the lens model."""
    if not _MIN_FOV_DEG <= round(math.degrees(fov), 9) <= _MAX_FOV_DEG:
        raise ImagingError(
            f"{name}: {math.degrees(fov):.3g} degrees is outside {_MIN_FOV_DEG:g} to {_MAX_FOV_DEG:g}, "
            "where stars can be identified"
        )


def mirror(pixels: Floats, camera: Camera) -> Floats:
    """Positions in the image with its columns reversed."""
    return pixels * [-1, 1] + [camera.width - 1, 0]


def lone_rig(camera: Camera) -> Rig:
    """A rig whose body is this one camera."""
    return Rig((Sensor(camera, np.eye(3)),))


def star_pixels(
    stars: Ints, camera: Camera, attitude: Floats, catalog: StarCatalog, velocity: Floats | None
) -> Floats:
    """Where catalogue stars fall in a camera with this `sensor_from_inertial`."""
    apparent = aberrate(catalog.directions[stars], np.zeros(3) if velocity is None else velocity)
    return camera.project(apparent @ attitude.T)


def stars_in_frame(
    camera: Camera, attitude: Floats, catalog: StarCatalog, velocity: Floats | None, limit: int
) -> tuple[Ints, Floats]:
    """The indices and pixels of the `limit` brightest stars in the frame."""
    stars = catalog.within(attitude[2], camera.corner_angle + 1e-3)[: 6 * limit]
    pixels = star_pixels(stars, camera, attitude, catalog, velocity)
    inside = np.flatnonzero(camera.contains(pixels))[:limit]
    return stars[inside], pixels[inside]


def nearest_pairs(measured: Floats, predicted: Floats, radius: float) -> tuple[Ints, Ints]:
    """Rows of each that are one another's nearest neighbours, and within `radius`."""
    if not len(measured) or not len(predicted):
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    distances, partners = cKDTree(predicted).query(measured)
    back = cKDTree(measured).query(predicted)[1]
    rows = np.flatnonzero((distances < radius) & (back[partners] == np.arange(len(measured))))
    return rows, partners[rows]


def fit_plate(
    pixels: Floats,
    sigmas_px: Floats,
    stars: Ints,
    camera: Camera,
    catalog: StarCatalog,
    velocity: Floats | None,
) -> RigCalibration:
    """Fit one camera, under the default priors, and one attitude."""
    zeros = np.zeros(len(stars), np.int64)
    observations = StarObservations(zeros, zeros, stars, pixels, sigmas_px)
    return calibrate_rig(observations, lone_rig(camera), catalog, velocity, priors=Priors(mounting_rad=0.0))


def _prove(
    pixels: Floats, guess: Camera, attitude: Floats, catalog: StarCatalog, velocity: Floats | None
) -> Plate | None:
    """Match and refit in ever smaller circles, then ask whether chance could have done as well."""
    camera, side = guess, max(guess.width, guess.height)
    for fraction in _MATCH_RADII:
        stars, predicted = stars_in_frame(camera, attitude, catalog, velocity, max(len(pixels), 40))
        sources, partners = nearest_pairs(pixels, predicted, fraction * side)
        if len(sources) <= _FREE_MATCHES:
            return None
        sigmas = np.full(len(sources), 1e-4 * side)
        plate = Plate(fit_plate(pixels[sources], sigmas, stars[partners], guess, catalog, velocity), sources)
        if not plate.fit.attitudes.valid[0]:
            return None
        camera, attitude = plate.camera, plate.sensor_from_inertial

    misses = np.sort(np.linalg.norm(plate.fit.residuals_px[plate.fit.inliers], axis=1))[_FREE_MATCHES:]
    # The chance that k or more of the other sources lie within the k-th miss of some star, for the best k.
    hit = np.minimum(
        len(stars) * math.pi * np.maximum(misses, 2e-4 * side) ** 2 / (guess.width * guess.height), 1
    )
    chance = bdtrc(np.arange(len(misses)), len(pixels) - _FREE_MATCHES, hit).min(initial=1.0)
    return plate if chance * len(pixels) < _FALSE_ALARM else None


def _proposals(pixels: Floats, camera: Camera, fov_error: float) -> Iterator[tetra3rs.SolveResult]:
    """Pattern matches, with ever more allowance for distortion."""
    fov_deg = math.degrees(2 * math.atan(camera.width / 2 / camera.fx))
    span = 2 * math.atan(max(camera.width / camera.fx, camera.height / camera.fy) / 2)
    check_fov(span, "field of view")
    with _database_lock:
        database = _database(round(math.degrees(span)))
    directions = camera.unproject(pixels[:_PATTERN_SOURCES])
    ideal = camera.fx * directions[:, :2] / directions[:, 2:]
    for tolerance, budget in _SEARCHES:
        result = database.solve_from_centroids(
            np.column_stack([ideal, np.arange(len(ideal), 0, -1)]),
            fov_estimate_deg=fov_deg,
            fov_max_error_deg=fov_deg * fov_error,
            image_shape=(camera.height, camera.width),
            match_max_error=tolerance,
            match_threshold=1e-3,
            # A budget of work, not of time, gives the same answer on every machine.
            solve_timeout_ms=None,
            max_patterns_checked=budget,
        )
        if isinstance(result, tetra3rs.SolveResult):
            yield result


@lru_cache(maxsize=2)
def _database(fov_deg: int) -> tetra3rs.SolverDatabase:
    """Patterns of four stars, from the bundled catalogue. They build so fast that no file need keep them."""
    return tetra3rs.SolverDatabase.generate_from_gaia(
        max_fov_deg=fov_deg,
        pattern_max_error=_SEARCHES[0][0],
        lattice_field_oversampling=50 if fov_deg > 8 else 20,
        verification_stars_per_fov=100,
    )
