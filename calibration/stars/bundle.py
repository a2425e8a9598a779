"""Bundle adjustment: every lens, every mounting and every attitude from the same stars."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibration.robust import excess_variances, inflation
from calibration.stars.attitude import AttitudeFit, fit_batched_attitudes
from calibration.stars.field import FieldUncertainty, field_uncertainty
from calibration.stars.lens_fit import LensFit
from calibration.stars.model import PARAMETERS, Priors, pixel_jacobian
from calibration.stars.observations import BatchedObservations, EpochBatch, StarObservations
from ccns_core.arrays import Bools, Floats, Ints
from ccns_core.jit import kernel
from ccns_imaging.camera import Rig
from ccns_imaging.sky import StarCatalog, aberrate

_SIZE = len(PARAMETERS)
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
    *,
    velocity_covariance: Floats | None = None,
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
    velocity_covariance : ndarray (3, 3), optional
        Of an error that all the `velocities` share, in m²/s². Its aberration is added to the covariance. By
        default given velocities are exact, and missing ones are those of any low orbit on any date.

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
    bundle = _Bundle(
        BatchedObservations(observations, rig, catalog, velocities, rates, velocity_covariance), rig
    )
    prior_sigmas = (priors or Priors()).sigmas(rig)
    scale = prior_sigmas.ravel()
    start = LensFit(rig, scale, rig, np.zeros(scale.size), np.eye(scale.size))
    # The weights and the outliers take two steps to settle.
    fit = start.converged(bundle.normal_equations, _CONVERGED_CHI2 * len(rig.sensors), least_steps=2)
    return RigCalibration(
        fit.rig,
        observations,
        bundle.attitudes,
        bundle.residuals,
        bundle.inliers,
        prior_sigmas,
        np.sqrt(bundle.excess),
        bundle.covariance(fit) * np.outer(scale, scale),
    )


class _Bundle:
    """The attitudes, residuals and weights of the stars, about the last rig that was tried."""

    def __init__(self, batched: BatchedObservations, rig: Rig) -> None:
        self._batched, self._sensors = batched, batched.observations.sensors
        self._variances = np.maximum(batched.sigmas_px**2, _LEAST_VARIANCE_PX2)
        self._star_counts, self._epoch_count = np.zeros(len(rig.sensors), np.int64), 0
        self.excess = np.full(len(rig.sensors), _LEAST_VARIANCE_PX2)

    def normal_equations(self, fit: LensFit) -> tuple[Floats, Floats]:
        """Solve the attitudes and weigh the stars anew, and give the equations for the rig alone."""
        self.attitudes = fit_batched_attitudes(self._batched, fit.rig, self.excess)
        self.residuals = self._residuals(fit.rig)
        squares = np.einsum("ni,ni->n", self.residuals, self.residuals)
        modelled, count = np.isfinite(squares), len(fit.rig.sensors)
        sensors, self.inliers = self._sensors[modelled], modelled.copy()
        self.excess, self.inliers[modelled] = excess_variances(
            squares[modelled] / self._shrinkage(fit)[sensors], self._variances[modelled], sensors, count
        )
        self._weights = self.inliers / (self._variances + self.excess[self._sensors])
        self._star_counts = np.bincount(self._sensors[self.inliers], minlength=count)
        self._epoch_count = int(self.attitudes.valid.sum())
        return _reduced_equations(self._batched, fit, self.attitudes, self.residuals, self._weights)

    def covariance(self, fit: LensFit) -> Floats:
        """The fit's, widened if the residuals are large, plus its shift under each error of the velocity."""
        chi2 = (self._weights * np.sum(self.residuals**2, axis=1))[self.inliers].sum()
        covariance = fit.covariance * inflation(chi2, 2 * self._star_counts @ self._shrinkage(fit))
        for error in self._batched.velocity_errors:
            moved = self._residuals(fit.rig, error) - self.residuals
            gradient = _reduced_equations(self._batched, fit, self.attitudes, moved, self._weights)[1]
            covariance += np.outer(fit.covariance @ gradient, fit.covariance @ gradient)
        return covariance

    def _residuals(self, rig: Rig, added_velocity: Floats | None = None) -> Floats:
        residuals = np.full((len(self._sensors), 2), np.nan)
        for batch in self._batched.batches():
            if added_velocity is not None:
                batch = replace(batch, apparent=aberrate(batch.apparent, added_velocity))
            modelled = rig.project(batch.sensors, _body_directions(batch, self.attitudes))
            residuals[batch.rows] = batch.pixels - modelled
        return residuals

    def _shrinkage(self, fit: LensFit) -> Floats:
        """A sensor's residuals are smaller than its errors by the share of its data that is used up."""
        counts = self._star_counts
        used_up = (1 - np.diag(fit.covariance)).reshape(-1, _SIZE).sum(axis=1)
        used_up += 3 * self._epoch_count * counts / max(counts.sum(), 1)
        return np.clip(1 - used_up / np.maximum(2 * counts, 1), 0.2, 1.0)


def _body_directions(batch: EpochBatch, attitudes: AttitudeFit) -> Floats:
    body_from_inertial = attitudes.body_from_inertial[batch.epochs[batch.groups]]
    at_epoch = np.einsum("nij,nj->ni", body_from_inertial, batch.apparent)
    return at_epoch - np.cross(batch.turns, at_epoch) if batch.turns.any() else at_epoch


def _reduced_equations(
    batched: BatchedObservations, fit: LensFit, attitudes: AttitudeFit, residuals: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """The normal matrix and right-hand side for the rig alone: N - W V⁻¹ Wᵀ and g - W V⁻¹ h."""
    rig, count, scale = fit.rig, len(fit.rig.sensors), fit.prior_sigmas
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
    return normal * np.outer(scale, scale), gradient * scale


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
