"""One epoch's sightings against the filter's prediction, with the outliers left out."""

import functools
import statistics
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.special import chdtri

from ccns_core.jit import kernel
from ccns_nav.dynamics.kepler import propagate_j2
from ccns_nav.estimation.options import slow_sigma_m
from ccns_nav.estimation.sequential.kalman import ATTITUDE, OFFSET, ORBIT, KalmanState
from ccns_nav.geometry import apparent_line, apply, dot, length, rac_axes, tangents, unit
from ccns_nav.positioning.chi_square import FALSE_ALARM
from ccns_nav.positioning.views import best_attitude, turn
from ccns_nav.sightings import Attitudes, Sightings

_OUTLIER_CHI_SQUARE = chdtri(2, FALSE_ALARM)
_FREE_ATTITUDE = 0.01**2 * np.eye(3)  # rad²: no constraint, next to lines of sight of arcseconds
_LEAST_FOR_ATTITUDE = 2
_QUARTER_TURN = np.array([[1.0], [-1.0]])  # with the two tangents swapped
_MEDIAN_CHI_SQUARE = chdtri(2, 0.5)
_NOISE_EPOCHS = 50  # the memory of the noise level
_NOISE_TOLERANCE = 1.15  # above that estimate's own scatter
_LARGEST_NOISE_RATIO = 20.0  # one epoch counts for no more, since it may show a burn instead


class NoiseLevel:
    """A running estimate of how much more the sightings scatter than they state."""

    def __init__(self) -> None:
        self._level, self._epochs = 1.0, 1

    @property
    def factor(self) -> float:
        """For the sightings' covariances; at least 1."""
        return max(self._level / _NOISE_TOLERANCE, 1.0)

    def follow(self, chi_square: np.ndarray) -> None:
        """Take the χ² of one epoch's sightings, as weighted by `factor`."""
        self._epochs = min(self._epochs + 1, _NOISE_EPOCHS)
        ratio = statistics.median(chi_square.tolist()) / _MEDIAN_CHI_SQUARE * self.factor / self._level
        self._level *= min(max(ratio, 1 / _LARGEST_NOISE_RATIO), _LARGEST_NOISE_RATIO) ** (1 / self._epochs)
        self._level = max(self._level, 1 / _LARGEST_NOISE_RATIO)


@dataclass(frozen=True, eq=False)
class Innovations:
    """The sightings that passed, ready for `KalmanState.correct`, and what is known of them all."""

    jacobian: np.ndarray
    innovation: np.ndarray
    used: np.ndarray
    rejected: np.ndarray
    """A sighting that cannot be tested is neither used nor rejected."""
    chi_square: np.ndarray
    """Of each sighting against the prediction and the other sightings."""
    lines: np.ndarray
    """The predicted GCRF vectors from user to beacon."""
    light_time_s: np.ndarray
    body_from_inertial: np.ndarray | None

    @functools.cached_property
    def disagree(self) -> bool:
        """Whether most sightings contradict the prediction."""
        return bool(np.count_nonzero(self.rejected) > np.count_nonzero(self.used))


def screen(
    kalman: KalmanState,
    sightings: Sightings,
    attitude: Attitudes | None,
    interval_s: float,
    variance_factor: float,
) -> Innovations:
    """Linearise the sightings, and drop the worst of them for as long as it fails a χ² test.

    `interval_s` is the time since the last epoch, which tells how many epochs share a message's error.
    """
    options, mean, count = kalman.options, kalman.mean, len(sightings)
    beacons = propagate_j2(sightings.beacon_state, -mean[OFFSET])
    lines, light_time = apparent_line(mean[ORBIT], beacons)
    ranges, axes = length(lines), rac_axes(beacons)
    beacon_ids = sightings.beacon_id.tolist()
    constant, slow = kalman.columns(beacon_ids), kalman.columns(beacon_ids, slow=True)
    slow_sigma = slow_sigma_m(options, ranges, sightings.slow_sigma)
    lines -= apply(axes.mT, mean[constant] + slow_sigma[:, None] * mean[slow])

    # Two rows for each sighting, along the tangents of its direction. The attitude's error counts as noise.
    directions, each = unit(sightings.direction), np.arange(count)
    across = tangents(directions)
    by_rotation = (across[:, ::-1] * _QUARTER_TURN).reshape(-1, 3)
    noise = by_rotation @ (attitude.covariance[0] if attitude else _FREE_ATTITUDE) @ by_rotation.T
    own_noise = across @ sightings.covariance @ across.mT * variance_factor
    if options.ephemeris_step_m:
        # An error that n epochs share averages like white noise of n times its variance.
        sharing = max(options.ephemeris_step_time_s / interval_s, 1)
        own_noise += sharing * (options.ephemeris_step_m / ranges[:, None, None]) ** 2 * np.eye(2)
    noise.reshape(count, 2, count, 2)[each, :, each] += own_noise

    measured = attitude.body_from_inertial[0] if attitude else None
    used, chi_square = np.ones(count, bool), np.zeros(count)
    while (left := np.count_nonzero(used)) >= (1 if attitude else _LEAST_FOR_ATTITUDE):
        rotation = best_attitude(directions, unit(lines), used) if measured is None else measured
        by_line = across @ rotation / ranges[:, None, None]
        innovation = -apply(by_line, lines).ravel()
        jacobian = angle_jacobian(by_line, light_time, beacons, axes, constant, slow, slow_sigma, len(mean))
        if attitude:
            jacobian[:, ATTITUDE] = by_rotation
            innovation -= by_rotation @ mean[ATTITUDE]
        rows = slice(None) if left == count else np.repeat(used, 2)
        jacobian = jacobian[rows]
        factor, _ = dpotrf(jacobian @ kalman.covariance @ jacobian.T + noise[rows][:, rows], lower=True)
        whitener, _ = dtrtri(factor, lower=True)
        innovation = whitener @ innovation[rows]
        chi_square[used] = _leave_one_out(whitener, innovation)
        chi_square[used & (dot(lines @ rotation.T, directions) < 0)] = np.inf
        worst = np.where(used, chi_square, -1).argmax()
        if chi_square[worst] < _OUTLIER_CHI_SQUARE:
            if not attitude:
                rotation = turn(rotation, _FREE_ATTITUDE @ (whitener @ by_rotation[rows]).T @ innovation)
            jacobian = whitener @ jacobian
            return Innovations(jacobian, innovation, used, ~used, chi_square, lines, light_time, rotation)
        used[worst] = False
    nothing = np.zeros(0)
    return Innovations(nothing, nothing, np.zeros_like(used), ~used, chi_square, lines, light_time, measured)


# These are compiled because NumPy's overhead on a dozen rows would be much of an epoch's cost.
@kernel
def angle_jacobian(
    by_line: np.ndarray,
    light_time_s: np.ndarray,
    beacons: np.ndarray,
    axes: np.ndarray,
    constant: np.ndarray,
    slow: np.ndarray,
    slow_sigma: np.ndarray,
    states: int,
) -> np.ndarray:
    """Of each sighting's two angles (2 n, states), given that (n, 2, 3) by the line from user to beacon.

    Velocity acts through the aberration, and the clock through the beacon's motion. `constant` and `slow` are
    the columns of the beacon's errors, which lie along its `axes`.
    """
    jacobian = np.zeros((2 * len(by_line), states))
    for row in range(len(jacobian)):
        k = row // 2
        for i in range(3):
            derivative = by_line[k, row % 2, i]
            jacobian[row, i], jacobian[row, 3 + i] = -derivative, derivative * light_time_s[k]
            jacobian[row, OFFSET] -= derivative * beacons[k, 3 + i]
            for axis in range(3):
                jacobian[row, constant[k, axis]] -= derivative * axes[k, axis, i]
                jacobian[row, slow[k, axis]] -= derivative * axes[k, axis, i] * slow_sigma[k]
    return jacobian


@kernel
def _leave_one_out(whitener: np.ndarray, whitened: np.ndarray) -> np.ndarray:
    """How much χ² would fall without each pair of rows."""
    falls = np.empty(len(whitened) // 2)
    for pair in range(len(falls)):
        x = y = xx = yy = xy = 0.0
        for row in range(len(whitened)):
            first, second = whitener[row, 2 * pair], whitener[row, 2 * pair + 1]
            x, y = x + first * whitened[row], y + second * whitened[row]
            xx, yy, xy = xx + first * first, yy + second * second, xy + first * second
        falls[pair] = (yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy)
    return falls
