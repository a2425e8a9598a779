"""Where any star image points, and one camera's lens from several such images."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from calibration.stars.aberration import velocity_errors
from calibration.stars.bundle import RigCalibration, calibrate_rig
from calibration.stars.matching import MIN_STARS, Candidate, StarMatcher, first_verified, well_spread
from calibration.stars.observations import StarObservations
from calibration.stars.peaks import FEW_STARS, STAMP_PX, Peaks
from calibration.stars.plate import lens_priors, nominal_camera
from calibration.stars.search import search_sky
from calibration.stars.solution import Match, PlateSolution, solution_of
from calibration.stars.stacking import common_shifts, symmetry_error
from calibration.stars.triangles import NEAR_WIDTHS, match_triangles
from ccns_core.arrays import Bools, Floats
from ccns_imaging.camera import Rig, Sensor
from ccns_imaging.centroid import Flag
from ccns_imaging.errors import ImagingError
from ccns_imaging.photos import Sources, checked_image, find_sources
from ccns_imaging.sky import CATALOG_YEAR, StarCatalog, direction_of, load_catalog

_LEAST_ODDS = 1e7
_PLACES_PER_PEAK, _PLACES_PER_STAR = 16, 3  # that are measured; the stars are those of the last image
_REACH_PX = 1.5  # a star that lies further from a place may not be measured there
_SOUGHT_PX2 = 3.0  # the least area about a place over which the fits to unrelated light are spread
_BINNINGS = (1, 2, 4)
_POOR_TRAIL_ERROR = 0.05  # of its length, by which a trail that fits poorly may be misplaced along itself
_ROUGH_ERROR = 0.5  # of the sigma of a Gaussian that is fitted to stars of any shape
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
    If its list does not solve, the peaks are tried again in coarser pixels, with wider errors.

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
    image, errors = checked_image(image, gain, saturation), velocity_errors(velocity, velocity_covariance)
    catalog = load_catalog(CATALOG_YEAR) if catalog is None else catalog
    velocity = np.zeros(3) if velocity is None else np.asarray(velocity, float)
    direction = None if near is None else direction_of(*near)
    search = FieldSearch(image.shape, catalog, velocity, fov, direction, pixel_aspect)
    last = previous if previous and (previous.camera.height, previous.camera.width) == image.shape else None
    if last:
        search.first = Candidate(last.camera, last.sensor_from_inertial, last.mirrored)
        search.fov = fov or last.fov
    is_corrected = mask is None and dark is None and flat is None
    binnings = [each for each in _BINNINGS if is_corrected and each * STAMP_PX <= min(image.shape)]
    plain = Peaks(image, gain, saturation) if binnings else None
    if plain and (matched := search.followed(plain, last) or search.by_peaks(plain)):
        return solution_of(matched, velocity, errors)

    # Trails must be measured anew, or this image would report the last one's turn.
    model = last.image_model if last and last.turn is None else None
    found = find_sources(
        image, gain=gain, saturation=saturation, mask=mask, dark=dark, flat=flat, model=model
    )
    is_point = (found.flags & (Flag.FAILED | Flag.EXTENDED)) == 0
    points = found[is_point & np.isfinite(found.sigma_x + found.sigma_y)]
    if matched := search.by_list(points, image, plain):
        return solution_of(matched, velocity, errors)
    for binning in binnings:
        # The coarsest pixels show too few stars to be worth the whole search.
        peaks, is_brief = Peaks(image, gain, saturation, binning), binning == _BINNINGS[-1]
        if matched := search.by_peaks(peaks, is_rough=True, is_brief=is_brief):
            return solution_of(matched, velocity, errors)
    if len(points) < MIN_STARS:
        raise NoSolutionError(f"no solution: it has {len(points)} point sources, and needs {MIN_STARS} stars")
    rest = "; a narrower field needs --near" if near is None else ", nor a narrower one near its pointing"
    raise NoSolutionError(
        f"no solution: its {len(points)} point sources match no field from 3 to 180 degrees wide{rest}"
    )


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

    def verified(self, pixels: Floats, covariances: Floats, *, is_brief: bool = False) -> StarMatcher | None:
        """The first candidate that a few bright, well-spread sources confirm."""
        if len(pixels) < MIN_STARS:
            return None
        rows = well_spread(pixels)
        searches = [search_sky(pixels, self.shape, self.fov, self.pixel_aspect, is_brief=is_brief)]
        if self.near is not None:
            place = pixels[rows], self.shape, self.pixel_aspect, self.catalog, self.near
            nearby = (each for width in NEAR_WIDTHS for each in match_triangles(*place, width))
            searches.insert(int((self.fov or 0) > NEAR_WIDTHS[-1]), nearby)
        candidates = chain([self.first] if self.first else [], *searches)
        matchers = (StarMatcher(each, self.catalog, self.velocity) for each in candidates)
        return first_verified(matchers, pixels[rows], covariances[rows], _LEAST_ODDS)

    def followed(self, peaks: Peaks, last: PlateSolution | None) -> Match | None:
        """The match of a plain photo whose stars have only shifted a little since the last one."""
        if not (last and self.first and last.turn is None):
            return None
        offsets = common_shifts(peaks.pixels, self.first.flipped(last.fit.observations.pixels))
        shifted = self.first.shifted(offsets.mean(axis=0))
        matcher = StarMatcher(shifted, self.catalog, self.velocity, _REACH_PX / 3)
        start, count = matcher.plate, _PLACES_PER_STAR * last.source_count
        if np.ptp(offsets, axis=0).max() > 2 * _REACH_PX or not (found := _measured(peaks, matcher, count)):
            return None
        moved_px = np.abs(start.project(stars := matcher.pairs.apparent) - matcher.plate.project(stars)).max()
        is_verified = moved_px < _REACH_PX and matcher.odds_if_sought(_SOUGHT_PX2) > math.log(_LEAST_ODDS)
        return Match(matcher, found) if is_verified else None

    def by_peaks(self, peaks: Peaks, *, is_rough: bool = False, is_brief: bool = True) -> Match | None:
        """The match of a plain photo, or of any if `is_rough`. An identified field is kept as `first`."""
        bright = peaks.brightest()
        if not (bright and (matcher := self.verified(bright.xy, bright.covariance, is_brief=is_brief))):
            return None
        plate = matcher.plate
        self.first = matcher.candidate._replace(camera=plate.camera, attitude=plate.sensor_from_inertial)
        if not (found := _measured(peaks, matcher, _PLACES_PER_PEAK * len(bright), is_rough=is_rough)):
            return None
        aside = symmetry_error(peaks.pixels, found.xy[matcher.pairs.sources])
        return Match(matcher, found, (max(aside, is_rough * _ROUGH_ERROR * found.model.psf.sigma), 0))

    def by_list(self, points: Sources, image: np.ndarray, peaks: Peaks | None) -> Match | None:
        """The match of the source finder's list."""
        slips = _POOR_TRAIL_ERROR * points.trail * ((points.flags[:, None] & Flag.POOR_FIT) != 0)
        sources, psf = (points.xy, points.covariance + slips[:, :, None] * slips[:, None]), points.model.psf
        if not (matcher := self.verified(*sources)):
            return None
        whole, spread = np.flatnonzero((points.flags & Flag.EDGE) == 0), well_spread(points.xy)
        if not (matcher.extend(*sources, whole, FEW_STARS) or matcher.extend(*sources, spread, MIN_STARS)):
            return None
        places = points.xy[matcher.pairs.sources]
        aside, outwards = symmetry_error(image, places), 0.0
        # The finder may have learnt its PSF from what is no star, or from too few stars to see their coma.
        if peaks and psf.is_compact and (stars := peaks.at(places)):
            apart = np.median(stars.xy - places[cKDTree(places).query(stars.xy)[1]], axis=0)
            aside, outwards = max(aside, stars.model.shared_error, *abs(apart)), stars.model.centre_error
        return Match(matcher, points, (aside, outwards))


def _measured(peaks: Peaks, matcher: StarMatcher, count: int, *, is_rough: bool = False) -> Sources | None:
    """What stands at the places of so many catalogue stars, if the matcher has taken it."""
    found = peaks.at(matcher.sought_places(count))
    if not found or not (is_rough or found.model.fits):
        return None
    return found if matcher.extend(found.xy, found.covariance, np.arange(len(found)), FEW_STARS) else None


def check_hints(fov: float | None, near: tuple[float, float] | None, prefix: str = "") -> None:
    """Refuse a width or a pointing, in radians, that no image has. `prefix` leads the name in the message."""
    if fov is not None and not 0.01 <= math.degrees(fov) <= 360:
        raise ImagingError(f"{prefix}fov: {math.degrees(fov):.4g} degrees is outside 0.01 to 360")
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
