"""An estimated orbit."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ccns_nav.dynamics.kepler import j2_flow
from ccns_nav.dynamics.trajectory import Trajectory
from ccns_nav.estimation.arc import BurnEstimate


@dataclass(frozen=True, eq=False)
class Orbit:
    """A trajectory with its uncertainty, and how well it fits.

    Attributes
    ----------
    trajectory : the fitted states.
    node_times, node_covariances : (k,) and (k, 6, 6), from which `covariances` is worked out.
    residual_rms : of the measurements used, in their own sigmas: near 1 if all is well.
    used : how many sightings or fixes were fitted.
    rejected : how many were outliers, not counting the sightings of faulty beacons.
    drag_coefficient, drag_coefficient_sigma : for the assumed mass and area; None if drag was not estimated.
    process_noise : the white acceleration allowed for, in m²/s³ on each axis.
    ephemeris_errors : by beacon ID, broadcast less true position, in its radial, along-track and cross-track
        axes.
    burns : in order of time.
    ephemeris_sigma_m : the size of those errors on each axis: as stated, or larger if the sightings show it.
    slow_error_rad : an error of the directions, on each axis, that lasts for minutes and was not stated.
    """

    trajectory: Trajectory
    node_times: np.ndarray
    node_covariances: np.ndarray
    residual_rms: float
    used: int
    rejected: int
    drag_coefficient: float | None = None
    drag_coefficient_sigma: float | None = None
    process_noise: float = 0.0
    ephemeris_errors: dict[int, np.ndarray] = field(default_factory=dict)
    burns: list[BurnEstimate] = field(default_factory=list)
    ephemeris_sigma_m: float = 0.0
    slow_error_rad: float = 0.0

    def covariances(self, times: ArrayLike) -> np.ndarray:
        """The uncertainty of the orbit.

        Parameters
        ----------
        times : array_like
            Seconds after the epoch, of any shape (...).

        Returns
        -------
        ndarray
            GCRF covariances (..., 6, 6) of position and velocity, in m and m/s.
        """
        times = np.asarray(times, float)
        nearest = np.searchsorted((self.node_times[1:] + self.node_times[:-1]) / 2, times)
        start = self.node_times[nearest]
        transition = j2_flow(self.trajectory.states(start), times - start)[1]
        return transition @ self.node_covariances[nearest] @ transition.mT
