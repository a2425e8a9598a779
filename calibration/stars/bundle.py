"""Bundle adjustment: every lens, every mounting and every attitude from the same stars."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from calibration.robust import excess_variances, inflation
from calibration.stars.attitude import AttitudeFit, weighted_attitudes
from calibration.stars.field import direction_gram
from calibration.stars.model import PARAMETERS, Priors, adjusted, pixel_jacobians
from calibration.stars.observations import ApparentStars, StarObservations
from ccns_core.arrays import Bools, Floats, Ints
from ccns_imaging.camera import Rig
from ccns_imaging.sky import StarCatalog, aberrate

_SIZE = len(PARAMETERS)
_MIN_STARS = 6  # twelve coordinates, for a sensor's twelve parameters
_LEAST_STEPS = 2  # in which the weights and the outliers settle
_WHOLE_STEPS, _MOST_STEPS = 6, 14
_CONVERGED_CHI2 = 0.05  # for each sensor: a step that gains less is far within the errors
_LEAST_VARIANCE_PX2 = 1e-9
"""Keeps the normal equations within double precision, whatever errors the observations claim."""


@dataclass(frozen=True, eq=False)
class RigCalibration:
    """A rig of S sensors fitted to n stars.

    Stars cannot see a rotation common to all sensors: the body frame stays where the priors put it on
    average, and the uncertainties leave that rotation out.

    Attributes
    ----------
    rig : the fitted lenses and mountings.
    observations : the n stars.
    attitudes : the body's attitude at each epoch.
    residuals_px : (n, 2) measured minus modelled; NaN at an epoch with no attitude.
    inliers : (n,) which observations were used.
    prior_sigmas : (S, 12) in the order of `PARAMETERS`.
    excess_px : (S,) the scatter per axis found beyond the stated errors, and added to them.
    """

    rig: Rig
    observations: StarObservations
    attitudes: AttitudeFit
    residuals_px: Floats
    inliers: Bools
    prior_sigmas: Floats
    excess_px: Floats
    _posterior: Floats

    @cached_property
    def star_counts(self) -> Ints:
        """(S,) observations used."""
        return np.bincount(self.observations.sensors[self.inliers], minlength=len(self.rig.sensors))

    @property
    def calibrated(self) -> Bools:
        """(S,) which sensors saw enough stars to count as calibrated."""
        return self.star_counts >= _MIN_STARS

    @property
    def rms_px(self) -> float:
        """The root mean square length of the inliers' residuals."""
        return float(np.sqrt((self.residuals_px[self.inliers] ** 2).sum() / max(self.inliers.sum(), 1)))

    @cached_property
    def _grams(self) -> Floats:
        return np.array([direction_gram(sensor.camera) for sensor in self.rig.sensors])

    @cached_property
    def covariance(self) -> Floats:
        """(12 S, 12 S) of the `PARAMETERS` of each sensor in turn."""
        # It is projected into the body frame in which the calibrated sensors share no turn.
        mountings, count = self.rig.mountings, len(self.rig.sensors)
        in_body = mountings.mT @ self._grams[:, :3] * self.calibrated[:, None, None]
        common = np.linalg.pinv((in_body[..., :3] @ mountings).sum(axis=0)) @ np.hstack(list(in_body))
        shared = np.zeros((count, _SIZE, 3))
        shared[:, :3] = mountings
        projection = np.eye(count * _SIZE) - shared.reshape(-1, 3) @ common
        return projection @ self._posterior @ projection.T

    @property
    def own_covariances(self) -> Floats:
        """(S, 12, 12) the blocks on its diagonal."""
        return np.einsum("sisj->sij", self.covariance.reshape((len(self.rig.sensors), _SIZE) * 2))

    @property
    def sigmas(self) -> Floats:
        """(S, 12) standard errors of `PARAMETERS`."""
        return np.sqrt(np.maximum(np.diag(self.covariance), 0.0)).reshape(-1, _SIZE)

    @property
    def pointing_sigma(self) -> Floats:
        """(S, 3) radians: the standard error of `MountingErrors.pointing`."""
        turns = np.linalg.solve(self._grams[:, :3, :3], self._grams[:, :3])
        return np.sqrt(np.maximum((turns @ self.own_covariances * turns).sum(axis=2), 0.0))

    @property
    def direction_sigma(self) -> Floats:
        """(S,) radians per axis: the error to expect in a pixel's direction, as an RMS over the frame."""
        return np.sqrt(np.maximum((self._grams * self.own_covariances).sum(axis=(1, 2)), 0.0) / 2)

    @property
    def undetermined(self) -> tuple[tuple[str, ...], ...]:
        """For each sensor, the parameters whose error is over half of their prior's or the default's."""
        is_weak = self.sigmas >= 0.5 * np.minimum(self.prior_sigmas, Priors().sigmas(self.rig))
        if self.calibrated.sum() < 2:
            is_weak[:, :3] = True
        return tuple(tuple(np.array(PARAMETERS)[row].tolist()) for row in is_weak)


def calibrate_rig(
    observations: StarObservations,
    rig: Rig,
    catalog: StarCatalog,
    velocities: Floats | None = None,
    rates: Floats | None = None,
    priors: Priors | None = None,
    *,
    velocity_covariance: Floats | None = None,
) -> RigCalibration:
    """Fit the focal length, principal point, distortion and mounting of each sensor to identified stars.

    Gauss-Newton on Σ ‖measured - modelled‖² / (σ² + φ²) in pixels, plus Gaussian priors about `rig`. Each
    epoch has a free attitude, eliminated by its Schur complement, so that time grows as the number of stars.
    φ is each sensor's excess scatter; stars beyond 4.3 sigma are left out. A sensor with no stars comes back
    as it was.

    Parameters
    ----------
    observations, catalog, velocities, rates, velocity_covariance : as for `fit_attitudes`.
    rig : the sensors as they are believed to be.
    priors : how far the truth may lie from `rig`; by default `Priors()`.

    Returns
    -------
    RigCalibration : the fitted rig, with its residuals and covariance.

    Examples
    --------
    A focal length that is believed to be 1596 px is 2% shorter:

    >>> catalog, camera = load_catalog(2016.0).brighter_than(6.0), Camera.from_fov(800, 600, 0.5)
    >>> pixels = camera.project(catalog.directions)  # the camera's axes are the inertial ones
    >>> stars = np.flatnonzero(camera.contains(pixels))
    >>> seen = StarObservations.of_frame(stars, pixels[stars], np.full(len(stars), 0.01))
    >>> believed = Camera(800, 600, 1596.0, 1596.0, camera.cx, camera.cy)
    >>> fit = calibrate_rig(seen, Rig((Sensor(believed, np.eye(3)),)), catalog)
    >>> round(fit.rig.sensors[0].camera.fx), round(camera.fx)
    (1567, 1567)
    """
    stars = ApparentStars(observations, rig, catalog, velocities, rates, velocity_covariance)
    sensors, count, fitted = observations.sensors, len(rig.sensors), rig
    variances = np.maximum(stars.variances, _LEAST_VARIANCE_PX2)
    prior_sigmas = (priors or Priors()).sigmas(rig)
    scale = prior_sigmas.ravel()  # The state and its covariance count prior sigmas.
    state, excess, shrinkage = np.zeros(scale.size), np.full(count, _LEAST_VARIANCE_PX2), np.ones(count)
    for steps in range(_MOST_STEPS + 1):
        attitudes = weighted_attitudes(stars, fitted, stars.variances + excess[sensors])
        body = _in_body(stars, stars.directions, attitudes)
        residuals = observations.pixels - fitted.project(sensors, body)
        squares = np.square(residuals).sum(axis=1)
        rows, inliers = np.isfinite(squares), np.zeros(len(sensors), bool)
        unshrunk = squares[rows] / shrinkage[sensors[rows]]
        excess, inliers[rows] = excess_variances(unshrunk, variances[rows], sensors[rows], count)
        weights = inliers / (variances + excess[sensors])
        normal, gradient = _reduced_equations(stars, fitted, body, residuals, weights)
        covariance = np.linalg.inv(normal * np.outer(scale, scale) + np.eye(scale.size)).astype(float)
        step = covariance @ (pull := gradient * scale - state)
        counts = np.bincount(sensors[inliers], minlength=count)
        shrinkage = _shrinkage(counts, int(attitudes.valid.sum()), covariance)
        if steps == _MOST_STEPS or (steps >= _LEAST_STEPS and step @ pull < _CONVERGED_CHI2 * count):
            break
        # The principal point and the distortion about it can swing to and fro; half steps settle them.
        state += step if steps < _WHOLE_STEPS else step / 2
        fitted = adjusted(rig, state.reshape(count, _SIZE) * prior_sigmas)

    formal = covariance * np.outer(scale, scale)
    posterior = formal * inflation(weights[inliers] @ squares[inliers], 2 * counts @ shrinkage)
    for error in stars.velocity_errors:
        moved = fitted.project(sensors, _in_body(stars, aberrate(stars.directions, error), attitudes))
        changes = observations.pixels - moved - residuals
        shift = formal @ _reduced_equations(stars, fitted, body, changes, weights)[1]
        posterior += np.outer(shift, shift)
    return RigCalibration(
        fitted, observations, attitudes, residuals, inliers, prior_sigmas, excess**0.5, posterior
    )


def _in_body(stars: ApparentStars, directions: Floats, attitudes: AttitudeFit) -> Floats:
    """Inertial directions (n, 3) in the body's axes, at the time of each observation."""
    at_epoch = np.einsum("nij,nj->ni", attitudes.body_from_inertial[stars.seen.epochs], directions)
    return at_epoch - np.cross(stars.turns, at_epoch) if stars.turns.any() else at_epoch


def _shrinkage(counts: Ints, epochs: int, covariance: Floats) -> Floats:
    """A sensor's residuals are smaller than its errors by the share of its data that is used up."""
    used_up = (1 - np.diag(covariance)).reshape(-1, _SIZE).sum(axis=1)
    used_up += 3 * epochs * counts / max(counts.sum(), 1)
    return np.clip(1 - used_up / np.maximum(2 * counts, 1), 0.2, 1.0)


def _reduced_equations(
    stars: ApparentStars, rig: Rig, body: Floats, residuals: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """The normal matrix and right-hand side for the rig alone: N - W V⁻¹ Wᵀ and g - W V⁻¹ h."""
    epochs, groups = np.unique(stars.seen.epochs, return_inverse=True)
    sums = np.zeros((len(rig.sensors), _SIZE, _SIZE + 1))
    # An attitude error is a mounting error shared by all sensors, so the rows for rotation give its terms.
    epoch_sums = np.zeros((len(epochs), len(rig.sensors), 3, _SIZE + 1))
    for index, sensor in enumerate(rig.sensors):
        own = np.flatnonzero((stars.seen.sensors == index) & (weights > 0))
        jacobians = pixel_jacobians(sensor.camera, body[own] @ sensor.sensor_from_body.T)
        equations = np.dstack([jacobians, residuals[own]]) * np.sqrt(weights[own, None, None])
        sums[index] = np.tensordot(equations[..., :-1], equations, ((0, 1), (0, 1)))
        np.add.at(epoch_sums[:, index], groups[own], equations[..., :3].mT @ equations)

    in_body = rig.mountings.mT @ epoch_sums
    values, vectors = np.linalg.eigh((in_body[..., :3] @ rig.mountings).sum(axis=1))
    # A direction that no remaining star constrains carries no information to remove.
    roots = np.sqrt(np.where(values > 1e-12 * values[:, -1:], values, np.inf))
    whitened = (vectors / roots[:, None, :]).mT[:, None] @ in_body
    coupling = whitened[..., :-1].swapaxes(1, 2).reshape(-1, len(rig.sensors) * _SIZE)
    normal = block_diag(*sums[..., :-1]) - coupling.T @ coupling
    return normal, sums[..., -1].ravel() - coupling.T @ whitened[..., -1].sum(axis=1).ravel()
