"""Starting the filter: from fixes, from passes of single beacons, or from a rough orbit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ccns_nav.epoch import Epoch
from ccns_nav.estimation.clock import Clock, initial_clock
from ccns_nav.estimation.options import NavigationOptions, first_sigma_m, prior_orbit
from ccns_nav.estimation.sequential.kalman import KalmanState
from ccns_nav.geometry import unit
from ccns_nav.positioning.fixes import fix_epochs
from ccns_nav.positioning.initial_orbit import determine_initial_orbit
from ccns_nav.positioning.orbit_from_directions import orbit_from_directions, passes
from ccns_nav.sightings import Attitudes, Sightings, join

ORBITAL_SPEED_SIGMA = 4500.0
"""Of an unknown velocity on each axis, in m/s."""

_MEMORY_S, _PASSES_KEPT = 4 * 3600.0, 3
_PRIOR_SIGMA_M = 3000.0  # far wider than the data allow, yet within the reach of a linear model
_TRACK_RETRY_S = 20.0
_TRACK_EPOCHS = 60
_LONGEST_PASS_S = 900.0
_TRUE_CLOCK = Clock(0.0, 0.0, np.zeros((2, 2)))


class Observation(NamedTuple):
    """What one call of the filter was given."""

    time_s: float
    sightings: Sightings
    attitude: Attitudes | None

    @property
    def rotation(self) -> np.ndarray | None:
        return self.attitude.body_from_inertial[0] if self.attitude else None


class Start(NamedTuple):
    """A wide prior, and the epochs to run it through."""

    kalman: KalmanState
    observations: list[Observation]
    has_velocity: bool


class Starter:
    """Collects epochs until they determine an orbit."""

    def __init__(self, epoch: Epoch, options: NavigationOptions) -> None:
        self._epoch, self._options = epoch, options
        self.observations: list[Observation] = []
        self._last_fix = -np.inf, np.full(3, np.nan)
        self._track_tried_s = -np.inf

    def add(self, observation: Observation) -> Iterator[Start]:
        """Take an epoch, and offer the starts that it allows, the best first.

        A first fix gives a start with no velocity, which is good for that epoch alone.
        """
        time_s, sightings, attitude = observation
        if not len(sightings):
            return
        self.observations.append(observation)
        self._forget()
        clock = initial_clock(sightings) if self._options.estimate_clock else None
        offset = float(time_s - clock.true_time(time_s)) if clock else None
        position = self._fix(observation, clock or _TRUE_CLOCK)
        if position is not None and (start := self._from_two_fixes(time_s, position, offset)):
            yield start
        prior = prior_orbit(self._options, time_s - (offset or 0))
        if prior and (position is not None or attitude):
            yield Start(KalmanState(self._epoch, self._options, time_s, *prior, offset), [observation], True)
        if position is not None:
            yield self._start([observation], np.append(position, np.zeros(3)), offset)
        elif attitude and (start := self._from_track(clock or _TRUE_CLOCK, offset)):
            yield start

    def _forget(self) -> None:
        """Keep the last few passes, so that one false light cannot prevent a start for long."""
        times = np.array([old.time_s for old in self.observations])
        kept = [rows[times[rows] >= times[rows[-1]] - _LONGEST_PASS_S] for rows in passes(times)]
        recent = np.concatenate(kept[-_PASSES_KEPT:])
        self.observations = [self.observations[k] for k in recent if times[k] >= times[-1] - _MEMORY_S]

    def _fix(self, observation: Observation, clock: Clock) -> np.ndarray | None:
        time_s, sightings, attitude = observation
        if len(sightings) < 2:
            return None
        sigma = first_sigma_m(self._options)
        corrected = clock.true_time([time_s]), clock.correct(sightings), clock.correct_attitudes(attitude)
        fixes = fix_epochs(*corrected, "inertial", sigma, None)
        return fixes.position[0] if fixes.found[0] else None

    def _from_two_fixes(self, time_s: float, position: np.ndarray, offset: float | None) -> Start | None:
        (earlier_s, earlier), self._last_fix = self._last_fix, (time_s, position)
        orbit = determine_initial_orbit(np.array([earlier_s, time_s]), np.array([earlier, position]))
        since = [old for old in self.observations if old.time_s >= earlier_s]
        return self._start(since, orbit.states(np.array([since[0].time_s]))[0], offset) if orbit else None

    def _from_track(self, clock: Clock, offset: float | None) -> Start | None:
        if self.observations[-1].time_s < self._track_tried_s + _TRACK_RETRY_S:
            return None
        self._track_tried_s = self.observations[-1].time_s
        pointed = [old for old in self.observations if old.attitude]
        pointed = pointed[:: len(pointed) // _TRACK_EPOCHS + 1]
        sightings = clock.correct(join([old.sightings for old in pointed]))
        seen = np.vstack([unit(old.sightings.direction) @ old.rotation for old in pointed])
        sigma = np.sqrt(np.linalg.trace(sightings.covariance) / 2)
        orbit = orbit_from_directions(sightings.time_s, seen, sigma, sightings.beacon_state)
        first_s = clock.true_time([self.observations[0].time_s])
        return self._start(self.observations, orbit.states(first_s)[0], offset) if orbit else None

    def _start(self, observations: list[Observation], orbit: np.ndarray, offset: float | None) -> Start:
        first_s = observations[0].time_s
        baseline_s = observations[-1].time_s - first_s
        speed_sigma = 2 * _PRIOR_SIGMA_M / baseline_s if baseline_s else ORBITAL_SPEED_SIGMA
        sigma = np.repeat([_PRIOR_SIGMA_M, min(speed_sigma, ORBITAL_SPEED_SIGMA)], 3)
        kalman = KalmanState(self._epoch, self._options, first_s, orbit, sigma, offset)
        return Start(kalman, observations, baseline_s > 0)
