"""Bundle adjustment: every lens, every mounting and every attitude from the same stars."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibration.robust import excess_variances, inflation
from calibration.stars.attitude import AttitudeFit, fit_batched_attitudes
from calibration.stars.field import FieldUncertainty, field_uncertainty
from calibration.stars.model import PARAMETERS, Priors, adjusted, pixel_jacobian
from calibration.stars.observations import BatchedObservations, EpochBatch, StarObservations
from ccns_core.arrays import Bools, Floats, Ints
from ccns_core.jit import kernel
from ccns_imaging.camera import Rig
from ccns_imaging.sky import StarCatalog

_SIZE = len(PARAMETERS)
_MAX_ITERATIONS = 15
_MIN_STARS = 6  # twelve coordinates, for a sensor's twelve parameters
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
    def _field(self) -> FieldUncertainty:
        return field_uncertainty(self.rig, self._posterior, self.calibrated)

    @property
    def covariance(self) -> Floats:
        """(12 S, 12 S) of the `PARAMETERS` of each sensor in turn."""
        return self._field.covariance

    @property
    def sigmas(self) -> Floats:
        """(S, 12) standard errors of `PARAMETERS`."""
        return np.sqrt(np.maximum(np.diag(self.covariance), 0.0)).reshape(-1, _SIZE)

    @property
    def pointing_sigma(self) -> Floats:
        """(S, 3) radians: the standard error of `MountingErrors.pointing`."""
        return self._field.pointing_sigma

    @property
    def direction_sigma(self) -> Floats:
        """(S,) radians per axis: the error to expect in a pixel's direction, as an RMS over the frame."""
        return self._field.direction_sigma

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
) -> RigCalibration:
    """Fit the focal length, principal point, distortion and mounting of each sensor to identified stars.

    Gauss-Newton on Σ |measured - modelled|² / (σ² + φ²) in pixels, plus Gaussian priors about `rig`. Each
    epoch has a free attitude, eliminated by its Schur complement, so that time grows as the number of stars.
    φ is each sensor's excess scatter; stars beyond 4.3 sigma are left out. A sensor with no stars comes back
    as it was.

    Parameters
    ----------
    observations : identified stars at m epochs.
    rig : the sensors as they are believed to be.
    catalog : the catalogue that `observations.stars` indexes.
    velocities : (3,) or (m, 3) the observer's barycentric velocity, in m/s, for aberration.
    rates : (3,) or (m, 3) the body's angular velocity in its own axes, in rad/s, to bridge `delays_s`.
    priors : how far the truth may lie from `rig`; by default `Priors()`.

    Returns
    -------
    RigCalibration : the fitted rig, with its residuals and covariance.

    Examples
    --------
    A focal length that is believed to be 1596 px is 2% shorter:

    >>> import numpy as np
    >>> from ccns_imaging import Camera, load_catalog
    >>> catalog, camera = load_catalog(2016.0).brighter_than(6.0), Camera.from_fov(800, 600, 0.5)
    >>> pixels = camera.project(catalog.directions)  # the camera's axes are the inertial ones
    >>> stars = np.flatnonzero(camera.contains(pixels))
    >>> from ccns_imaging import Rig, Sensor
    >>> seen = StarObservations.of_frame(stars, pixels[stars], np.full(len(stars), 0.01))
    >>> believed = Camera(800, 600, 1596.0, 1596.0, camera.cx, camera.cy)
    >>> fit = calibrate_rig(seen, Rig((Sensor(believed, np.eye(3)),)), catalog)
    >>> round(fit.rig.sensors[0].camera.fx), round(camera.fx)
    (1567, 1567)
    """
    batched = BatchedObservations(observations, rig, catalog, velocities, rates)
    prior_sigmas = (priors or Priors()).sigmas(rig)
    scale, count = prior_sigmas.ravel(), len(rig.sensors)
    variances = np.maximum(batched.sigmas_px**2, _LEAST_VARIANCE_PX2)
    # The state counts prior sigmas, so that the priors add the identity to the normal matrix.
    state, fitted = np.zeros(scale.size), rig
    excess, shrinkage = np.full(count, _LEAST_VARIANCE_PX2), np.ones(count)
    for iteration in range(_MAX_ITERATIONS):
        attitudes = fit_batched_attitudes(batched, fitted, excess)
        residuals = np.full((len(observations), 2), np.nan)
        for batch in batched.batches():
            modelled = fitted.project(batch.sensors, _body_directions(batch, attitudes))
            residuals[batch.rows] = batch.pixels - modelled
        squares = np.einsum("ni,ni->n", residuals, residuals)
        modelled_rows = np.isfinite(squares)
        sensors, inliers = observations.sensors[modelled_rows], modelled_rows.copy()
        excess, inliers[modelled_rows] = excess_variances(
            squares[modelled_rows] / shrinkage[sensors], variances[modelled_rows], sensors, count
        )
        weights = inliers / (variances + excess[observations.sensors])

        normal, gradient = _reduced_equations(batched, fitted, attitudes, residuals, weights)
        posterior: np.ndarray = np.linalg.inv(normal * np.outer(scale, scale) + np.eye(scale.size))
        total_gradient = gradient * scale - state
        step = posterior @ total_gradient
        used = np.bincount(observations.sensors[inliers], minlength=count)
        # Residuals are smaller than errors by the share of the data that the fit has used up.
        fitted_freedom = (1 - np.diag(posterior)).reshape(count, _SIZE).sum(axis=1)
        fitted_freedom += 3 * attitudes.valid.sum() * used / max(used.sum(), 1)
        shrinkage = np.clip(1 - fitted_freedom / np.maximum(2 * used, 1), 0.2, 1.0)
        converged = iteration >= 2 and step @ total_gradient < _CONVERGED_CHI2 * count
        if converged or iteration == _MAX_ITERATIONS - 1:
            break
        state += step * np.repeat(used > 0, _SIZE)
        fitted = adjusted(rig, (state * scale).reshape(count, _SIZE))

    widening = inflation((weights * squares)[inliers].sum(), (2 * used * shrinkage).sum())
    posterior *= np.outer(scale, scale) * widening
    return RigCalibration(
        fitted, observations, attitudes, residuals, inliers, prior_sigmas, np.sqrt(excess), posterior
    )


def _body_directions(batch: EpochBatch, attitudes: AttitudeFit) -> Floats:
    body_from_inertial = attitudes.body_from_inertial[batch.epochs[batch.groups]]
    at_epoch = np.einsum("nij,nj->ni", body_from_inertial, batch.apparent)
    return at_epoch - np.cross(batch.turns, at_epoch) if batch.turns.any() else at_epoch


def _reduced_equations(
    batched: BatchedObservations, rig: Rig, attitudes: AttitudeFit, residuals: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """The normal matrix and right-hand side for the rig alone: N - W V⁻¹ Wᵀ and g - W V⁻¹ h."""
    count = len(rig.sensors)
    normal, gradient = np.zeros((count * _SIZE, count * _SIZE)), np.zeros(count * _SIZE)
    for batch in batched.batches():
        sums = np.zeros((count, _SIZE, _SIZE + 1))
        # An attitude error is a mounting error shared by all sensors, so these rows give all its terms.
        epoch_sums = np.zeros((len(batch.epochs), count, 3, _SIZE + 1))
        local = np.einsum("nij,nj->ni", rig.mountings[batch.sensors], _body_directions(batch, attitudes))
        rows = batch.rows
        _accumulate(
            rig.lenses, batch.groups, batch.sensors, local, residuals[rows], weights[rows], sums, epoch_sums
        )
        for sensor, block in enumerate(sums):
            own = slice(sensor * _SIZE, (sensor + 1) * _SIZE)
            normal[own, own] += block[:, :-1]
            gradient[own] += block[:, -1]

        in_body = rig.mountings.transpose(0, 2, 1) @ epoch_sums
        values, vectors = np.linalg.eigh((in_body[..., :3] @ rig.mountings).sum(axis=1))
        # A direction that no remaining star constrains carries no information to remove.
        roots = np.sqrt(np.where(values > 1e-12 * values[:, -1:], values, np.inf))
        whitened = (vectors / roots[:, None, :]).transpose(0, 2, 1)[:, None] @ in_body
        coupling = whitened[..., :-1].transpose(0, 2, 1, 3).reshape(-1, count * _SIZE)
        normal -= coupling.T @ coupling
        gradient -= coupling.T @ whitened[..., -1].sum(axis=1).ravel()
    return normal, gradient


@kernel(fast=True)
def _accumulate(
    lenses: Floats,
    groups: Ints,
    sensors: Ints,
    directions: Floats,
    residuals: Floats,
    weights: Floats,
    sums: Floats,
    epoch_sums: Floats,
) -> None:
    """Add w Jᵀ [J, r] of each star to its sensor's sums, and the rows for rotation to its epoch's too."""
    row = np.empty((2, _SIZE + 1))
    for n in range(len(sensors)):
        if weights[n] == 0.0:
            continue
        sensor = sensors[n]
        x, y, z = directions[n]
        pixel_jacobian(lenses[sensor], x / z, y / z, row)
        row[0, _SIZE], row[1, _SIZE] = residuals[n, 0], residuals[n, 1]
        for i in range(_SIZE):
            for j in range(_SIZE + 1):
                term = weights[n] * (row[0, i] * row[0, j] + row[1, i] * row[1, j])
                sums[sensor, i, j] += term
                if i < 3:
                    epoch_sums[groups[n], sensor, i, j] += term
