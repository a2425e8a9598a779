"""Attitude from identified stars and a known rig: Wahba's problem, for many epochs at once."""

from dataclasses import dataclass

import numpy as np

from calibration.robust import GATE, MEDIAN_CHI2, group_medians, inflation
from calibration.stars.aberration import aberration_turns
from calibration.stars.observations import ApparentStars, StarObservations
from ccns_core.arrays import Bools, Floats, Ints
from ccns_core.wahba import solve_wahba
from ccns_imaging.camera import IS_FISHEYE, Rig
from ccns_imaging.sky import StarCatalog

_MAX_REJECTION_ROUNDS = 40
_MANY_STARS = 10  # with more, one outlier cannot spoil the others, so several are dropped in a round


@dataclass(frozen=True, eq=False)
class AttitudeFit:
    """The attitude at each of m epochs; NaN where fewer than two distinct stars remain.

    Attributes
    ----------
    body_from_inertial : (m, 3, 3)
    covariance : (m, 3, 3) of the error's rotation vector, in body axes and rad², taking the rig as exact.
    star_counts : (m,) stars used.
    inliers : (n,) which observations were used.
    """

    body_from_inertial: Floats
    covariance: Floats
    star_counts: Ints
    inliers: Bools

    @property
    def valid(self) -> Bools:
        """(m,) which epochs have an attitude."""
        return np.isfinite(self.body_from_inertial[:, 0, 0])


def fit_attitudes(
    observations: StarObservations,
    rig: Rig,
    catalog: StarCatalog,
    velocities: Floats | None = None,
    rates: Floats | None = None,
    *,
    velocity_covariance: Floats | None = None,
) -> AttitudeFit:
    """Minimise Σ ‖b - A r‖² / σ² at each epoch, for body directions b and apparent star directions r.

    Outliers are dropped, the worst first. The covariance is (Σ (I - b bᵀ) / σ²)⁻¹, scaled up by the reduced
    chi-square where the residuals are plainly larger than their stated errors.

    Parameters
    ----------
    observations : identified stars at m epochs.
    rig : the sensors that measured them, taken as exact.
    catalog : the catalogue that `observations.stars` indexes.
    velocities : (3,) or (m, 3) the observer's barycentric velocity, in m/s, for aberration.
    rates : (3,) or (m, 3) the body's angular velocity in its own axes, in rad/s, to bridge `delays_s`.
    velocity_covariance : ndarray (3, 3), optional
        Of an error that all the `velocities` share, in m²/s². Its aberration is added to the covariance. By
        default given velocities are exact, and missing ones are those of any low orbit on any date.

    Returns
    -------
    AttitudeFit : the attitude and its covariance at each epoch.

    Examples
    --------
    >>> catalog, camera = load_catalog(2016.0).brighter_than(6.0), Camera.from_fov(800, 600, 0.5)
    >>> pixels = camera.project(catalog.directions)  # the camera's axes are the inertial ones
    >>> stars = np.flatnonzero(camera.contains(pixels))
    >>> seen = StarObservations.of_frame(stars, pixels[stars], np.full(len(stars), 0.1))
    >>> fit = fit_attitudes(seen, Rig((Sensor(camera, np.eye(3)),)), catalog)
    >>> np.allclose(fit.body_from_inertial[0], np.eye(3))
    True
    """
    stars = ApparentStars(observations, rig, catalog, velocities, rates, velocity_covariance)
    return weighted_attitudes(stars, rig, stars.variances)


def weighted_attitudes(stars: ApparentStars, rig: Rig, variances_px: Floats) -> AttitudeFit:
    """`fit_attitudes` with these variances (n,) in place of the stated ones."""
    seen, count = stars.seen, stars.epoch_count
    unknown = np.full((count, 3, 3), np.nan)
    result = AttitudeFit(unknown, unknown.copy(), np.zeros(count, np.int64), np.zeros(len(seen), bool))
    body = rig.unproject(seen.sensors, seen.pixels)
    # At θ off the axis a pixel spans cos²θ / f radially and cos θ / f across: take the geometric mean.
    cosines = np.einsum("ij,ij->i", rig.mountings[seen.sensors, 2], body)
    cosines[rig.lenses[seen.sensors, IS_FISHEYE] > 0] = 1.0  # whose pixels all span about the same
    weights = (rig.lenses[:, 0] * rig.lenses[:, 1])[seen.sensors] / (variances_px * cosines**3)
    if stars.turns.any():
        body += np.cross(stars.turns, body)
        body /= np.linalg.norm(body, axis=1, keepdims=True)

    pending = np.argsort(seen.epochs, kind="stable")
    pending = pending[np.isfinite(weights[pending])]
    for remaining_rounds in reversed(range(_MAX_REJECTION_ROUNDS)):
        if not len(pending):
            break
        labels = seen.epochs[pending]
        is_first = np.concatenate([[True], labels[1:] != labels[:-1]])
        starts, groups = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        fit = _fit_groups(body[pending], stars.directions[pending], weights[pending], starts, groups)
        outliers = _worst_outliers(fit, starts, groups) & (remaining_rounds > 0)
        unsettled = np.logical_or.reduceat(outliers, starts)

        done = ~unsettled & fit.determined
        epochs = labels[starts[done]]
        scale = inflation(fit.chi2[done], 2.0 * fit.counts[done] - 3)
        result.body_from_inertial[epochs] = fit.attitudes[done]
        result.covariance[epochs] = fit.covariance[done] * scale[:, None, None]
        if len(stars.velocity_errors):
            pulls = np.add.reduceat(body[pending] * weights[pending, None], starts)[done]
            turns = aberration_turns(pulls, fit.attitudes[done], stars.velocity_errors) @ fit.covariance[done]
            result.covariance[epochs] += turns.mT @ turns
        result.star_counts[epochs] = fit.counts[done]
        result.inliers[pending[done[groups]]] = True
        pending = pending[unsettled[groups] & ~outliers]
    return result


@dataclass(frozen=True)
class _EpochSolutions:
    """One solution for each group; `deletion_chi2` is the chi-square that dropping each star would save."""

    attitudes: Floats
    covariance: Floats
    determined: Bools
    counts: Ints
    chi2: Floats
    deletion_chi2: Floats


def _fit_groups(
    body: Floats, inertial: Floats, weights: Floats, starts: Ints, groups: Ints
) -> _EpochSolutions:
    weighted = body * weights[:, None]
    profiles = np.add.reduceat(weighted[:, :, None] * inertial[:, None, :], starts)
    attitudes, covariance, determined = solve_wahba(profiles)

    residuals = body - np.einsum("nij,nj->ni", attitudes[groups], inertial)
    chi2 = weights * np.einsum("ni,ni->n", residuals, residuals)
    # A bright star pulls the fit onto itself, and so hides its own error, by its leverage.
    along = np.einsum("ni,ni->n", np.einsum("nij,nj->ni", covariance[groups], body), body)
    leverage = weights * (np.trace(covariance, axis1=1, axis2=2)[groups] - along) / 2
    deletion_chi2 = chi2 / np.maximum(1 - leverage, 1e-6)
    total_chi2 = np.add.reduceat(chi2, starts)
    return _EpochSolutions(attitudes, covariance, determined, np.bincount(groups), total_chi2, deletion_chi2)


def _worst_outliers(fit: _EpochSolutions, starts: Ints, groups: Ints) -> Bools:
    """Stars beyond the gate, which widens where all the residuals are large, as with an uncalibrated rig."""
    worst = np.maximum.reduceat(fit.deletion_chi2, starts)
    if worst.max() < GATE:
        return np.zeros(len(groups), bool)
    # One outlier can spoil every residual, and many can spoil the sum: take the smaller estimate.
    without_worst = (fit.chi2 - worst) / np.maximum(2 * fit.counts - 5, 1)
    typical = group_medians(fit.deletion_chi2, groups, len(starts)) / MEDIAN_CHI2
    gate = GATE * np.maximum(np.minimum(without_worst, typical), 1.0)
    near_worst = worst * np.where(fit.counts > _MANY_STARS, 0.5, 1.0)
    return fit.deletion_chi2 >= np.maximum(gate, near_worst)[groups]
