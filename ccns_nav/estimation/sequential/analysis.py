"""The errors that the filter and the batch fit would make, from the geometry and the noise alone.

The filter's linear model is run along the true orbit. One backward recursion, that of the modified
Bryson-Frazier smoother (Bierman, 1977), gives both the batch fit's covariance and the real-time error budget.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ccns_core.memory import require_memory
from ccns_nav.dynamics.trajectory import Trajectory
from ccns_nav.estimation.options import LEAST_EPHEMERIS_SIGMA_M, NavigationOptions, prior_orbit, slow_sigma_m
from ccns_nav.estimation.process import force_sensitivity, omitted_noise
from ccns_nav.estimation.sequential import kalman
from ccns_nav.estimation.sequential.innovations import angle_jacobian
from ccns_nav.estimation.sequential.kalman import ATTITUDE, FIXED_STATES, OFFSET, ORBIT, POSITION, VELOCITY
from ccns_nav.geometry import apparent_line, apply, cross, length, rac_axes, tangents, unit
from ccns_nav.sightings import Sightings

# After the filter's fixed states come an epoch's own attitude error, the slow errors of the passes under way,
# and each beacon's constant error.
_TURN = slice(FIXED_STATES, FIXED_STATES + 3)
_AXES = np.arange(3)
_COLD_SIGMAS = np.repeat([3000.0, 30.0], 3)
_FREE_ATTITUDE = 1e-3  # rad
_SIMULATED_RUNS = 200
_STEPS_PER_FORCE = 4  # the density of the air is dear, and changes slowly


class RealtimeErrors(NamedTuple):
    """What the filter would give."""

    variances: np.ndarray  # (times, 3) radial, along-track and cross-track, in m²
    budget: dict[str, float]  # by source, its part of the mean square error over the times that count, in m²
    runs: np.ndarray  # the RMS errors of simulated runs over those times


class _Update(NamedTuple):
    """One epoch. Its measurements have unit noise, and `whitened` is their Jacobian per innovation sigma."""

    rows: np.ndarray
    jacobian: np.ndarray
    whitened: np.ndarray
    gain: np.ndarray
    position_covariance: np.ndarray  # (3, states), after the update


class CovarianceAnalysis:
    """A linear model of navigation over evenly spaced times.

    Parameters
    ----------
    sightings
        Without noise, in order of time, and each at one of the times. At least one is needed.
    attitude_sigma
        Of each epoch's attitude, in radians; None without stars.
    burns
        The size in m/s of each burn, by its time. The receiver knows neither size nor direction.
    """

    def __init__(
        self,
        truth: Trajectory,
        times: np.ndarray,
        sightings: Sightings,
        attitude_sigma: float | None,
        options: NavigationOptions,
        burns: Mapping[float, float],
    ) -> None:
        self._known, self._epochs = sightings.known, np.searchsorted(times, sightings.time_s)
        states, step = truth.states(times), times[1] - times[0]
        beacon = np.unique(sightings.beacon_id, return_inverse=True)[1]
        slot, decays = _slow_states(sightings.track, self._epochs, len(times))
        decays = np.repeat(decays, 3, axis=1) * math.exp(-step * kalman.slow_decay_rate(options))
        self._moving = moving = _TURN.stop + decays.shape[1]
        self._size = size = moving + 3 * (beacon.max() + 1)
        needed = 8 * (9 * len(sightings) * size + len(times) * (moving**2 + 3 * size))
        require_memory(needed, "this prediction", "shorten the arc")

        common = np.tile(np.arange(_TURN.stop), (len(beacon), 1))
        constant, slow = moving + 3 * beacon[:, None] + _AXES, _TURN.stop + 3 * slot[:, None] + _AXES
        self._columns = np.hstack([common, constant, slow])
        self._jacobians, self._step_shares = _jacobians(states[self._epochs], sightings, options, step)
        # A state is dated by the estimated clock, whose error therefore moves it along the orbit.
        self._outputs = np.zeros((len(times), 3, moving))
        self._outputs[..., POSITION] = axes = rac_axes(states)
        self._outputs[..., OFFSET] = apply(axes, states[:, VELOCITY])

        few = slice(None, None, _STEPS_PER_FORCE)
        by_forces = force_sensitivity(truth.epoch, times[few], states[few], options.forces)
        self._transitions = np.zeros((len(times), moving, moving))
        self._transitions[:, range(_TURN.stop, moving), range(_TURN.stop, moving)] = decays
        self._transitions[0, :FIXED_STATES, :FIXED_STATES] = np.eye(FIXED_STATES)
        for k in range(1, len(times)):
            _, fixed = kalman.fixed_transition(states[k - 1], step, step, by_forces[k // _STEPS_PER_FORCE])
            self._transitions[k, :FIXED_STATES, :FIXED_STATES] = fixed

        omitted = omitted_noise(options.forces, states)
        noise = kalman.process_noise(step, omitted, options.estimate_clock, options.attitude_drift_rad)
        self._noise = np.pad(noise, (0, moving - FIXED_STATES))
        self._kicks = np.pad(1 - decays**2, ((0, 0), (_TURN.stop, 0)))  # further noise, on single states
        self._kicks[:, _TURN] = (attitude_sigma or _FREE_ATTITUDE) ** 2
        for time_s, delta_v in burns.items():
            self._kicks[np.searchsorted(times, time_s) :][:1, VELOCITY] += delta_v**2 / 3
        self._prior_root = self._initial_root(options)

    def _initial_root(self, options: NavigationOptions) -> np.ndarray:
        """A square root of the first covariance. The rough orbit holds at the first sighting."""
        sigmas = np.full(self._size, max(options.ephemeris_sigma_m, LEAST_EPHEMERIS_SIGMA_M))
        orbit_sigmas = prior[1] if (prior := prior_orbit(options, 0.0)) else _COLD_SIGMAS
        sigmas[:FIXED_STATES] = kalman.first_sigmas(options, orbit_sigmas, options.estimate_clock)
        root = np.diag(sigmas[ORBIT])
        for transition in self._transitions[self._epochs[0] : 0 : -1]:
            root = np.linalg.solve(transition[ORBIT, ORBIT], root)
        return block_diag(root, np.diag(sigmas[ORBIT.stop :]))

    def smoothed(self) -> np.ndarray:
        """The batch fit's variances (times, 3), from all the sightings."""
        updates = self._filtered(np.ones_like(self._known))
        variances, adjoint = self._variances(updates), np.zeros((self._size, self._size))
        for k, update in reversed(list(enumerate(updates))):
            variances[k] -= (update.position_covariance @ adjoint * update.position_covariance).sum(axis=1)
            if len(update.rows):
                _undo_update(adjoint, update)
                adjoint += update.whitened.T @ update.whitened
            kalman.transform(adjoint, self._transitions[k].T)
        return variances

    def realtime(self, counted: np.ndarray, rng: np.random.Generator) -> RealtimeErrors:
        """From the sightings that are `known`. `counted` marks the times over which errors are averaged."""
        updates, moving = self._filtered(self._known), slice(self._moving)
        weights, adjoint = counted / max(counted.sum(), 1), np.zeros((self._size, self._size))
        by_row, (by_noise, by_kicks) = np.zeros((len(self._known), 3)), np.zeros((2, self._moving))
        for k, update in reversed(list(enumerate(updates))):
            adjoint[moving, moving] += weights[k] * self._outputs[k].T @ self._outputs[k]
            if len(update.rows):
                by_row[update.rows] = _undo_update(adjoint, update).reshape(-1, 3)
            by_noise += (adjoint[moving, moving] * self._noise).sum(axis=1)
            by_kicks += adjoint.diagonal()[moving] * self._kicks[k]
            kalman.transform(adjoint, self._transitions[k].T)
        by_state = (adjoint @ self._prior_root * self._prior_root).sum(axis=0)
        by_direction = by_row[:, :2].sum(axis=1)
        budget = {
            "centroid noise": by_direction @ (1 - self._step_shares),
            "ephemeris errors": by_direction @ self._step_shares + by_state[moving.stop :].sum(),
            "slow errors": by_kicks[_TURN.stop :].sum(),
            "attitude": (by_state[ATTITUDE] + by_noise[ATTITUDE] + by_kicks[_TURN]).sum(),
            "clock": by_row[:, 2].sum() + (by_state[moving] + by_noise)[OFFSET : OFFSET + 2].sum(),
            "forces": by_noise[ORBIT].sum() + by_state[kalman.FORCES].sum(),
            "burns": by_kicks[ORBIT].sum(),
            "first orbit": by_state[ORBIT].sum(),
        }
        squares = weights @ list(self._simulated(updates, rng))
        return RealtimeErrors(self._variances(updates), budget, np.sqrt(squares))

    def _filtered(self, used: np.ndarray) -> list[_Update]:
        covariance, moving, updates = self._prior_root @ self._prior_root.T, slice(self._moving), []
        ends = np.searchsorted(self._epochs[used], np.arange(1, len(self._transitions)))
        for k, rows in enumerate(np.split(np.flatnonzero(used), ends)):
            kalman.transform(covariance, self._transitions[k])
            covariance[moving, moving] += self._noise + np.diag(self._kicks[k])
            jacobian = whitened = gain = np.zeros((3 * len(rows), self._size))
            if len(rows):
                columns = self._columns[rows].repeat(3, axis=0)
                np.put_along_axis(jacobian, columns, np.concatenate(self._jacobians[rows]), axis=1)
                shared = jacobian @ covariance
                whitener = np.linalg.inv(np.linalg.cholesky(shared @ jacobian.T + np.eye(len(jacobian))))
                whitened, shared = whitener @ jacobian, whitener @ shared
                gain = shared.T @ whitener
                covariance -= shared.T @ shared
            updates.append(_Update(rows, jacobian, whitened, gain, self._outputs[k] @ covariance[moving]))
        return updates

    def _variances(self, updates: list[_Update]) -> np.ndarray:
        rows = np.array([update.position_covariance[:, : self._moving] for update in updates])
        return (rows * self._outputs).sum(axis=2)

    def _simulated(self, updates: list[_Update], rng: np.random.Generator) -> Iterator[np.ndarray]:
        """At each time, the squared position error of each of many runs."""
        moving = slice(self._moving)
        errors = self._prior_root @ rng.normal(size=(self._size, _SIMULATED_RUNS))
        is_noisy = self._noise.any(axis=0)
        noise_root = np.linalg.cholesky(self._noise + np.diag(~is_noisy)) * is_noisy
        for k, update in enumerate(updates):
            # Even draws are quicker than normal ones, and their sums are as normal.
            draws = rng.uniform(-math.sqrt(3), math.sqrt(3), (self._moving, _SIMULATED_RUNS))
            kicks = np.sqrt(self._kicks[k, :, None]) * draws
            errors[moving] = self._transitions[k] @ errors[moving] + noise_root @ draws + kicks
            if len(update.rows):
                errors -= update.gain @ rng.normal(update.jacobian @ errors)
            yield np.square(self._outputs[k] @ errors[moving]).sum(axis=0)


def _undo_update(adjoint: np.ndarray, update: _Update) -> np.ndarray:
    """(I − KH)ᵀ Λ (I − KH) in place. Returns the diagonal of Kᵀ Λ K: what each measurement's noise costs."""
    weighted = update.gain.T @ adjoint
    costs = weighted @ update.gain
    half = update.jacobian.T @ (weighted - costs @ update.jacobian / 2)
    adjoint -= half + half.T
    return costs.diagonal()


def _slow_states(tracks: np.ndarray, epochs: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Passes take turns in a few slots. Gives each sighting's slot, and (times, slots) 0 where one begins."""
    _, firsts, own = np.unique(tracks, return_index=True, return_inverse=True)
    lasts, slots = np.zeros((2, len(firsts)), int)
    lasts[own], busy_until = epochs, np.full(len(firsts), -1)
    for number in np.argsort(firsts):
        slots[number] = np.argmax(busy_until < epochs[firsts[number]])
        busy_until[slots[number]] = lasts[number]
    lasting = np.ones((count, slots.max() + 1))
    lasting[0] = lasting[epochs[firsts], slots] = 0
    return slots[own], lasting


def _jacobians(
    user: np.ndarray, sightings: Sightings, options: NavigationOptions, step_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each sighting's two angles and time of emission, in sigmas; and the messages' share of its noise."""
    lines, light_time = apparent_line(user, sightings.beacon_state)
    ranges, across, count = length(lines), tangents(unit(lines)), len(lines)
    by_line, beacons = across / ranges[:, None, None], sightings.beacon_state
    constant, slow = np.tile(_TURN.stop + np.arange(6).reshape(2, 1, 3), (1, count, 1))
    errors = rac_axes(beacons), constant, slow, slow_sigma_m(options, ranges, sightings.slow_sigma)
    angles = angle_jacobian(by_line, light_time, beacons, *errors, _TURN.stop + 6)
    angles[:, ATTITUDE] = angles[:, _TURN] = cross(unit(lines)[:, None], across).reshape(-1, 3)

    # An error that n epochs share averages like white noise of n times its variance.
    stepping = options.ephemeris_step_time_s / step_s * (options.ephemeris_step_m / ranges) ** 2
    variance = np.linalg.trace(sightings.covariance) / 2 + stepping
    sharing = np.bincount(sightings.beacon_id)[sightings.beacon_id]
    jacobians = np.zeros((count, 3, angles.shape[1]))
    jacobians[:, :2] = angles.reshape(count, 2, -1) / np.sqrt(variance)[:, None, None]
    time_sigma = np.hypot(sightings.emission_sigma_s, sharing**0.5 * options.beacon_clock_sigma_s)
    jacobians[:, 2, OFFSET] = 1 / time_sigma
    return jacobians, stepping / variance
