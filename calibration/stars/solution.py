"""A solved image: where it points, how it was turned, and how well both are known."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits
from scipy.spatial.transform import Rotation

from calibration.stars.aberration import aberration_turns, velocity_errors
from calibration.stars.attitude import AttitudeFit
from calibration.stars.bundle import RigCalibration
from calibration.stars.error_budget import WIDENED, error_budget, probe_pixels, width_of
from calibration.stars.matching import StarMatcher
from calibration.stars.model import single_camera_rig
from calibration.stars.observations import StarObservations
from calibration.stars.plate import Plate, StarPairs
from ccns_core.arrays import Floats, Ints
from ccns_imaging.camera import Camera
from ccns_imaging.io import image_from_sensor, pointing_of, wcs_values
from ccns_imaging.photos import ImageModel, Sources, are_mostly_clipped
from ccns_imaging.sky import ARCSEC, aberrate

_SHORTEST_TRAIL_PX, _SHORTEST_TRAIL_SIGMAS = 4.0, 2.0  # a shorter one cannot be told from an oval PSF
_LEAST_SHARED_PX = 0.02, 0.07  # aside and outwards: a trail or a ring hides a tail or coma that does as much
_SHARP_PX = 2.0  # in a star with a larger sigma, less of a tail shows as lopsidedness
_MISFIT_TRAIL_ERROR = 0.25  # of their length, for trails whose model does not fit


@dataclass(frozen=True, eq=False)
class PlateSolution:
    """A solved image.

    The image's axes have z through its centre, y down its middle column, and x to the right. Stars fix these
    far better than the lens's own axes, which `sensor_from_inertial` gives for use with `camera`.

    Attributes
    ----------
    fit : the camera and attitude, with residuals and the lens's uncertainties.
    sources : (k,) the rank in brightness, among the point sources, of each that was matched.
    mirrored : if True, everything else describes the image with its columns reversed.
    psf_sigma_px : the width of the stars, as a Gaussian's sigma.
    source_count : the point sources measured, identified or not.
    velocity : (3,) the barycentric velocity whose aberration was modelled, in m/s.
    covariance : (3, 3) of the error of `image_from_inertial`, as a rotation vector in the image's axes, in
        rad². It includes the lens's uncertainty, the errors that all the stars share, and the aberration
        of whatever velocity is unknown.
    turn, turn_covariance : (3,) the rotation during the exposure, in the image's axes, in radians, and its
        covariance; None without trails. Its sign is unknown: the largest component is given as positive.
    notes : why the errors were widened, if they were.
    image_model : what was learnt of the stars' shape and of the noise.
    velocity_covariance : ndarray (3, 3)
        Of the error of `velocity`, in m²/s².
    fov_sigma : float
        The standard error of `fov`, in radians.
    """

    fit: RigCalibration
    sources: Ints
    mirrored: bool
    psf_sigma_px: float
    source_count: int
    velocity: Floats
    covariance: Floats
    turn: Floats | None
    turn_covariance: Floats | None
    notes: tuple[str, ...]
    image_model: ImageModel
    velocity_covariance: Floats = field(default_factory=lambda: np.zeros((3, 3)))
    fov_sigma: float = math.nan

    @property
    def camera(self) -> Camera:
        """The fitted lens."""
        return self.fit.rig.sensors[0].camera

    @property
    def sensor_from_inertial(self) -> Floats:
        """(3, 3) the fitted attitude."""
        return self.fit.attitudes.body_from_inertial[0]

    @property
    def image_from_inertial(self) -> Floats:
        """(3, 3) the attitude of the image's axes."""
        return image_from_sensor(self.camera) @ self.sensor_from_inertial

    @property
    def centre(self) -> Floats:
        """(3,) the catalogue direction of a star that would appear at the image's centre."""
        return aberrate(self.image_from_inertial[2], -self.velocity)

    @property
    def fov(self) -> float:
        """The angle from one end of the middle row, through the centre, to the other, in radians."""
        apparent = self.camera.unproject(probe_pixels(self.camera)) @ self.sensor_from_inertial
        return float(width_of(aberrate(apparent, -self.velocity)))

    @property
    def misses(self) -> Floats:
        """(k,) the angle, in radians, between each matched star and its source, brightest source first."""
        measured = self.fit.observations.pixels
        modelled = measured - self.fit.residuals_px
        return np.linalg.norm(self.camera.unproject(measured) - self.camera.unproject(modelled), axis=1)

    def wcs(self) -> fits.Header:
        """The world coordinate system.

        Returns
        -------
        Header : FITS cards for the image as it is stored, mirrored or not.
        """
        return fits.Header(wcs_values(self.camera, self.sensor_from_inertial, self.velocity, self.mirrored))

    def summary(self, exposure_s: float | None = None) -> dict[str, Any]:
        """The figures that `ccns solve` reports.

        Parameters
        ----------
        exposure_s : converts the turn during the exposure to a rate.

        Returns
        -------
        dict : `ra_deg` and `dec_deg` of the centre, and `sigma_arcsec`, the longer axis of their error
            ellipse; `roll_deg`, the position angle of the direction towards the first row; `qx` to `qw` of
            `image_from_inertial`; and the rest as the manual lists them. What is unknown is None.
        """
        attitude = self.image_from_inertial
        ra, dec, roll = map(math.degrees, pointing_of(self.camera, self.sensor_from_inertial, self.velocity))
        covariance = self.covariance / ARCSEC**2
        # Aberration moves the centre with its stars, so its catalogue position is free of that error.
        errors = velocity_errors(self.velocity, self.velocity_covariance)
        turns = aberration_turns(np.eye(3)[2], attitude, errors) / ARCSEC
        of_centre = (covariance - turns.T @ turns)[:2, :2]
        figures = {
            "ra_deg": ra,
            "dec_deg": dec,
            "roll_deg": roll,
            "fov_deg": math.degrees(self.fov),
            "matched": len(self.sources),
            "rms_arcsec": math.sqrt(np.mean(self.misses**2)) / ARCSEC,
            "sigma_arcsec": math.sqrt(np.linalg.eigvalsh(of_centre).max()),
            "roll_sigma_arcsec": math.sqrt(covariance[2, 2]),
            "fov_sigma_arcsec": self.fov_sigma / ARCSEC,
            "mirrored": self.mirrored,
            "sources": self.source_count,
            "psf_sigma_px": self.psf_sigma_px,
        }
        quaternion = Rotation.from_matrix(attitude).as_quat(canonical=True)
        figures.update(zip(("qx", "qy", "qz", "qw"), quaternion.tolist(), strict=True))
        for row, column in zip(*np.triu_indices(3), strict=True):
            figures[f"cov_{'xyz'[row]}{'xyz'[column]}_arcsec2"] = float(covariance[row, column])
        return figures | self._motion("turn", "deg", 1.0) | self._motion("rate", "deg_per_s", exposure_s)

    def _motion(self, name: str, unit: str, divisor: float | None) -> dict[str, float | None]:
        keys = [f"{name}_{part}{axis}_{unit}" for part in ("", "sigma_") for axis in "xyz"]
        if self.turn is None or self.turn_covariance is None or not divisor:
            return dict.fromkeys(keys)
        values = np.degrees([*self.turn, *np.sqrt(np.diag(self.turn_covariance))]) / divisor
        return dict(zip(keys, values.tolist(), strict=True))


class Match(NamedTuple):
    """Sources, their stars, and the least error in pixels that they share: aside, and outwards."""

    matcher: StarMatcher
    sources: Sources
    shared_px: tuple[float, float] = (0.0, 0.0)


def solution_of(match: Match, velocity: Floats, errors: Floats) -> PlateSolution:
    """The solution for a match, where `errors` (k, 3) are the `velocity_errors`."""
    matcher, sources, model = match.matcher, match.sources, match.sources.model
    plate, pairs, mirrored = matcher.plate, matcher.pairs, matcher.candidate.mirrored
    is_doubtful = not model.fits or are_mostly_clipped(sources.flags[pairs.sources])
    shared_px = np.maximum(_shared_errors(model, is_doubtful), match.shared_px)
    covariance, notes = error_budget(plate, pairs, *shared_px)
    if not model.fits:
        notes += (f"the model of the stars' shape does not fit them; {WIDENED}",)
    trails = sources.trail[pairs.sources] * (1 - 2 * mirrored, 1)
    turn, turn_covariance = _turn(plate, pairs, trails, model, is_doubtful)
    attitude = image_from_sensor(plate.camera) @ plate.sensor_from_inertial
    aberration = aberration_turns(np.eye(3)[2], attitude, errors)
    return PlateSolution(
        fit=_as_calibration(plate, pairs, errors),
        sources=pairs.sources,
        mirrored=mirrored,
        psf_sigma_px=float(model.psf.gaussian_sigma),
        source_count=len(sources),
        velocity=velocity,
        covariance=covariance[:3, :3] + aberration.T @ aberration,
        turn=turn,
        turn_covariance=turn_covariance,
        notes=notes,
        image_model=model,
        velocity_covariance=errors.T @ errors,
        fov_sigma=math.sqrt(covariance[3, 3]),
    )


def _shared_errors(model: ImageModel, is_doubtful: bool) -> Floats:
    """By how many pixels all stars may lie aside, and outwards: the model's errors, and what it may hide."""
    psf, aside = model.psf, model.shared_error
    if model.fits and psf.is_tabulated:
        aside *= max(psf.gaussian_sigma / _SHARP_PX, 1.0)
    if is_doubtful:
        aside = max(aside, _MISFIT_TRAIL_ERROR * math.hypot(psf.longest_trail, psf.gaussian_sigma) / 2)
    least = np.multiply(_LEAST_SHARED_PX, psf.is_tabulated or psf.longest_trail > 0)
    return np.maximum((aside, model.centre_error), least)


def _turn(
    plate: Plate, pairs: StarPairs, trails: Floats, model: ImageModel, is_doubtful: bool
) -> tuple[Floats, Floats] | tuple[None, None]:
    """The turn that draws the trails (k, 2), in the image's axes, and its covariance.

    The trails come from one smooth field, so they share their sign and their error, which does not shrink
    with their number. Whatever part of them no rotation can draw is added to that error.
    """
    length = math.sqrt(2 * np.mean(trails**2))
    if length < max(_SHORTEST_TRAIL_PX, _SHORTEST_TRAIL_SIGMAS * model.psf.gaussian_sigma):
        return None, None
    design = plate.design(pairs.apparent)[..., :3].reshape(-1, 3) @ image_from_sensor(plate.camera).T
    turn = np.linalg.pinv(design) @ trails.ravel()
    error_px = max(model.trail_error, is_doubtful * _MISFIT_TRAIL_ERROR * length)
    variance = error_px**2 + np.mean((trails.ravel() - design @ turn) ** 2)
    covariance = variance * len(trails) * np.linalg.inv(design.T @ design)
    return turn * np.sign(turn[np.abs(turn).argmax()]), covariance


def _as_calibration(plate: Plate, pairs: StarPairs, errors: Floats) -> RigCalibration:
    """The plate as a rig of one sensor at one epoch, whose mounting is fixed and whose attitude is free."""
    modelled = plate.project(pairs.apparent)
    aberrated = aberrate(np.broadcast_to(pairs.apparent, (len(errors), len(modelled), 3)), errors[:, None])
    shifts = plate.response(pairs, (plate.project(aberrated) - modelled).transpose(1, 2, 0))
    covariance = plate.covariance + shifts @ shifts.T
    sigmas_px = plate.error_scale * np.sqrt(pairs.variances.mean(axis=1))
    used, attitude = np.ones(len(pairs.stars), bool), plate.sensor_from_inertial[None]
    prior_sigmas = np.append(np.zeros(3), plate.prior_sigmas[3:])
    return RigCalibration(
        rig=single_camera_rig(plate.camera),
        observations=StarObservations.of_frame(pairs.stars, pairs.pixels, sigmas_px),
        attitudes=AttitudeFit(attitude, covariance[None, :3, :3], np.array([len(used)]), used),
        residuals_px=pairs.pixels - modelled,
        inliers=used,
        prior_sigmas=prior_sigmas[None],
        excess_px=np.array([plate.excess_px]),
        _posterior=covariance * np.outer(prior_sigmas, prior_sigmas),
    )
