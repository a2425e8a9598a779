"""The filter's state and covariance, and how they move from one epoch to the next.

The orbit holds at the instant when the receiver's clock read `time_s`. After the fixed states come blocks of
three for the beacons: a constant ephemeris error in metres, and a slow error of unit variance. Both are in
the beacon's radial, along-track and cross-track axes.
"""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from ccns_core.jit import kernel
from ccns_nav.dynamics.forces import STEP_S
from ccns_nav.dynamics.kepler import j2_flow
from ccns_nav.epoch import Epoch
from ccns_nav.estimation.clock import DRIFT_SIGMA
from ccns_nav.estimation.options import (
    ATTITUDE_DRIFT_TIME_S,
    LEAST_EPHEMERIS_SIGMA_M,
    MOUNTING_DRIFT_TIME_S,
    TYPICAL_RANGE_M,
    NavigationOptions,
    slow_sigma_m,
)
from ccns_nav.estimation.process import FORCE_SIGMA, omitted_noise, perturbations, white_acceleration
from ccns_nav.estimation.sequential.jumps import Jumps, less_product

POSITION, VELOCITY, ORBIT = slice(0, 3), slice(3, 6), slice(0, 6)
OFFSET, DRIFT, DRAG = 6, 7, 8
FORCES, ATTITUDE = slice(8, 10), slice(10, 13)
FIXED_STATES = 13

_FIRST_OFFSET_SIGMA_S = 0.05  # the light time is not known before the position is
_DRIFT_NOISE = 1e-22  # 1/s: the clock's rate wanders by 10⁻⁹ in three hours
_MOST_PARKED_BEACONS = 60  # those out of view keep their states, since their errors return with them
_OUT_OF_VIEW_S = 120.0
_AXES = np.arange(3)
_UNCHANGED = np.eye(FIXED_STATES)


class _ForceStep(NamedTuple):
    """What the full forces add to J2 motion for 30 s: an acceleration that changes linearly."""

    start_s: float
    acceleration: np.ndarray
    jerk: np.ndarray
    by_forces: np.ndarray
    noise: float


class KalmanState:
    """The estimate under the hypothesis that nothing has jumped.

    It starts from a prior `orbit` (6,) at `time_s`. If `clock_offset_s` is None, the clock is taken as right.
    """

    def __init__(
        self,
        epoch: Epoch,
        options: NavigationOptions,
        time_s: float,
        orbit: np.ndarray,
        orbit_sigma: np.ndarray,
        clock_offset_s: float | None,
    ) -> None:
        self._epoch, self.options, self.time_s = epoch, options, time_s
        self.has_clock = clock_offset_s is not None
        self.mean = np.zeros(FIXED_STATES)
        self.mean[ORBIT], self.mean[OFFSET] = orbit, clock_offset_s or 0.0
        self.covariance = np.diag(first_sigmas(options, orbit_sigma, self.has_clock) ** 2)
        self.jumps = Jumps(FIXED_STATES)
        self.ephemeris_variance = max(options.ephemeris_sigma_m, LEAST_EPHEMERIS_SIGMA_M) ** 2
        self.constant_blocks: dict[int, int] = {}
        """By beacon ID, the index of the first state of its constant error."""
        self._slow_blocks: dict[int, int] = {}
        self._slow_sigmas: dict[int, float] = {}
        self._last_seen: dict[int, float] = {}
        self._force_step: _ForceStep | None = None
        self._slow_decay_rate = slow_decay_rate(options)

    def columns(self, beacon_ids: Iterable[int], slow: bool = False) -> np.ndarray:
        """The indices (n, 3) of these beacons' states."""
        blocks = self._slow_blocks if slow else self.constant_blocks
        return np.fromiter(map(blocks.__getitem__, beacon_ids), int)[:, None] + _AXES

    def admit(self, beacon_ids: list[int], own_sigmas: np.ndarray) -> None:
        """Give states to those of the beacons that have none. `own_sigmas` are `Sightings.slow_sigma`."""
        sigmas = slow_sigma_m(self.options, TYPICAL_RANGE_M, own_sigmas).tolist()
        for beacon, sigma in zip(beacon_ids, sigmas, strict=True):
            if beacon not in self.constant_blocks:
                self.constant_blocks[beacon] = self._append(self.ephemeris_variance)
            if beacon not in self._slow_blocks:
                self._slow_blocks[beacon] = self._append(1.0)
            elif (before := self._slow_sigmas[beacon]) != sigma:
                # On another sensor, or after a new calibration, the smaller error is part of the larger.
                self._decay_slow_errors([self._slow_blocks[beacon]], min(before, sigma) / max(before, sigma))
            self._last_seen[beacon], self._slow_sigmas[beacon] = self.time_s, sigma

    def predict(self, time_s: float) -> None:
        """Move on to a later reading of the clock. Raises `NavError` if the orbit meets the atmosphere."""
        while self.time_s < time_s:
            if self._force_step is None or self.time_s >= self._force_step.start_s + STEP_S:
                self._force_step = self._evaluate_forces()
                self._drop_unseen()
            self._advance(min(time_s, self._force_step.start_s + STEP_S), self._force_step)

    def correct(self, jacobian: np.ndarray, innovation: np.ndarray) -> None:
        """Update on measurements that are whitened by the covariance of their innovations."""
        gain = jacobian @ self.covariance
        self.jumps.observe(jacobian, innovation, gain)
        self.mean += innovation @ gain
        self.covariance = less_product(self.covariance, gain, gain)

    def ephemeris_evidence(self, beacon_ids: list[int], factor: float) -> float:
        """The log likelihood ratio of these beacons' constant errors having so many times their variance."""
        states = self.columns(beacon_ids).ravel()
        left = self.covariance[states[:, None], states] / self.ephemeris_variance
        root, _ = dpotrf(factor * np.eye(len(states)) - (factor - 1) * left, lower=True)
        errors, _ = dtrtrs(root, self.mean[states], lower=True)
        return (factor - 1) * (errors @ errors) / self.ephemeris_variance / 2 - np.log(root.diagonal()).sum()

    def widen_ephemerides(self, beacon_ids: list[int], factor: float) -> None:
        """Make the estimate what it would have been with so many times the variance for their errors."""
        states = self.columns(beacon_ids).ravel()
        # A measurement of negative weight takes back part of the prior.
        noise = self.ephemeris_variance / (1 / factor - 1) * np.eye(len(states))
        gain = np.linalg.solve(self.covariance[np.ix_(states, states)] + noise, self.covariance[states]).T
        self.mean -= gain @ self.mean[states]
        covariance = self.covariance - gain @ self.covariance[states]
        self.covariance = (covariance + covariance.T) / 2
        self.ephemeris_variance *= factor
        self.jumps.clear()

    def _evaluate_forces(self) -> _ForceStep:
        forces, times = self.options.forces, self.time_s - self.mean[OFFSET] + np.array([0, STEP_S])
        change, by_forces = perturbations(self._epoch, forces, times, self.mean[None, ORBIT])
        shift, kick = change[0, POSITION], change[0, VELOCITY]
        acceleration = 6 * shift / STEP_S**2 - 2 * kick / STEP_S
        jerk = 6 * kick / STEP_S**2 - 12 * shift / STEP_S**3
        noise = omitted_noise(forces, self.mean[ORBIT])
        return _ForceStep(self.time_s, acceleration, jerk, by_forces[0], noise)

    def _advance(self, time_s: float, forces: _ForceStep) -> None:
        mean, elapsed = self.mean, time_s - self.time_s
        step = elapsed * (1 - float(mean[DRIFT]))
        acceleration = forces.acceleration + forces.jerk * (self.time_s - forces.start_s)
        orbit, transition = fixed_transition(mean[ORBIT], step, elapsed, forces.by_forces)
        gained = np.array([[step**2 / 2, step**3 / 6], [step, step**2 / 2]])
        orbit += (gained @ [acceleration + forces.by_forces @ mean[FORCES], forces.jerk]).ravel()
        attitude_sigma = self.options.attitude_drift_rad
        noise = process_noise(round(elapsed, 9), forces.noise, self.has_clock, attitude_sigma)

        self.jumps.allow_burn(self.time_s, elapsed)
        fixed = slice(FIXED_STATES)
        mean[OFFSET:FIXED_STATES] = transition[OFFSET:, OFFSET:] @ mean[OFFSET:FIXED_STATES]
        mean[ORBIT] = orbit
        self.jumps.sensitivity[fixed] = transition @ self.jumps.sensitivity[fixed]
        transform(self.covariance, transition, noise)
        self._decay_slow_errors([*self._slow_blocks.values()], math.exp(-step * self._slow_decay_rate))
        self.time_s = time_s

    def _decay_slow_errors(self, blocks: list[int], decay: float) -> None:
        _decay(self.mean, self.covariance, self.jumps.sensitivity, np.array(blocks, int), decay)

    def _append(self, variance: float) -> int:
        """Add three states, and return the index of the first."""
        self.mean = np.pad(self.mean, (0, 3))
        self.covariance = np.pad(self.covariance, (0, 3))
        self.covariance[-3:, -3:] = variance * np.eye(3)
        self.jumps.sensitivity = np.pad(self.jumps.sensitivity, ((0, 3), (0, 0)))
        return len(self.mean) - 3

    def _drop_unseen(self) -> None:
        """Marginalise the slow errors of beacons out of view, and all the states of the longest unseen."""
        unseen_s = {beacon: self.time_s - time for beacon, time in self._last_seen.items()}
        latest_first = sorted(unseen_s, key=unseen_s.__getitem__)
        parked = [beacon for beacon in latest_first if unseen_s[beacon] > _OUT_OF_VIEW_S]
        dropped = [self._slow_blocks.pop(beacon) for beacon in parked if beacon in self._slow_blocks]
        for beacon in parked[_MOST_PARKED_BEACONS:]:
            dropped.append(self.constant_blocks.pop(beacon))
            del self._last_seen[beacon]
        if not dropped:
            return
        kept = np.delete(np.arange(len(self.mean)), np.add.outer(dropped, _AXES))
        self.mean, self.covariance = self.mean[kept], self.covariance[np.ix_(kept, kept)]
        self.jumps.sensitivity = self.jumps.sensitivity[kept]
        for blocks in (self.constant_blocks, self._slow_blocks):
            blocks |= {beacon: int(np.searchsorted(kept, first)) for beacon, first in blocks.items()}


def first_sigmas(options: NavigationOptions, orbit_sigma: np.ndarray, has_clock: bool) -> np.ndarray:
    """Of the fixed states."""
    clock = [_FIRST_OFFSET_SIGMA_S + options.beacon_clock_sigma_s, DRIFT_SIGMA] if has_clock else [0, 0]
    return np.array([*orbit_sigma, *clock, *[FORCE_SIGMA] * 2, *[options.attitude_drift_rad] * 3])


def fixed_transition(
    orbit: np.ndarray, step: float, elapsed: float, by_forces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """J2 motion, and the fixed states' transition, in a true `step` that the clock counts as `elapsed`."""
    transition = _UNCHANGED.copy()
    moved, transition[ORBIT, ORBIT] = j2_flow(orbit, step)
    transition[ORBIT, DRIFT] = orbit - moved
    transition[POSITION, FORCES] = by_forces * (step**2 / 2)
    transition[VELOCITY, FORCES] = by_forces * step
    transition[OFFSET, DRIFT] = elapsed
    transition[ATTITUDE, ATTITUDE] *= math.exp(-step / ATTITUDE_DRIFT_TIME_S)
    return moved, transition


def transform(matrix: np.ndarray, transition: np.ndarray, noise: np.ndarray | float = 0.0) -> None:
    """F M Fᵀ + Q in place, where F and Q concern the first states alone."""
    first = slice(len(transition))
    rows = transition @ matrix[first]
    corner = rows[:, first] @ transition.T + noise
    rows[:, first] = (corner + corner.T) / 2
    matrix[first], matrix[:, first] = rows, rows.T


def slow_decay_rate(options: NavigationOptions) -> float:
    """Per second, of the one state that stands for all of a beacon's slow errors."""
    drift_share = options.ephemeris_drift_m**2 / (slow_sigma_m(options, TYPICAL_RANGE_M) ** 2 or 1)
    drift_time_s = options.ephemeris_drift_time_s or math.inf
    return float(drift_share / drift_time_s + (1 - drift_share) / MOUNTING_DRIFT_TIME_S)


@kernel
def _decay(
    mean: np.ndarray, covariance: np.ndarray, sensitivity: np.ndarray, blocks: np.ndarray, decay: float
) -> None:
    """One step of some blocks of Gauss-Markov states of unit variance."""
    for first in blocks:
        for state in range(first, first + 3):
            mean[state] *= decay
            for other in range(len(covariance)):
                covariance[state, other] *= decay
                covariance[other, state] *= decay
            covariance[state, state] += 1 - decay * decay
            for column in range(sensitivity.shape[1]):
                sensitivity[state, column] *= decay


@functools.lru_cache(maxsize=8)
def process_noise(step: float, acceleration: float, has_clock: bool, attitude_sigma: float) -> np.ndarray:
    """Of the fixed states, from the spectral density of the acceleration."""
    noise = np.zeros((FIXED_STATES, FIXED_STATES))
    noise[ORBIT, ORBIT] = acceleration * white_acceleration(step)
    noise[DRIFT, DRIFT] = _DRIFT_NOISE * has_clock * step
    renewed_share = -math.expm1(-2 * step / ATTITUDE_DRIFT_TIME_S)
    noise[ATTITUDE, ATTITUDE] = attitude_sigma**2 * renewed_share * np.eye(3)
    return noise
