"""A light's motion across the sky, which goes on from one sensor to the next."""

import numpy as np

from ccns_core.arrays import Floats
from ccns_core.jit import kernel

DIRECTION, RATE = 0, 1

_ACCELERATION_SIGMA = 2e-5  # rad/s²
_JERK_DENSITY = 2e-14  # rad²/s⁵; ample for two orbits seen from each other


class DirectionFilter:
    """A constant-acceleration Kalman filter on a unit vector. Its three axes share one covariance."""

    def __init__(self, direction: Floats, rate: Floats, sigma: float, rate_sigma: float) -> None:
        self.state = np.array([direction, rate, np.zeros(3)])  # (3, 3); the last row is the acceleration
        self._covariance = np.diag([sigma**2, rate_sigma**2, _ACCELERATION_SIGMA**2])

    @property
    def sigma(self) -> float:
        return self._covariance[0, 0] ** 0.5

    @property
    def rate_sigma(self) -> float:
        return self._covariance[1, 1] ** 0.5

    def advance(self, seconds: float) -> None:
        _advance(self.state, self._covariance, seconds)

    def widen(self, sigma: float) -> None:
        """Allow for a jump in the direction."""
        self._covariance[0, 0] += sigma**2

    def transform(self, rotation: Floats, spin: Floats, sigma: float) -> None:
        """Go to other axes, in which the old ones turn by `spin` rad/s. Both are good to `sigma`."""
        self.state = self.state @ rotation.T
        self.state[RATE] += np.cross(spin, self.state[DIRECTION])
        self._covariance[[DIRECTION, RATE], [DIRECTION, RATE]] += sigma**2

    def observe(self, row: int, value: Floats, variance: float) -> None:
        """Take a measurement of the row DIRECTION or RATE."""
        _observe(self.state, self._covariance, row, value, variance)


@kernel
def _advance(state: Floats, covariance: Floats, dt: float) -> None:
    for matrix in (state, covariance):
        for k in range(3):
            matrix[0, k] += dt * (matrix[1, k] + dt / 2 * matrix[2, k])
            matrix[1, k] += dt * matrix[2, k]
    for i in range(3):
        covariance[i, 0] += dt * (covariance[i, 1] + dt / 2 * covariance[i, 2])
        covariance[i, 1] += dt * covariance[i, 2]
        for k in range(3):
            power = 5 - i - k
            covariance[i, k] += _JERK_DENSITY * dt**power / (power * (1 + (i == 0)) * (1 + (k == 0)))


@kernel
def _observe(state: Floats, covariance: Floats, row: int, value: Floats, variance: float) -> None:
    shared, total = covariance[row].copy(), covariance[row, row] + variance
    for k in range(3):
        innovation = value[k] - state[row, k]
        for i in range(3):
            state[i, k] += shared[i] / total * innovation
            covariance[i, k] -= shared[i] * shared[k] / total
