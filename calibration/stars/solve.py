"""Where any star image points, and one camera's lens from several such images."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from calibration.stars.aberration import velocity_errors
from calibration.stars.bundle import RigCalibration, calibrate_rig
from calibration.stars.matching import (
    MAX_SOURCES,
    MIN_STARS,
    Candidate,
    SourceList,
    StarMatcher,
    first_verified,
    well_spread,
)
from calibration.stars.observations import StarObservations
from calibration.stars.peaks import FEW_STARS, find_peaks, measure_at
from calibration.stars.plate import StarPairs, lens_priors, nominal_camera
from calibration.stars.search import search_sky
from calibration.stars.solution import PlateSolution, solution_of
from calibration.stars.triangles import NEAR_WIDEST, match_triangles
from ccns_core.arrays import Bools, Floats
from ccns_imaging.camera import Rig, Sensor
from ccns_imaging.centroid import Flag
from ccns_imaging.errors import ImagingError
from ccns_imaging.photos import Sources, find_sources
from ccns_imaging.sky import CATALOG_YEAR, StarCatalog, direction_of, load_catalog

_FOV_RANGE_DEG = (0.01, 360.0)
_LEAST_ODDS = 1e7
_PLACES_PER_PEAK = 8
_WIDEST_FISHEYE = math.radians(110)  # that a pinhole's distortion can mimic


class NoSolutionError(ImagingError):
    """The image is readable, but no part of the sky was verified to match it."""


def solve_image(
    image: np.ndarray,
    fov: float | None = None,
    catalog: StarCatalog | None = None,
    velocity: Floats | None = None,
    *,
    velocity_covariance: Floats | None = None,
    near: tuple[float, float] | None = None,
    pixel_aspect: float = 1.0,
    gain: float | None = None,
    saturation: float | None = None,
    mask: Bools | None = None,
    dark: ArrayLike | None = None,
    flat: ArrayLike | None = None,
    previous: PlateSolution | None = None,
) -> PlateSolution:
    """Identify the stars in an image, then fit lens and attitude to all of them.

    A few bright peaks identify the field, and its stars are then measured where the catalogue puts them.
    `find_sources` measures them instead if they are not small and round, or if the image needs correcting.

    The hints only say where to search first. If they fail, the whole sky is searched at widths from 3 to 180
    degrees. Narrower fields, down to 1 degree, need `near`.

    Parameters
    ----------
    image : (height, width) in counts.
    fov : the width of the image in radians, to within a quarter.
    catalog : the stars to match; by default the bundled catalogue, at 2016.0.
    velocity : the observer's, barycentric, in m/s.
    velocity_covariance : ndarray (3, 3), optional
        Of its error, in m²/s², whose aberration is added to the errors of the attitude and the lens. By
        default a given velocity is exact, and a missing one is that of any low orbit on any date.
    near : the right ascension and declination of the centre in radians, to within 2 degrees.
    pixel_aspect : float
        A pixel's height over its width, to within 2%.
    gain, saturation : in e- per count and in counts, if they are known.
    mask, dark, flat : (height, width) as for `find_sources`.
    previous : the solution of the same camera's last image. Its attitude, lens and stars' shape are tried
        first, which saves time. It is no evidence: this image must pass the same checks on its own.

    Returns
    -------
    PlateSolution : the pointing, the lens and any turn during the exposure, with their errors.

    Raises
    ------
    NoSolutionError : if no match has odds of 10⁷ against chance.

    Examples
    --------
    >>> from ccns_imaging import Camera, load_catalog
    >>> catalog, camera = load_catalog(2016.0), Camera.from_fov(320, 240, np.radians(30))
    >>> pixels = camera.project(catalog.directions[:3000])  # the camera points at the north pole
    >>> x, y = pixels[camera.contains(pixels)].T
    >>> columns, rows = np.arange(320)[:, None], np.arange(240)[:, None]
    >>> light = 2000 * np.exp(-((rows - y) ** 2) / 2) @ np.exp(-((columns - x) ** 2) / 2).T
    >>> found = solve_image(np.random.default_rng(0).poisson(100 + light)).summary()
    >>> round(found["dec_deg"], 2), round(found["fov_deg"], 1)
    (90.0, 30.0)
    """
    check_hints(fov, near)
    if not 0.1 <= pixel_aspect <= 10:
        raise ImagingError(f"pixel_aspect: {pixel_aspect} is outside 0.1 to 10")
    image, errors = np.asanyarray(image), velocity_errors(velocity, velocity_covariance)
    catalog = load_catalog(CATALOG_YEAR) if catalog is None else catalog
    velocity = np.zeros(3) if velocity is None else np.asarray(velocity, float)
    direction = None if near is None else direction_of(*near)
    search = FieldSearch(image.shape, catalog, velocity, fov, direction, pixel_aspect)
    model = None
    if previous and (previous.camera.height, previous.camera.width) == image.shape:
        search.first = Candidate(previous.camera, previous.sensor_from_inertial, previous.mirrored)
        search.fov = fov or previous.fov
        # Trails must be measured anew, or this image would report the last one's turn.
        model = previous.image_model if previous.turn is None else None
    is_corrected = mask is None and dark is None and flat is None
    matched = _from_peaks(image, search, gain, saturation) if is_corrected else None
    if matched is None:
        found = find_sources(
            image, gain=gain, saturation=saturation, mask=mask, dark=dark, flat=flat, model=model
        )
        matched = _from_list(found, search)
    return solution_of(*matched, velocity, errors)


@dataclass
class FieldSearch:
    """What is known of where to search. `near` is a unit vector, and `first` is tried before any search."""

    shape: tuple[int, ...]
    catalog: StarCatalog
    velocity: Floats
    fov: float | None = None
    near: Floats | None = None
    pixel_aspect: float = 1.0
    first: Candidate | None = None

    def verified(self, sources: SourceList, *, is_brief: bool = False) -> StarMatcher | None:
        """The first candidate that a few bright, well-spread sources confirm."""
        if len(sources.pixels) < MIN_STARS:
            return None
        searches = [search_sky(sources.pixels, self.shape, self.fov, self.pixel_aspect, is_brief=is_brief)]
        rows = well_spread(sources.pixels)
        spread = SourceList(sources.pixels[rows], sources.covariances[rows])
        if self.near is not None:
            nearby = match_triangles(spread.pixels, self.shape, self.pixel_aspect, self.catalog, self.near)
            searches.insert(int((self.fov or 0) > NEAR_WIDEST), nearby)
        candidates = chain([self.first] if self.first else [], *searches)
        return first_verified(candidates, spread, self.catalog, self.velocity, _LEAST_ODDS)


def _from_peaks(
    image: np.ndarray, search: FieldSearch, gain: float | None, saturation: float | None
) -> tuple[StarMatcher, StarPairs, Sources] | None:
    """The match of a plain photo. For any other, the field is left in `search` if it was identified."""
    peaks = find_peaks(image, gain, saturation)
    if not peaks or not (matcher := search.verified(SourceList(peaks.xy, peaks.covariance), is_brief=True)):
        return None
    plate, candidate = matcher.plate, matcher.candidate
    search.first = candidate._replace(camera=plate.camera, sensor_from_inertial=plate.sensor_from_inertial)
    places = matcher.in_view(min(_PLACES_PER_PEAK * len(peaks), MAX_SOURCES))[2]
    found = measure_at(image, candidate.flipped(places), gain, peaks.model.saturation)
    if (
        found
        and found.model.fits
        and (pairs := matcher.extend(SourceList(found.xy, found.covariance), FEW_STARS))
    ):
        return matcher, pairs, found
    return None


def _from_list(found: Sources, search: FieldSearch) -> tuple[StarMatcher, StarPairs, Sources]:
    """The match of the source finder's list."""
    is_point = (found.flags & (Flag.FAILED | Flag.EXTENDED)) == 0
    points = found[is_point & np.isfinite(found.sigma_x + found.sigma_y)]
    if len(points) < MIN_STARS:
        raise NoSolutionError(f"no solution: it has {len(points)} point sources, and needs {MIN_STARS} stars")
    if matcher := search.verified(SourceList(points.xy, points.covariance)):
        whole = np.flatnonzero((points.flags & Flag.EDGE) == 0)
        for rows, fewest in (whole, FEW_STARS), (well_spread(points.xy), MIN_STARS):
            if pairs := matcher.extend(SourceList(points.xy[rows], points.covariance[rows]), fewest):
                return matcher, pairs._replace(sources=rows[pairs.sources]), points
    rest = (
        "; a narrower field needs --near" if search.near is None else ", nor a narrower one near its pointing"
    )
    raise NoSolutionError(
        f"no solution: its {len(points)} point sources match no field from 3 to 180 degrees wide{rest}"
    )


def check_hints(fov: float | None, near: tuple[float, float] | None, prefix: str = "") -> None:
    """Refuse a width or a pointing, in radians, that no image has. `prefix` leads the name in the message."""
    if fov is not None and not _FOV_RANGE_DEG[0] <= math.degrees(fov) <= _FOV_RANGE_DEG[1]:
        low, high = _FOV_RANGE_DEG
        raise ImagingError(f"{prefix}fov: {math.degrees(fov):.4g} degrees is outside {low:g} to {high:g}")
    if near is not None and not (len(near) == 2 and math.isfinite(near[0]) and abs(near[1]) <= math.pi / 2):
        raise ImagingError(f"{prefix}near: needs a right ascension, and a declination within ±90 degrees")


def calibrate_camera(solutions: Sequence[PlateSolution], catalog: StarCatalog) -> RigCalibration:
    """One lens for several solved images from the same camera, each with an attitude of its own.

    Parameters
    ----------
    solutions : from `solve_image`.
    catalog : the one that they were solved with.

    Returns
    -------
    RigCalibration : of a rig of one sensor, with an epoch for each image.

    Raises
    ------
    ImagingError : if the images differ in size or handedness, or are from a fisheye over 110° wide.
    """
    if len({(each.camera.width, each.camera.height, each.mirrored) for each in solutions}) != 1:
        raise ImagingError("images: they must be of one size, and all mirrored or none")
    middling = sorted(solutions, key=lambda each: each.camera.fx)[len(solutions) // 2]
    if middling.camera.projection == "fisheye" and middling.fov > _WIDEST_FISHEYE:
        raise ImagingError("images: a fisheye over 110 degrees wide can be solved, but not calibrated")
    # The priors centre on a nominal lens: a fitted one there would count its stars twice.
    camera = replace(nominal_camera(middling.camera), distortion=(0.0,) * 5, projection="pinhole")
    rig = Rig((Sensor(camera, np.eye(3), float(np.median([each.psf_sigma_px for each in solutions]))),))
    parts = [each.fit.observations for each in solutions]
    seen = StarObservations.join([replace(part, epochs=part.epochs + k) for k, part in enumerate(parts)])
    velocities = np.array([each.velocity for each in solutions])
    covariance = max((each.velocity_covariance for each in solutions), key=np.trace)
    return calibrate_rig(
        seen, rig, catalog, velocities, priors=lens_priors(camera), velocity_covariance=covariance
    )
