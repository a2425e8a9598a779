"""Lost in space: star patterns give candidate attitudes, which are verified as an unknown camera's are."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from calibration.stars.attitude import fit_attitudes
from calibration.stars.bundle import RigCalibration, calibrate_rig
from calibration.stars.matching import MIN_STARS, StarMatcher, first_verified
from calibration.stars.model import Priors, single_camera_rig
from calibration.stars.observations import StarObservations
from calibration.stars.search import match_patterns
from ccns_core.arrays import Floats, Ints
from ccns_imaging.camera import Camera
from ccns_imaging.errors import ImagingError
from ccns_imaging.sky import StarCatalog, aberrate

_CHECKED_SOURCES = 150
_LEAST_ODDS = 1e9
# As fractions of the frame's side:
_CENTROID_ERROR = 1e-4  # the least that is assumed; the fits find any more
_LENS_ERROR = 0.012
_MATCH_RADIUS = 0.003
_FOV_ERROR = 0.03
_MIN_FOV_DEG = 3.0  # a narrower field holds too few catalogue stars
_MAX_FOV_DEG = 70.0


@dataclass(frozen=True, eq=False)
class StarMatch:
    """An attitude and the identified stars that verify it.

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


def find_attitude(
    pixels: Floats, camera: Camera, catalog: StarCatalog, velocity: Floats | None = None
) -> StarMatch | None:
    """Identify the stars in a roughly known camera, with no prior attitude.

    A match is accepted only with odds of 10⁹ against chance.

    Parameters
    ----------
    pixels : (n, 2) centroids (x, y), brightest first.
    camera : its focal length may be 3% off, and its distortion several pixels.
    catalog : the stars to match.
    velocity : (3,) the observer's barycentric velocity, in m/s, for aberration.

    Returns
    -------
    StarMatch or None : the attitude and the identified stars, or None if no match is verified.

    Examples
    --------
    >>> catalog, camera = load_catalog(2016.0).brighter_than(6.0), Camera.from_fov(800, 600, 0.5)
    >>> attitude = np.roll(np.eye(3), 2, axis=0)  # the boresight points at RA 0, Dec 0
    >>> pixels = camera.project(catalog.directions @ attitude.T)
    >>> stars = np.flatnonzero(camera.contains(pixels))
    >>> match = find_attitude(pixels[stars], camera, catalog)
    >>> np.array_equal(match.stars, stars[match.sources]), np.allclose(match.sensor_from_inertial, attitude)
    (True, True)
    """
    velocity = np.zeros(3) if velocity is None else velocity
    if not (found := identify(pixels, camera, catalog, velocity)):
        return None
    fit, sources = found
    seen, rig = fit.observations.select(fit.inliers), single_camera_rig(camera)
    loose = replace(seen, sigmas_px=np.full(len(seen), _LENS_ERROR * camera.width))
    attitude = fit_attitudes(loose, rig, catalog, velocity).body_from_inertial[0]
    residuals = seen.pixels - camera.project(aberrate(catalog.directions[seen.stars], velocity) @ attitude.T)
    rms = math.sqrt(2 * np.nanmean(residuals**2))
    return StarMatch(attitude, sources[fit.inliers], seen.stars, rms)


def identify(
    pixels: Floats, camera: Camera, catalog: StarCatalog, velocity: Floats
) -> tuple[RigCalibration, Ints] | None:
    """`find_attitude` with the lens refitted, and the rows of the centroids that were matched."""
    pixels = np.asarray(pixels, float)
    if pixels.size and (pixels.ndim != 2 or pixels.shape[1] != 2):
        raise ImagingError(f"pixels: has shape {pixels.shape}, where (n, 2) is needed")
    rows = np.flatnonzero(np.isfinite(camera.unproject(pixels.reshape(-1, 2))[:, 0]))[:_CHECKED_SOURCES]
    if len(rows) <= MIN_STARS:
        return None
    if not _MIN_FOV_DEG <= (span_deg := _span_deg(camera)) <= _MAX_FOV_DEG:
        raise ImagingError(
            f"field of view: {span_deg:.3g} degrees is outside {_MIN_FOV_DEG:g} to {_MAX_FOV_DEG:g}, "
            "where stars can be identified"
        )
    pixels, side = pixels[rows], max(camera.width, camera.height)
    sigmas = np.full(len(rows), _CENTROID_ERROR * side)
    matches = match_patterns(pixels, camera, _FOV_ERROR, round(span_deg))
    candidates = (match._replace(is_known=True) for match in matches if not match.mirrored)
    matchers = (StarMatcher(each, catalog, velocity) for each in candidates)
    covariances = np.multiply.outer(sigmas**2, np.eye(2))
    if not (matcher := first_verified(matchers, pixels, covariances, _LEAST_ODDS)):
        return None
    stars, _, predicted = matcher.in_view(max(len(rows), 40))
    distances, partners = cKDTree(predicted).query(pixels)
    is_mutual = cKDTree(pixels).query(predicted)[1][partners] == np.arange(len(pixels))
    matched = np.flatnonzero(is_mutual & (distances < _MATCH_RADIUS * side))
    seen = StarObservations.of_frame(stars[partners[matched]], pixels[matched], sigmas[matched])
    rig = single_camera_rig(matcher.plate.believed)
    fit = calibrate_rig(seen, rig, catalog, velocity, priors=Priors(mounting_rad=0.0))
    return (fit, rows[matched]) if fit.attitudes.valid[0] else None


def can_survey(camera: Camera) -> bool:
    """Whether a camera's stars can be identified, and its lens fitted, with no prior attitude."""
    return camera.projection == "pinhole" and _MIN_FOV_DEG <= _span_deg(camera) <= _MAX_FOV_DEG


def _span_deg(camera: Camera) -> float:
    half = math.atan(max(camera.width / camera.fx, camera.height / camera.fy) / 2)
    return round(math.degrees(2 * half), 9)
