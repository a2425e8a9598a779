"""The receiver's clock, from the emission times that the light carries."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ccns_nav.constants import EARTH_RADIUS, SPEED_OF_LIGHT
from ccns_nav.dynamics.kepler import propagate_j2
from ccns_nav.dynamics.trajectory import Trajectory
from ccns_nav.geometry import apparent, length
from ccns_nav.sightings import Attitudes, Sightings

DRIFT_SIGMA = 1e-4  # a poor quartz oscillator
_INITIAL_LIGHT_TIME_SIGMA_S = 0.01
OUTLIER_SIGMAS = 5.0
_SIGMA_PER_MAD = 1.4826  # for normal errors
_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Clock:
    """The receiver's clock reads t + offset_s + drift × t at true time t.

    Attributes
    ----------
    offset_s, drift : its error at the epoch, and the seconds that it gains in each second.
    covariance : (2, 2) of those two.
    """

    offset_s: float
    drift: float
    covariance: np.ndarray

    def true_time(self, receiver_times: ArrayLike) -> np.ndarray:
        """Convert the receiver's times to system time.

        Parameters
        ----------
        receiver_times : array_like
            Seconds after the epoch, as the receiver's clock read them.

        Returns
        -------
        ndarray
            True seconds after the epoch.
        """
        return (np.asarray(receiver_times, float) - self.offset_s) / (1 + self.drift)

    def correct(self, sightings: Sightings) -> Sightings:
        """Remove the clock's error from sightings.

        Parameters
        ----------
        sightings : Sightings
            Tagged by the receiver's clock.

        Returns
        -------
        Sightings
            The same at their true times, with the beacons where they were then.
        """
        times = self.true_time(sightings.time_s)
        states = propagate_j2(sightings.beacon_state, times - sightings.time_s)
        return replace(sightings, time_s=times, beacon_state=states)

    def correct_attitudes(self, attitudes: Attitudes | None) -> Attitudes | None:
        """Remove the clock's error from attitudes.

        Parameters
        ----------
        attitudes : Attitudes or None
            Tagged by the receiver's clock.

        Returns
        -------
        Attitudes or None
            The same at their true times.
        """
        return attitudes and replace(attitudes, time_s=self.true_time(attitudes.time_s))


def initial_clock(sightings: Sightings) -> Clock | None:
    """The clock to about 10 ms, before the user's position is known; None with no emission times."""
    timed = _timed(sightings)
    light_time = (length(timed.beacon_state[:, :3]) - EARTH_RADIUS) / SPEED_OF_LIGHT
    return _fit(timed, light_time, np.hypot(timed.emission_sigma_s, _INITIAL_LIGHT_TIME_SIGMA_S))


def estimate_clock(
    sightings: Sightings, approximate: Clock, orbit: Trajectory, beacon_clock_sigma_s: float
) -> Clock | None:
    """The clock from arrival time = emission time + light time, given an approximate clock and orbit."""
    timed = _timed(sightings)
    corrected = approximate.correct(timed)
    light_time = apparent(orbit.states(corrected.time_s), corrected.beacon_state).light_time_s
    # An offset that n times share averages like white noise of n times its variance.
    _, beacon, sharing = np.unique(timed.beacon_id, return_inverse=True, return_counts=True)
    sigma = np.sqrt(timed.emission_sigma_s**2 + sharing[beacon] * beacon_clock_sigma_s**2)
    return _fit(timed, light_time, sigma)


def _timed(sightings: Sightings) -> Sightings:
    return sightings[sightings.usable & np.isfinite(sightings.emission_s + sightings.emission_sigma_s)]


def _fit(timed: Sightings, light_time: np.ndarray, sigma: np.ndarray) -> Clock | None:
    """A robust straight line. Errors within a track may be alike, so their scatter sets the covariance."""
    if not len(timed):
        return None
    arrival = timed.emission_s + light_time
    lead, sigma = timed.time_s - arrival, np.maximum(sigma, 1e-9)
    # Receiver time as the abscissa, since a wrong emission time must not gain leverage too.
    design = np.stack([np.ones(len(timed)), timed.time_s - np.median(lead)], axis=1) / sigma[:, None]
    line = np.array([np.median(lead), 0.0])
    for _ in range(_ROUNDS):
        residual = lead / sigma - design @ line
        scale = max(_SIGMA_PER_MAD * float(np.median(np.abs(residual))), 1.0)
        kept = design * (np.abs(residual) < OUTLIER_SIGMAS * scale)[:, None] / scale
        formal = np.linalg.inv(kept.T @ kept + np.diag([0, DRIFT_SIGMA**-2]))
        line = formal @ kept.T @ (lead / sigma / scale)

    _, track = np.unique(timed.track, return_inverse=True)
    scores = kept * ((lead / sigma - design @ line) / scale)[:, None]
    shifts = np.stack([np.bincount(track, score) for score in scores.T], axis=1) @ formal
    scatter = shifts.T @ shifts * len(shifts) / max(len(shifts) - 2, 1)
    inflation = max(np.trace(np.linalg.solve(formal, scatter)) / 2, 1.0)
    return Clock(float(line[0]), float(line[1]), formal * inflation)
