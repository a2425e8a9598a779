"""Each sensor's lens and mounting, kept up to date by its own guide stars.

Every sensor has a Kalman filter on its twelve `PARAMETERS`, linearised about a reference rig. Its mounting
also swings, as a damped oscillator at about an orbit's period. How widely is not taken from a data sheet:
filters for several sizes run side by side, and each counts by its likelihood. A rigid mounting is thus
averaged for hours, and a loose one followed within seconds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from calibration.robust import GATE, MEDIAN_CHI2, group_medians
from calibration.stars.model import PARAMETERS, Priors, adjusted
from ccns_core.arrays import Floats, Ints
from ccns_imaging.camera import Rig
from ccns_imaging.sky import ARCSEC

SWINGS = tuple(ARCSEC * size for size in (0.005, 0.1, 0.5, 2.5, 12.0, 100.0))
"""RMS on each axis, in radians."""

# The state is the parameters, the part of the mounting that is its swing, and the swing's rate over
# `_SWING_RATE`. All count the sigmas of `Priors()`.
_SIZE = len(PARAMETERS)
_OWN, _TURN, _SWING, _RATE = slice(_SIZE), slice(3), slice(_SIZE, _SIZE + 3), slice(_SIZE + 3, None)
_STATES = _SIZE + 6
_SWING_RATE, _DAMPING = 1.1e-3, 0.25
_TURN_UNIT = Priors().mounting_rad
_DIFFERENCE_STEP = 1e-4
_LASTING_S = 200.0  # for how long a star keeps the error of its place in the field
_LEAST_SCATTER_GAIN = 0.05
_FIELD_POINTS = np.array([[x, y] for x in (0.11, 0.5, 0.89) for y in (0.11, 0.5, 0.89)])


class StarMeans(NamedTuple):
    """n stars, each averaged over some seconds."""

    sensors: Ints
    stars: Ints
    directions: Floats  # (n, 3) in body axes
    residuals: Floats  # (n, 2) measured less predicted pixels
    variances: Floats  # (n,) of those, on each axis


class _Reference:
    """The rig about which the pixels are linearised."""

    def __init__(self, rig: Rig) -> None:
        self.rig, self.units = rig, Priors().sigmas(rig)
        stepped = [adjusted(rig, self.units * step) for step in _DIFFERENCE_STEP * np.eye(_SIZE)]
        self._variants = Rig(tuple(sensor for each in (rig, *stepped) for sensor in each.sensors))
        sensors = np.repeat(np.arange(len(rig.sensors)), len(_FIELD_POINTS))
        points = rig.unproject(sensors, (rig.sizes[:, None] * _FIELD_POINTS).reshape(-1, 2))
        over_field = self.jacobian(sensors, points).reshape(len(rig.sensors), -1, _SIZE)
        self.field_gram = over_field.mT @ over_field / over_field.shape[1]

    def jacobian(self, sensors: Ints, directions: Floats) -> Floats:
        """The derivatives (n, 2, 12) of the pixels at which body directions fall; else zero."""
        variants = sensors[:, None] + len(self.rig.sensors) * np.arange(_SIZE + 1)
        pixels = self._variants.project(variants.ravel(), directions.repeat(_SIZE + 1, axis=0))
        pixels = pixels.reshape(-1, _SIZE + 1, 2).mT
        return np.nan_to_num(pixels[..., 1:] - pixels[..., :1]) / _DIFFERENCE_STEP


@dataclass(frozen=True, eq=False)
class Alignment:
    """The belief of a rig of S sensors at one time."""

    reference: _Reference
    mean: Floats  # (S, 18) the filters' state
    covariance: Floats  # (S, 18, 18)
    misfit_px2: Floats  # (S,) the variance that lasts in the stars' residuals, which no parameter explains

    @cached_property
    def rig(self) -> Rig:
        return adjusted(self.reference.rig, self.mean[:, _OWN] * self.reference.units)

    @property
    def parameter_covariances(self) -> Floats:
        """(S, 12, 12) in the units of `PARAMETERS`."""
        units = self.reference.units
        return self.covariance[:, _OWN, _OWN] * units[:, :, None] * units[:, None]

    @cached_property
    def field_sigmas_px(self) -> Floats:
        """(S,) the error of a predicted pixel on each axis, as an RMS over the frame."""
        variances = (self.reference.field_gram * self.covariance[:, _OWN, _OWN]).sum(axis=(1, 2))
        return np.sqrt(np.maximum(variances, 0.0) + self.misfit_px2)

    @property
    def drift_rate(self) -> float:
        """How fast the mountings may be turning, in rad/s RMS on each axis."""
        squares = self.mean[:, _RATE] ** 2 + self.covariance.diagonal(axis1=1, axis2=2)[:, _RATE]
        return math.sqrt(np.median(squares)) * _TURN_UNIT * _SWING_RATE

    def direction_sigmas(self, sensors: Ints, directions: Floats) -> Floats:
        """(n,) radians on each axis: the rig's error in body directions that these sensors see."""
        jacobian = self.reference.jacobian(sensors, directions)
        variances = (jacobian @ self.covariance[sensors, _OWN, _OWN] * jacobian).sum(axis=(1, 2)) / 2
        return np.sqrt(np.maximum(variances, 0.0) + self.misfit_px2[sensors]) / self.rig.lenses[sensors, 0]


class _Step(NamedTuple):
    """What a smoother needs of one update."""

    transition: Floats
    estimate: Alignment
    normal: Floats
    gradient: Floats


class AlignmentFilter:
    """Follows a rig whose `PARAMETERS` have covariances (S, 12, 12) at `time_s`.

    Call `predict` for the middle of some seconds, and then `update` with the stars measured through that rig.
    """

    def __init__(
        self, rig: Rig, covariances: Floats, time_s: float, swings: Sequence[float] = SWINGS
    ) -> None:
        self._swings, self._time_s = np.array(swings), time_s
        self._swing_variances = (self._swings[:, None, None, None] / _TURN_UNIT) ** 2
        shape = len(swings), len(rig.sensors), _STATES
        self._means, self._covariances = np.zeros(shape), np.zeros((*shape, _STATES))
        self._log_likelihoods = np.zeros(len(swings))
        self._scatter = _Scatter(len(rig.sensors))
        self._transition = np.eye(_STATES)
        self.steps: list[_Step] | None = None
        """Set to a list, with one size of swing, before the first update if `smoothed` is to follow."""
        self.replace_sensors(rig, covariances, np.arange(len(rig.sensors)))

    @property
    def likeliest_swing(self) -> float:
        return float(self._swings[self._log_likelihoods.argmax()])

    def replace_sensors(self, rig: Rig, covariances: Floats, sensors: Ints) -> None:
        """Start these sensors again, as they are in `rig`."""
        if len(sensors) < len(rig.sensors):
            old = self._reference.rig.sensors
            mixed = tuple(rig.sensors[k] if k in sensors else old[k] for k in range(len(old)))
            rig = replace(rig, sensors=mixed)
        self._reference: _Reference = _Reference(rig)
        units = self._reference.units[sensors]
        self._means[:, sensors] = 0.0
        self._covariances[:, sensors] = self._swing_variances * np.diag(np.arange(_STATES) >= _SIZE)
        self._covariances[:, sensors, _OWN, _OWN] = covariances[sensors] / units[:, :, None] / units[:, None]

    def predict(self, time_s: float) -> Alignment:
        """Move on to a later time, and give the belief there."""
        span = max(time_s - self._time_s, 0.0)
        swing = expm(np.array([[0, 1], [-1, -2 * _DAMPING]]) * _SWING_RATE * span)
        into = np.zeros((_STATES, 6))  # The mounting takes every change of its swing.
        into[_SIZE:], into[_TURN, :3] = np.eye(6), np.eye(3)
        transition = np.eye(_STATES)
        transition[:, _SIZE:] += into @ np.kron(swing - np.eye(2), np.eye(3))
        noise = into @ np.kron(np.eye(2) - swing @ swing.T, np.eye(3)) @ into.T
        self._means = self._means @ transition.T
        self._covariances = transition @ self._covariances @ transition.T + self._swing_variances * noise
        self._time_s, self._transition = self._time_s + span, transition @ self._transition
        self._predicted = self._mixture()
        return self._predicted

    def update(self, stars: StarMeans, duration_s: float) -> None:
        """Take stars that were averaged over this long, about the last prediction."""
        sensors, predicted = stars.sensors, self._predicted
        jacobian = np.zeros((len(sensors), 2, _STATES))
        jacobian[..., _OWN] = self._reference.jacobian(sensors, stars.directions)
        variances = stars.variances + self._scatter.added_variance(duration_s)
        # A star that is far off, as one with a neighbour is, counts for less.
        expected = (jacobian @ predicted.covariance[sensors] * jacobian).sum(axis=(1, 2)) / 2 + variances
        squares = np.square(stars.residuals).sum(axis=1)
        variances = variances + np.where(squares > GATE * expected, squares, 0.0)

        own = np.equal.outer(np.arange(len(predicted.mean)), sensors) / variances
        apart = (self._means - predicted.mean)[:, sensors]
        innovations = stars.residuals - np.einsum("nij,lnj->lni", jacobian, apart)
        normal = np.tensordot(own, jacobian.mT @ jacobian, 1)
        gradients = own @ np.einsum("nij,lni->lnj", jacobian, innovations)
        system = np.eye(_STATES) + self._covariances @ normal
        covariances = np.linalg.solve(system, self._covariances)
        self._covariances = (covariances + covariances.mT) / 2
        steps = (self._covariances @ gradients[..., None])[..., 0]
        self._means = self._means + steps
        chi2 = np.square(innovations).sum(axis=2) @ (1 / variances) - (steps * gradients).sum(axis=(1, 2))
        self._log_likelihoods -= (chi2 + np.linalg.slogdet(system)[1].sum(axis=1)) / 2

        change = self._mixture().mean - predicted.mean
        self._scatter.follow(stars, stars.residuals - np.einsum("nij,nj->ni", jacobian, change[sensors]))
        if self.steps is not None:
            self.steps.append(_Step(self._transition, self._mixture(), normal, gradients[0]))
            self._transition = np.eye(_STATES)

    def smoothed(self) -> list[Alignment]:
        """The belief at each update in the light of them all, by the Bryson-Frazier smoother."""
        found, information = [], np.zeros_like(self._covariances[0])
        gradient = np.zeros((*information.shape[:2], 1))
        for transition, estimate, normal, own_gradient in reversed(self.steps or []):
            covariance = estimate.covariance
            mean = estimate.mean + (covariance @ gradient)[..., 0]
            narrowed = covariance - covariance @ information @ covariance
            found.append(replace(estimate, mean=mean, covariance=narrowed))
            kept = np.eye(_STATES) - covariance @ normal
            gradient = transition.T @ kept.mT @ (gradient + own_gradient[..., None])
            information = transition.T @ (kept.mT @ information + normal) @ kept @ transition
        return found[::-1]

    def _mixture(self) -> Alignment:
        weights = np.exp(self._log_likelihoods - self._log_likelihoods.max())
        weights /= weights.sum()
        mean = np.tensordot(weights, self._means, 1)
        apart = self._means - mean
        covariance = np.tensordot(weights, self._covariances + apart[..., None] * apart[..., None, :], 1)
        return Alignment(self._reference, mean, covariance, self._scatter.misfit_px2)


class _Scatter:
    """What the stars' residuals hold beyond their stated errors: a part that lasts, and one that does not.

    The sum of a star's successive residuals has both parts, and their difference only the second.
    """

    def __init__(self, sensors: int) -> None:
        self._lasting = self._passing = 0.0
        self._count = 0
        self._last: dict[tuple[int, int], Floats] = {}
        self._own = np.zeros(sensors)

    @property
    def misfit_px2(self) -> Floats:
        """(S,) the part that lasts; more for a sensor whose stars mostly miss."""
        return max(self._lasting, 0.0) + self._own

    def added_variance(self, duration_s: float) -> float:
        """An error that n updates share averages like white noise of n times its variance."""
        return max(self._passing, 0.0) + max(self._lasting, 0.0) * max(_LASTING_S / duration_s, 1.0)

    def follow(self, stars: StarMeans, residuals: Floats) -> None:
        keys = list(zip(stars.sensors.tolist(), stars.stars.tolist(), strict=True))
        before = np.reshape([self._last.get(key, (np.nan, np.nan)) for key in keys], (-1, 2))
        self._last = dict(zip(keys, residuals, strict=True))
        if (paired := np.isfinite(before[:, 0])).any():
            summed, differing = (
                float(np.median(np.square(residuals + sign * before)[paired].sum(axis=1))) / (2 * MEDIAN_CHI2)
                for sign in (1, -1)
            )
            self._count += 1
            gain = max(1 / self._count, _LEAST_SCATTER_GAIN)
            self._lasting += gain * ((summed - differing) / 2 - self._lasting)
            self._passing += gain * (differing - float(np.median(stars.variances[paired])) - self._passing)
        usual = stars.variances + max(self._passing, 0.0) + max(self._lasting, 0.0)
        squares = np.square(residuals).sum(axis=1)
        misses = np.where(squares > GATE * usual, squares / 2, 0.0)
        self._own = group_medians(misses, stars.sensors, len(self._own))
