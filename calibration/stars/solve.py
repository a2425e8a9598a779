"""Where any star image points, and one camera's lens from several such images."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from calibration.stars.aberration import aberration_turns, velocity_errors
from calibration.stars.attitude import AttitudeFit
from calibration.stars.bundle import RigCalibration, calibrate_rig
from calibration.stars.error_budget import WIDENED, error_budget
from calibration.stars.matching import MIN_STARS, MatchedPlate, SourceList
from calibration.stars.model import single_camera_rig
from calibration.stars.observations import StarObservations
from calibration.stars.patterns import PatternMatch
from calibration.stars.plate import lens_priors, pinhole_like
from calibration.stars.search import find_field
from calibration.stars.solution import PlateSolution
from calibration.stars.stacking import stacked_offset
from calibration.stars.trails import ExposureTurn, fit_turn
from ccns_core.arrays import Bools, Floats
from ccns_imaging.camera import Rig, Sensor
from ccns_imaging.centroid import Flag
from ccns_imaging.errors import ImagingError
from ccns_imaging.io import image_from_sensor
from ccns_imaging.photos import Sources, find_sources
from ccns_imaging.sky import CATALOG_YEAR, StarCatalog, aberrate, direction_of, load_catalog

_FOV_RANGE_DEG = (0.01, 170.0)  # what a hint may say; no pinhole spans 180 degrees
_STACK_REACH_SIGMAS = 8.0  # what was found may be only a part of each star
_OFFSET_SIGMAS = 2.0  # a smaller offset of the stacked stars is covered by the finder's own shared error
_MISFIT_TRAIL_ERROR = 0.25  # of their length, for trails whose model does not fit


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
    gain: float | None = None,
    saturation: float | None = None,
    mask: Bools | None = None,
    dark: ArrayLike | None = None,
    flat: ArrayLike | None = None,
    previous: PlateSolution | None = None,
) -> PlateSolution:
    """Identify the stars in an image, then fit lens and attitude to all of them.

    The hints `fov` and `near` only say where to search first. If they fail, the whole sky is searched at
    widths from 3 to 90 degrees. Narrower fields, down to 1 degree, need `near`.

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
    errors = velocity_errors(velocity, velocity_covariance)
    if previous and (previous.camera.height, previous.camera.width) != np.shape(image):
        previous = None
    # Trails must be measured anew, or this image would report the last one's turn.
    model = previous.image_model if previous and previous.turn is None else None
    found = find_sources(
        image, gain=gain, saturation=saturation, mask=mask, dark=dark, flat=flat, model=model
    )
    points = found[(found.flags & (Flag.FAILED | Flag.EXTENDED)) == 0]
    points = points[np.isfinite(points.sigma_x + points.sigma_y)]
    if len(points) < MIN_STARS:
        raise NoSolutionError(f"no solution: it has {len(points)} point sources, and needs {MIN_STARS} stars")
    sources = SourceList(points.xy, points.covariance, (points.flags & Flag.EDGE) == 0)
    catalog = load_catalog(CATALOG_YEAR) if catalog is None else catalog
    velocity = np.zeros(3) if velocity is None else np.asarray(velocity, float)
    direction = None if near is None else direction_of(*near)
    last = None
    if previous:
        last = PatternMatch(previous.camera, previous.sensor_from_inertial, previous.mirrored)
        fov = fov or previous.fov
    field = find_field(sources, np.shape(image), catalog, velocity, fov, direction, last)
    if field is None:
        narrow = (
            "; a narrower field needs --near" if near is None else ", nor a narrower one near its pointing"
        )
        raise NoSolutionError(
            f"no solution: its {len(points)} point sources match no field from 3 to 90 degrees wide{narrow}"
        )
    plate = field.matcher.extend(field.plate, float(found.model.psf.gaussian_sigma))
    return _solution(plate, field.mirrored, image, points, velocity, errors)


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
    ImagingError : if the images differ in size or handedness.
    """
    if len({(each.camera.width, each.camera.height, each.mirrored) for each in solutions}) != 1:
        raise ImagingError("images: they must be of one size, and all mirrored or none")
    # The priors centre on a pinhole: a fitted lens there would count its stars twice.
    camera = pinhole_like(solutions[0].camera, float(np.median([each.camera.fx for each in solutions])))
    rig = Rig((Sensor(camera, np.eye(3), float(np.median([each.psf_sigma_px for each in solutions]))),))
    parts = [each.fit.observations for each in solutions]
    seen = StarObservations.join([replace(part, epochs=part.epochs + k) for k, part in enumerate(parts)])
    velocities = np.array([each.velocity for each in solutions])
    covariance = max((each.velocity_covariance for each in solutions), key=np.trace)
    return calibrate_rig(
        seen, rig, catalog, velocities, priors=lens_priors(camera), velocity_covariance=covariance
    )


def _solution(
    plate: MatchedPlate, mirrored: bool, image: np.ndarray, points: Sources, velocity: Floats, errors: Floats
) -> PlateSolution:
    pairs, stars = plate.pairs, points[plate.pairs.sources]
    psf = stars.model.psf
    reach_px = _STACK_REACH_SIGMAS * psf.gaussian_sigma + psf.longest_trail / 2
    offset_px = stacked_offset(np.asarray(image), stars.xy, stars.flux, reach_px)
    is_misplaced = offset_px > _OFFSET_SIGMAS * stars.model.shared_error
    covariance, notes = error_budget(plate, stars.model.shared_error, offset_px if is_misplaced else 0.0)
    if is_misplaced:
        notes += (f"the stars' light lies {offset_px:.1f} px from where they were found; {WIDENED}",)
    elif not stars.model.fits:
        notes += (f"the model of the stars' shape does not fit them; {WIDENED}",)
    turn = None if is_misplaced else _turn(plate, mirrored, stars)
    attitude = image_from_sensor(plate.model.camera) @ plate.model.sensor_from_inertial
    aberration = aberration_turns(np.eye(3)[2], attitude, errors)
    return PlateSolution(
        fit=_as_calibration(plate, errors),
        sources=pairs.sources,
        mirrored=mirrored,
        psf_sigma_px=float(psf.gaussian_sigma),
        source_count=len(points),
        velocity=velocity,
        covariance=covariance + aberration.T @ aberration,
        turn=turn.vector if turn else None,
        turn_covariance=turn.covariance if turn else None,
        notes=notes,
        image_model=points.model,
        velocity_covariance=errors.T @ errors,
    )


def _turn(plate: MatchedPlate, mirrored: bool, stars: Sources) -> ExposureTurn | None:
    """In the image's axes, with its largest component positive."""
    camera, model = plate.model.camera, stars.model
    trails = stars.trail * (-1 if mirrored else 1, 1)
    error_px = max(model.trail_error, 0.0 if model.fits else _MISFIT_TRAIL_ERROR * model.psf.longest_trail)
    in_sensor = fit_turn(camera, plate.pairs.pixels, trails, error_px, float(model.psf.gaussian_sigma))
    if in_sensor is None:
        return None
    axes = image_from_sensor(camera)
    vector = axes @ in_sensor.vector
    return ExposureTurn(
        vector * np.sign(vector[np.abs(vector).argmax()]), axes @ in_sensor.covariance @ axes.T
    )


def _as_calibration(plate: MatchedPlate, velocity_errors: Floats) -> RigCalibration:
    """The plate as a rig of one sensor at one epoch, whose mounting is fixed and whose attitude is free."""
    model, pairs = plate
    covariance = model.covariance
    for error in velocity_errors:
        moved = model.equations(pairs._replace(apparent=aberrate(pairs.apparent, error)))
        shift = model.solved(moved)[1] - model.solved(model.equations(pairs))[1]
        covariance = covariance + np.outer(shift, shift)
    sigmas_px = model.error_scale * np.sqrt(np.trace(pairs.covariances, axis1=1, axis2=2) / 2)
    used = np.ones(len(pairs.stars), bool)
    attitude = model.sensor_from_inertial[None]
    prior_sigmas = np.append(np.zeros(3), model.prior_sigmas[3:])
    return RigCalibration(
        rig=single_camera_rig(model.camera),
        observations=StarObservations.of_frame(pairs.stars, pairs.pixels, sigmas_px),
        attitudes=AttitudeFit(attitude, covariance[None, :3, :3], np.array([len(used)]), used),
        residuals_px=pairs.pixels - model.project(pairs.apparent),
        inliers=used,
        prior_sigmas=prior_sigmas[None],
        excess_px=np.array([model.excess_px]),
        _posterior=covariance * np.outer(prior_sigmas, prior_sigmas),
    )
