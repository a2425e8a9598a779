"""What the estimators are told: methods, forces, and the size of the errors that last."""

import math
from dataclasses import dataclass, field, fields
from typing import Literal

import numpy as np

from ccns_nav.dynamics.almanac import Almanac
from ccns_nav.dynamics.forces import ForceModel
from ccns_nav.errors import NavError
from ccns_nav.positioning.fixes import FixMethod

_FIRST_CLOCK_SIGMA_S, _BEACON_SPEED_M_S = 0.01, 4000.0
_LOW_ORBIT_RATE = 1.2e-3  # rad/s
LEAST_EPHEMERIS_SIGMA_M = 0.1  # the message's rounding
TYPICAL_RANGE_M = 6000e3
ATTITUDE_DRIFT_TIME_S = 900.0  # about how long the same guide stars stay in view
MOUNTING_DRIFT_TIME_S = 400.0  # about how long a beacon stays on one sensor


@dataclass(frozen=True)
class NavigationOptions:
    """How to navigate. Every error is one sigma on each axis.

    Attributes
    ----------
    fix_method : {"inertial", "weighted", "paper"}
        See `solve_fixes`. Attitudes are used, by the fixes and by the orbit, only with "inertial".
    orbit_method : {"sightings", "fixes"}
        Fit the lines of sight themselves, or the fixes as in the paper's Algorithm 2.
    forces : ForceModel
        The forces that the estimator assumes.
    ephemeris_sigma_m : float
        The constant error of a broadcast position.
    estimate_clock : bool
        If false, the receiver's clock is taken as right.
    ephemeris_drift_m, ephemeris_drift_time_s : float
        The Gauss-Markov error of a broadcast position, and its correlation time; 0 s means constant.
    ephemeris_step_m : float
        The error of a broadcast position that is new in each message.
    beacon_clock_sigma_s : float
        The offset of each satellite's clock.
    mounting_drift_rad : float
        The slow error of each sensor's lines of sight, as from its temperature.
    attitude_drift_rad : float
        The slow error of the attitudes. The default, 0.014 arcsec, covers what guide stars give.
    protected_burn_m_s : float
        The size of the unannounced burns that `FilterEstimate.protection_m` allows for.
    ephemeris_step_time_s : float
        The length of a message.
    prior, prior_sigma_m : Almanac or None, float
        A rough orbit of the user, as the almanac's one satellite, and how far off its positions are.
    """

    fix_method: FixMethod = "inertial"
    orbit_method: Literal["sightings", "fixes"] = "sightings"
    forces: ForceModel = field(default_factory=ForceModel)
    ephemeris_sigma_m: float = 10.0
    estimate_clock: bool = True
    ephemeris_drift_m: float = 0.0
    ephemeris_drift_time_s: float = 0.0
    ephemeris_step_m: float = 0.0
    beacon_clock_sigma_s: float = 0.0
    mounting_drift_rad: float = 0.0
    attitude_drift_rad: float = 7e-8
    protected_burn_m_s: float = 1.0
    ephemeris_step_time_s: float = 24.0
    prior: Almanac | None = None
    prior_sigma_m: float = 2000.0

    def __post_init__(self) -> None:
        if self.orbit_method not in ("sightings", "fixes"):
            raise NavError(f"orbit_method: {self.orbit_method!r} is neither sightings nor fixes")
        for name in (option.name for option in fields(self) if option.type is float):
            if not 0 <= getattr(self, name) < math.inf:
                raise NavError(f"{name}: {getattr(self, name)} is not a finite number from 0 up")
        for name in ("protected_burn_m_s", "ephemeris_step_time_s", "prior_sigma_m"):
            if not getattr(self, name):
                raise NavError(f"{name}: must be above 0")


def prior_orbit(options: NavigationOptions, time_s: float) -> tuple[np.ndarray, np.ndarray] | None:
    """The rough state (6,) at a true time, and its sigmas. An error of position turns with the orbit."""
    if options.prior is None:
        return None
    return options.prior.states(time_s)[0], options.prior_sigma_m * np.repeat([1, 1.5 * _LOW_ORBIT_RATE], 3)


def slow_sigma_m(
    options: NavigationOptions, range_m: np.ndarray | float, own_sigma: np.ndarray | float = 0.0
) -> np.ndarray:
    """Ephemeris drift, mounting drift and a sighting's own slow error, in metres at the beacon."""
    return np.hypot(options.ephemeris_drift_m, np.hypot(options.mounting_drift_rad, own_sigma) * range_m)


def snapshot_sigma_m(options: NavigationOptions) -> float:
    """All the errors of a beacon's position, for an estimate from one epoch."""
    slow = slow_sigma_m(options, TYPICAL_RANGE_M)
    return math.hypot(options.ephemeris_sigma_m, options.ephemeris_step_m, slow)


def first_sigma_m(options: NavigationOptions) -> float:
    """The same for a first position, while the clock is so rough that it misplaces the beacons."""
    clock_s = math.hypot(_FIRST_CLOCK_SIGMA_S, options.beacon_clock_sigma_s)
    return math.hypot(snapshot_sigma_m(options), _BEACON_SPEED_M_S * clock_s)
