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

    Parameters
    ----------
    interval_s
        The time since the last epoch, which tells how many epochs share a message's error.
    variance_factor
        Multiplies the sightings' covariances.
    """
    model = _Model(kalman, sightings, interval_s, variance_factor)
    used = np.ones(len(sightings), bool)
    chi_square = np.zeros(len(sightings))
    while (count := np.count_nonzero(used)) >= (_LEAST_FOR_ATTITUDE if attitude is None else 1):
        if attitude is None:
            rotation = best_attitude(model.directions[None], unit(model.lines)[None], used[None])[0]
        else:
            rotation = attitude.body_from_inertial[0]
        rows = slice(None) if count == len(used) else np.repeat(used, 2)
        jacobian, innovation, noise = model.linearise(rotation, attitude)
        jacobian, innovation = jacobian[rows], innovation[rows]
        factor, _ = dpotrf(jacobian @ kalman.covariance @ jacobian.T + noise[rows][:, rows], lower=True)
        whitener, _ = dtrtri(factor, lower=True)
        innovation = whitener @ innovation
        chi_square[used] = _leave_one_out(whitener, innovation)
        chi_square[used & (dot(model.lines @ rotation.T, model.directions) < 0)] = np.inf
        worst = np.where(used, chi_square, -1).argmax()
        if chi_square[worst] < _OUTLIER_CHI_SQUARE:
            if attitude is None:
                step = _FREE_ATTITUDE @ (whitener @ model.by_rotation[rows]).T @ innovation
                rotation = turn(rotation, step)
            jacobian = whitener @ jacobian
            return Innovations(
                jacobian, innovation, used, ~used, chi_square, model.lines, model.light_time_s, rotation
            )
        used[worst] = False
    none, rotation = np.zeros_like(used), None if attitude is None else attitude.body_from_inertial[0]
    jacobian = np.zeros((0, len(kalman.mean)))
    return Innovations(
        jacobian, np.zeros(0), none, ~used, chi_square, model.lines, model.light_time_s, rotation
    )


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


class _Model:
    """Two rows for each sighting, along the tangents of its direction, in radians."""

    def __init__(
        self, kalman: KalmanState, sightings: Sightings, interval_s: float, variance_factor: float
    ) -> None:
        self._kalman, options, mean = kalman, kalman.options, kalman.mean
        beacon_ids = sightings.beacon_id.tolist()
        self._beacons = propagate_j2(sightings.beacon_state, -mean[OFFSET])
        self._axes = rac_axes(self._beacons)
        self.lines, self.light_time_s = apparent_line(mean[ORBIT], self._beacons)
        self._ranges = length(self.lines)
        self._constant = self._slow = kalman.columns(beacon_ids)
        self._slow_sigma = slow_sigma_m(options, self._ranges, sightings.slow_sigma)
        errors = mean[self._constant]
        if kalman.has_slow_errors:
            self._slow = kalman.columns(beacon_ids, slow=True)
            errors += self._slow_sigma[:, None] * mean[self._slow]
        self.lines -= apply(self._axes.mT, errors)

        self.directions = unit(sightings.direction)
        self._tangents = tangents(self.directions)
        self.by_rotation = (self._tangents[:, ::-1] * _QUARTER_TURN).reshape(-1, 3)
        self._noise = self._tangents @ sightings.covariance @ self._tangents.mT * variance_factor
        if options.ephemeris_step_m:
            # An error that n epochs share averages like white noise of n times its variance.
            sharing = max(options.ephemeris_step_time_s / interval_s, 1)
            self._noise += sharing * (options.ephemeris_step_m / self._ranges[:, None, None]) ** 2 * np.eye(2)

    def linearise(
        self, rotation: np.ndarray, attitude: Attitudes | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Jacobian, innovation and noise covariance about an attitude, whose error counts as noise."""
        mean = self._kalman.mean
        by_line = self._tangents @ rotation / self._ranges[:, None, None]
        innovation = -apply(by_line, self.lines).ravel()
        jacobian = np.zeros((len(innovation), len(mean)))
        fill_orbit_columns(jacobian, by_line, self.light_time_s, self._beacons)
        fill_error_columns(jacobian, by_line, self._axes, self._constant, self._slow, self._slow_sigma)
        if attitude is not None:
            jacobian[:, ATTITUDE] = self.by_rotation
            innovation -= self.by_rotation @ mean[ATTITUDE]
        uncertainty = _FREE_ATTITUDE if attitude is None else attitude.covariance[0]
        noise = self.by_rotation @ uncertainty @ self.by_rotation.T
        _add_to_diagonal(noise, self._noise)
        return jacobian, innovation, noise


# These are compiled because NumPy's overhead on a dozen rows would be most of an epoch's cost.


@kernel
def fill_orbit_columns(
    jacobian: np.ndarray, by_line: np.ndarray, light_time_s: np.ndarray, beacons: np.ndarray
) -> None:
    """Position, velocity through the aberration, and the clock's offset through the beacon's motion."""
    for k, row, axis in np.ndindex(by_line.shape):
        derivative = by_line[k, row, axis]
        jacobian[2 * k + row, axis] = -derivative
        jacobian[2 * k + row, 3 + axis] = derivative * light_time_s[k]
        jacobian[2 * k + row, OFFSET] -= derivative * beacons[k, 3 + axis]


@kernel
def fill_error_columns(
    jacobian: np.ndarray,
    by_line: np.ndarray,
    axes: np.ndarray,
    constant: np.ndarray,
    slow: np.ndarray,
    slow_sigma: np.ndarray,
) -> None:
    """Each beacon's constant and slow errors. With a `slow_sigma` of 0, `slow` may point anywhere."""
    for k, row, axis in np.ndindex(by_line.shape):
        derivative = 0.0
        for i in range(3):
            derivative -= by_line[k, row, i] * axes[k, axis, i]
        jacobian[2 * k + row, constant[k, axis]] += derivative
        jacobian[2 * k + row, slow[k, axis]] += derivative * slow_sigma[k]


@kernel
def _add_to_diagonal(matrix: np.ndarray, blocks: np.ndarray) -> None:
    for k, i, j in np.ndindex(blocks.shape):
        matrix[2 * k + i, 2 * k + j] += blocks[k, i, j]
