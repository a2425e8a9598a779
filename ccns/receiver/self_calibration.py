"""The receiver's belief of its rig, and how stars improve it in flight."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from calibration import RigCalibration, StarObservations, calibrate_rig
from calibration.stars import common_turn, observe_stars
from ccns_core.arrays import Floats
from ccns_imaging.camera import Rig
from ccns_imaging.io import FrameSource
from ccns_imaging.sky import ARCSEC, StarCatalog

VelocityAt = Callable[[Floats], Floats]
"""Barycentric velocities (n, 3) in m/s, at times (n,) on the receiver's clock."""

_UNCALIBRATED_SIGMA = 10 * ARCSEC
# Until its own velocity is known, a receiver takes the stars' aberration by it for errors of its mountings.
_UNKNOWN_ABERRATION_SIGMA = 3 * ARCSEC
_SHORTEST_WAIT_BLOCKS = 60
_BLIND_WAIT_GROWTH = 0.25  # a sensor that was dazzled in the survey should not wait long once it sees stars


class SelfCalibration:
    """A survey of stars in one burst of full frames, solved again with the guide stars that follow it.

    Attributes
    ----------
    rig : the best belief so far.
    direction_sigmas : (sensors,) the error that this leaves in a direction, in radians on each axis.
    """

    def __init__(self, rig: Rig, catalog: StarCatalog, direction_sigmas: tuple[float, ...] = ()) -> None:
        self.rig = self._prior = rig
        self.direction_sigmas = np.array(direction_sigmas or np.zeros(len(rig.sensors)))
        self._next_block = 0.0
        self._catalog = catalog
        self._survey: StarObservations | None = None
        self._survey_time_s = 0.0

    @property
    def uncalibrated(self) -> np.ndarray:
        """(sensors,) which ones showed too few stars."""
        return self.direction_sigmas > _UNCALIBRATED_SIGMA

    def survey(self, source: FrameSource, frames: range, velocity: Floats) -> None:
        """Calibrate on a burst. A sensor that shows no stars keeps its prior."""
        survey = observe_stars(source, self.rig, self._catalog, frames, velocity)
        if len(survey.unsolved) < len(self.rig.sensors):
            self._prior, self._survey, self._survey_time_s = survey.rig, survey.observations, survey.time_s
            self.improve([], np.empty(0), lambda times: velocity[None])
            self.direction_sigmas = np.hypot(self.direction_sigmas, _UNKNOWN_ABERRATION_SIGMA)

    def improve(self, stars: list[StarObservations], times: Floats, velocity_at: VelocityAt) -> None:
        """Take the rig that `solve_with` gives as the belief."""
        if (calibration := self.solve_with(stars, times, velocity_at)) is not None:
            self.rig, self.direction_sigmas = calibration.rig, calibration.direction_sigma

    def falls_due(self, block: int) -> bool:
        """Whether to improve the rig in this block. Each wait is longer, since more stars add ever less."""
        if self._survey is None or block < self._next_block:
            return False
        growth = _BLIND_WAIT_GROWTH if self.uncalibrated.any() else 1
        self._next_block = block + max(_SHORTEST_WAIT_BLOCKS, growth * block)
        return True

    def solve_with(
        self, stars: list[StarObservations], times: Floats, velocity_at: VelocityAt
    ) -> RigCalibration | None:
        """Fit the survey, as epoch 0, and stars of later epochs at those times. None if no survey."""
        if self._survey is None:
            return None
        velocities = velocity_at(np.append(self._survey_time_s, times))
        fit = calibrate_rig(
            StarObservations.join([self._survey, *stars]), self._prior, self._catalog, velocities
        )
        # Stars cannot show the body's axes. The first fit's are kept, so that the attitude does not jump.
        known = np.flatnonzero((self.direction_sigmas > 0) & ~self.uncalibrated)
        return _turned(fit, common_turn(self.rig, fit.rig, known)) if len(known) else fit


def _turned(fit: RigCalibration, turn: Floats) -> RigCalibration:
    """The same calibration in body axes that `turn` leads to."""
    sensors = tuple(
        replace(each, sensor_from_body=each.sensor_from_body @ turn.T) for each in fit.rig.sensors
    )
    attitudes = replace(
        fit.attitudes,
        body_from_inertial=turn @ fit.attitudes.body_from_inertial,
        covariance=turn @ fit.attitudes.covariance @ turn.T,
    )
    return replace(fit, rig=replace(fit.rig, sensors=sensors), attitudes=attitudes)
