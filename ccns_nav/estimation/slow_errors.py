"""Errors that last for minutes, in the batch fit: ephemeris drift and steps, mountings and the attitude.

The arc is cut into blocks of five minutes. In each block the attitude and every beacon get an error of their
own, which is then eliminated. Its variance gives it the same power at low frequencies as the real error has,
since only those reach the orbit.
"""

import numpy as np
from scipy import sparse

from ccns_nav.estimation.arc import Arc
from ccns_nav.estimation.banded import BLOCK_NODES, NormalEquations
from ccns_nav.estimation.options import (
    ATTITUDE_DRIFT_TIME_S,
    MESSAGE_S,
    MOUNTING_DRIFT_TIME_S,
    NavigationOptions,
    drift_time_s,
)
from ccns_nav.sightings import Sightings

_PASS_S = 1200.0  # over a longer time, a beacon's drift counts as part of its constant error


class SlowErrors:
    """Numbers the unknowns of the slow errors, which have unit variance and come last in the equations.

    Parameters
    ----------
    beacon
        For each sighting, its beacon's place in the list of beacons.
    """

    def __init__(
        self, options: NavigationOptions, arc: Arc, sightings: Sightings, beacon: np.ndarray
    ) -> None:
        span_s = arc.nodes[-1] - arc.nodes[0]
        block_s = min(BLOCK_NODES * arc.step_s, span_s)

        def variance(sigma: np.ndarray | float, lasting_s: float) -> np.ndarray:
            return np.square(sigma) * min(lasting_s, span_s) / block_s

        self.attitude_sigma = np.sqrt(variance(options.attitude_drift_rad, 2 * ATTITUDE_DRIFT_TIME_S))
        angle_sigmas = np.hypot(options.mounting_drift_rad, np.nan_to_num(sightings.slow_sigma))
        self._angle_variances = variance(angle_sigmas, 2 * MOUNTING_DRIFT_TIME_S)
        self._position_variance = variance(options.ephemeris_drift_m, min(2 * drift_time_s(options), _PASS_S))
        self._position_variance += variance(options.ephemeris_step_m, MESSAGE_S)

        # Sorted by block, with the attitude first in each. Beacons with no errors share one unknown.
        owners = beacon.max() + 2
        attitude = arc.interval(np.nan_to_num(sightings.time_s)) // BLOCK_NODES * owners
        own = attitude + 1 + beacon * bool(angle_sigmas.any() or self._position_variance)
        keys, index = np.unique([attitude, own], return_inverse=True)
        self.size = 3 * len(keys)
        self.columns = (3 * index.reshape(2, -1).T[..., None] + np.arange(3)).reshape(-1, 6) - self.size
        """For each sighting, those of the attitude and of its beacon, counted back from the end."""
        self._block_starts = 3 * np.flatnonzero(keys % owners == 0)

    def beacon_sigma(self, rows: np.ndarray, range_m: np.ndarray) -> np.ndarray:
        """For some of the sightings, in metres on each axis of the beacon's position."""
        return np.sqrt(self._position_variance + self._angle_variances[rows] * range_m**2)

    def eliminate(self, normal: NormalEquations) -> NormalEquations:
        """The equations of the other unknowns alone."""
        rest, slow = slice(-self.size), slice(-self.size, None)
        own, shared = normal.matrix[slow, slow], normal.matrix[slow, rest]
        ends = np.append(self._block_starts[1:], self.size)
        blocks = [
            own[a:b, a:b].toarray() + np.eye(b - a) for a, b in zip(self._block_starts, ends, strict=True)
        ]
        whitener = sparse.csr_array(sparse.block_diag([np.linalg.inv(np.linalg.cholesky(b)) for b in blocks]))
        absorbed = NormalEquations.of(whitener @ shared, whitener @ normal.right[slow])
        return NormalEquations(normal.matrix[rest, rest], normal.right[rest], normal.square) + absorbed * -1.0
