"""Lost in space: star patterns give candidate attitudes, which are verified against the whole frame."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import bdtrc

from calibration.stars.attitude import fit_attitudes
from calibration.stars.bundle import RigCalibration, calibrate_rig
from calibration.stars.model import Priors
from calibration.stars.observations import StarObservations
from calibration.stars.patterns import PatternMatch, match_patterns
from ccns_core.arrays import Floats, Ints
from ccns_imaging.camera import Camera, Rig, Sensor
from ccns_imaging.errors import ImagingError
from ccns_imaging.sky import StarCatalog, aberrate

_CHECKED_SOURCES = 150
_MATCH_RADII = (0.012, 0.006, 0.003)
"""As fractions of the frame's width: the lens model improves at each step."""
_FREE_MATCHES = 6
"""A wrong attitude can claim this many: four from its pattern, and more by bending the lens."""
_FALSE_ALARM = 1e-9
_LEAST_SHARE = 0.15
"""The share of sources that must match. Stars cluster, so a few matches in one spot can be chance."""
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


@dataclass(frozen=True, eq=False)
class PlateFit:
    """One camera and its attitude, fitted together to the centroids in rows `sources`."""

    fit: RigCalibration
    sources: Ints

    @property
    def camera(self) -> Camera:
        """The fitted lens."""
        return self.fit.rig.sensors[0].camera

    @property
    def sensor_from_inertial(self) -> Floats:
        """(3, 3) the fitted attitude."""
        return self.fit.attitudes.body_from_inertial[0]


def find_attitude(
    pixels: Floats, camera: Camera, catalog: StarCatalog, velocity: Floats | None = None
) -> StarMatch | None:
    """Identify the stars in a roughly known camera, with no prior attitude.

    A match is accepted only if chance would give as good a one less than once in 10⁹ trials.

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
    >>> import numpy as np
    >>> from ccns_imaging import Camera, load_catalog
    >>> catalog, camera = load_catalog(2016.0).brighter_than(6.0), Camera.from_fov(800, 600, 0.5)
    >>> attitude = np.roll(np.eye(3), 2, axis=0)  # the boresight points at RA 0, Dec 0
    >>> pixels = camera.project(catalog.directions @ attitude.T)
    >>> stars = np.flatnonzero(camera.contains(pixels))
    >>> match = find_attitude(pixels[stars], camera, catalog)
    >>> np.array_equal(match.stars, stars[match.sources]), np.allclose(match.sensor_from_inertial, attitude)
    (True, True)
    """
    plate = identify(pixels, camera, catalog, velocity)
    if plate is None:
        return None
    seen, rig = plate.fit.observations.select(plate.fit.inliers), single_camera_rig(camera)
    loose = replace(seen, sigmas_px=np.full(len(seen), _MATCH_RADII[0] * camera.width))
    attitude = fit_attitudes(loose, rig, catalog, velocity).body_from_inertial[0]
    residuals = seen.pixels - star_pixels(seen.stars, camera, attitude, catalog, velocity)
    rms = math.sqrt(2 * np.nanmean(residuals**2))
    return StarMatch(attitude, plate.sources[plate.fit.inliers], seen.stars, rms)


def identify(
    pixels: Floats, camera: Camera, catalog: StarCatalog, velocity: Floats | None
) -> PlateFit | None:
    """`find_attitude` with the lens refitted."""
    pixels = np.asarray(pixels, float)
    if pixels.size and (pixels.ndim != 2 or pixels.shape[1] != 2):
        raise ImagingError(f"pixels: has shape {pixels.shape}, where (n, 2) is needed")
    rows = np.flatnonzero(np.isfinite(camera.unproject(pixels.reshape(-1, 2))[:, 0]))[:_CHECKED_SOURCES]
    if len(rows) <= _FREE_MATCHES:
        return None
    span_deg = math.degrees(2 * math.atan(max(camera.width / camera.fx, camera.height / camera.fy) / 2))
    if not _MIN_FOV_DEG <= round(span_deg, 9) <= _MAX_FOV_DEG:
        raise ImagingError(
            f"field of view: {span_deg:.3g} degrees is outside {_MIN_FOV_DEG:g} to {_MAX_FOV_DEG:g}, "
            "where stars can be identified"
        )
    for candidate in match_patterns(pixels[rows], camera, _FOV_ERROR, round(span_deg)):
        if not candidate.mirrored and (plate := _verify(pixels[rows], candidate, catalog, velocity)):
            return replace(plate, sources=rows[plate.sources])
    return None


def mirror(pixels: Floats, camera: Camera) -> Floats:
    """Positions in the image with its columns reversed."""
    return pixels * [-1, 1] + [camera.width - 1, 0]


def single_camera_rig(camera: Camera) -> Rig:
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


def _verify(
    pixels: Floats, candidate: PatternMatch, catalog: StarCatalog, velocity: Floats | None
) -> PlateFit | None:
    """Match and refit in ever smaller circles, then ask whether chance could have done as well."""
    camera, attitude = candidate.camera, candidate.sensor_from_inertial
    rig, side = single_camera_rig(camera), max(camera.width, camera.height)
    for fraction in _MATCH_RADII:
        stars, predicted = stars_in_frame(camera, attitude, catalog, velocity, max(len(pixels), 40))
        sources, partners = nearest_pairs(pixels, predicted, fraction * side)
        if len(sources) <= _FREE_MATCHES:
            return None
        seen = StarObservations.of_frame(stars[partners], pixels[sources], np.full(len(sources), 1e-4 * side))
        plate = PlateFit(
            calibrate_rig(seen, rig, catalog, velocity, priors=Priors(mounting_rad=0.0)), sources
        )
        if not plate.fit.attitudes.valid[0]:
            return None
        camera, attitude = plate.camera, plate.sensor_from_inertial

    residuals = np.sort(np.linalg.norm(plate.fit.residuals_px[plate.fit.inliers], axis=1))[_FREE_MATCHES:]
    # The chance that k or more of the other sources lie within the k-th miss of some star, for the best k.
    hit = np.minimum(
        len(stars) * math.pi * np.maximum(residuals, 2e-4 * side) ** 2 / (camera.width * camera.height), 1
    )
    chance = bdtrc(np.arange(len(residuals)), len(pixels) - _FREE_MATCHES, hit).min(initial=1.0)
    is_broad = plate.fit.inliers.sum() >= _LEAST_SHARE * len(pixels)
    return plate if is_broad and chance * len(pixels) < _FALSE_ALARM else None
