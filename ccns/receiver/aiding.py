"""Acquisition aiding: the almanac and the receiver's own orbit say where beacons rise."""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from ccns.scenario.a_priori import APrioriData
from ccns_core.arrays import Floats, Ints
from ccns_imaging.beacons import MESSAGE_CHIPS, BeaconTracker, Expectation
from ccns_imaging.stars import AttitudePath
from ccns_nav import FilterEstimate
from ccns_nav.constants import SPEED_OF_LIGHT
from ccns_nav.dynamics import propagate_j2
from ccns_nav.geometry import hidden_by_earth, length, unit

# The user's position is never trusted more than the first, nor used when worse than the second.
_LEAST_SIGMA_M, _LARGEST_SIGMA_M = 1e3, 30e3
_LARGEST_SPEED_SIGMA_M_S = 300.0
_RATE_SIGMA_PER_S = 0.1  # of a cue's own sigma
_LEAST_MARGIN_PX = 5
_LONGEST_ALIGNMENT_AGE_S = 120.0


class AcquisitionAiding:
    """Points a tracker at the beacons that should be in view.

    The tracker's axes are inertial only while stars are seen. Otherwise the beacons themselves align them.
    """

    def __init__(self, a_priori: APrioriData) -> None:
        self._a_priori = a_priori
        self._estimate: FilterEstimate | None = None
        self._alignment: AttitudePath | None = None

    def update(self, estimate: FilterEstimate, attitude: AttitudePath, has_stars: bool) -> None:
        """Take one block's estimate, and the attitude path by which it was tracked."""
        variance, speed_variance = estimate.covariance[:3, :3].trace(), estimate.covariance[3:, 3:].trace()
        is_useful = variance < _LARGEST_SIGMA_M**2 and speed_variance < _LARGEST_SPEED_SIGMA_M_S**2
        self._estimate = estimate if is_useful else None
        if has_stars:
            self._alignment = AttitudePath.uniform(attitude.epoch_s, np.eye(3), np.zeros(3))
        elif estimate.body_from_inertial is not None:
            self._align(attitude.epoch_s, attitude.at(0.0).T @ estimate.body_from_inertial)
        elif self._alignment and attitude.epoch_s - self._alignment.epoch_s > _LONGEST_ALIGNMENT_AGE_S:
            self._alignment = None

    @property
    def is_ready(self) -> bool:
        """Whether the orbit and the attitude are known well enough to point windows."""
        return self._estimate is not None and self._alignment is not None

    def cue(self, tracker: BeaconTracker, attitude: AttitudePath, ahead_s: float) -> Ints:
        """Cue every beacon that will be in view `ahead_s` after the last update; gives the sensor of each."""
        if self._estimate is None or self._alignment is None:
            return np.empty(0, np.int64)
        a_priori, time_s = self._a_priori, self._estimate.time_s + ahead_s
        user, beacons = propagate_j2(self._estimate.state, ahead_s), a_priori.almanac.states(time_s)
        relative = beacons - user
        alignment_age_s = attitude.epoch_s + ahead_s - self._alignment.epoch_s
        directions = unit(relative[:, :3]) @ self._alignment.at(alignment_age_s).T
        second_later = unit(relative[:, :3] + relative[:, 3:]) @ self._alignment.at(alignment_age_s + 1).T

        in_body = directions @ attitude.continued(attitude.epoch_s + ahead_s).base.T
        margins = tracker.rig.margins(in_body)
        user_sigma = max(math.sqrt(self._estimate.covariance[:3, :3].trace()), _LEAST_SIGMA_M)
        ranges = length(relative[:, :3])
        sigmas = math.hypot(a_priori.almanac_sigma_m, user_sigma) / ranges
        in_view = (margins.max(axis=1) > _LEAST_MARGIN_PX) & ~hidden_by_earth(user[:3], beacons[:, :3])
        chips = (a_priori.epoch.system_seconds + time_s - ranges / SPEED_OF_LIGHT) / a_priori.chip_s
        for k in np.flatnonzero(in_view):
            expected = Expectation(int(a_priori.almanac.ids[k]), chips[k] % MESSAGE_CHIPS)
            rate, sigma = second_later[k] - directions[k], sigmas[k]
            tracker.cue(directions[k], rate, sigma, _RATE_SIGMA_PER_S * sigma, 3 * sigma, expected)
        return margins[in_view].argmax(axis=1)

    def _align(self, time_s: float, tracker_from_inertial: Floats) -> None:
        rate = np.zeros(3)
        if (last := self._alignment) is not None:
            turn = Rotation.from_matrix(last.base @ tracker_from_inertial.T).as_rotvec()
            rate = turn / (time_s - last.epoch_s)
        self._alignment = AttitudePath.uniform(time_s, tracker_from_inertial, rate)
