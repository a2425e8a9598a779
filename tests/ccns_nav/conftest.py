"""A small simulated world at the level of directions, made without the estimators' own model."""

import functools
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

import ccns_nav as nav
from ccns_nav.constants import SPEED_OF_LIGHT
from ccns_nav.geometry import displaced

ARCSEC = np.radians(1 / 3600)
EPOCH = nav.Epoch.parse("2022-02-21T00:00:00")
LEO = (6878140.0, 0.00074, *np.radians([30, 210.1, 8.2, 215.8]))
LIGHT = nav.ForceModel(gravity_degree=20)


@dataclass
class LiveRun:
    last: nav.FilterEstimate
    times: np.ndarray
    error: np.ndarray
    nees: np.ndarray
    protection: np.ndarray
    flags: np.ndarray

    @property
    def protected(self):
        return not (self.error > self.protection).any()


@dataclass
class Flight:
    epoch: nav.Epoch
    truth: nav.Trajectory
    times: np.ndarray
    sightings: nav.Sightings
    attitudes: nav.Attitudes
    ephemeris_errors: np.ndarray

    def navigate(self, **options):
        chosen = nav.NavigationOptions(**{"forces": nav.ForceModel(drag_coefficient=2.64), **options})
        return nav.navigate(self.epoch, self.times, self.sightings, self.attitudes, chosen)

    def epochs(self, stars=True):
        """The arguments of each update of a sequential filter."""
        order = self.sightings[np.argsort(self.sightings.time_s, kind="stable")]
        first, after = (np.searchsorted(order.time_s, self.times, side) for side in ("left", "right"))
        for k, time in enumerate(self.times):
            yield time, order[first[k] : after[k]], self.attitudes[k : k + 1] if stars else None

    def filter(self, stars=True, **options):
        live = nav.SequentialFilter(self.epoch, nav.NavigationOptions(**{"forces": LIGHT, **options}))
        estimates = [live.update(*epoch) for epoch in self.epochs(stars)]
        times, states, covariances, protection, flags = (
            np.array([getattr(estimate, name) for estimate in estimates])
            for name in ("time_s", "state", "covariance", "protection_m", "flags")
        )
        found, error, nees = np.isfinite(states[:, 0]), *np.full((2, len(times)), np.nan)
        miss = (states[found] - self.truth.states(times[found]))[:, :3]
        error[found] = np.linalg.norm(miss, axis=1)
        nees[found] = np.einsum("ni,nij,nj->n", miss, np.linalg.inv(covariances[found, :3, :3]), miss)
        return LiveRun(estimates[-1], times, error, nees, protection, flags)

    def fix_errors(self, fixes):
        """The 3D RMS and the mean NEES."""
        error = (fixes.position - self.truth.states(fixes.time_s)[:, :3])[fixes.found]
        return rms_and_nees(error, fixes.covariance[fixes.found])

    def orbit_errors(self, orbit):
        times = np.linspace(0, self.times[-1] - self.times[0], 100)
        error = (orbit.trajectory.states(times) - self.truth.states(times))[:, :3]
        return rms_and_nees(error, orbit.covariances(times)[:, :3, :3])


def rms_and_nees(error, covariance):
    nees = np.einsum("ni,nij,nj->n", error, np.linalg.inv(covariance), error)
    return np.sqrt(np.mean(np.sum(error**2, axis=1))), nees.mean()


@functools.cache
def true_orbit(duration_s, burns=()):
    """A burn that lasts is flown as ten impulses."""
    forces = nav.ForceModel(gravity_degree=120, radiation_pressure=True)
    impulses = [
        (start + lasting * (k + 0.5) / 10, np.array(delta_v) / (10 if lasting else 1))
        for start, lasting, *delta_v in burns
        for k in range(10 if lasting else 1)
    ]
    segments, state, now = [], nav.state_from_elements(*LEO), 0.0
    for time, delta_v in [*impulses, (duration_s, np.zeros(3))]:
        arc = nav.propagate(EPOCH, state, time - now, forces, start_s=now)
        segments += arc.segments
        state, now = arc.states(time), time
        state[3:] += delta_v @ nav.rac_axes(state)
    return nav.Trajectory(EPOCH, segments)


def ring(count, tilt_deg):
    azimuth, tilt = 2 * np.pi * np.arange(count) / count, np.radians(tilt_deg)
    return np.stack([np.cos(azimuth), np.sin(azimuth), np.zeros(count)], axis=1) * np.sin(tilt) + [
        0,
        0,
        np.cos(tilt),
    ]


BORESIGHTS = np.vstack([ring(1, 0), ring(8, 30), ring(12, 60)])


@functools.cache
def true_constellation(epoch, duration_s, satellites):
    return nav.walker(epoch, duration_s, satellites, 6, 1, 5000e3, np.radians(55))


@functools.lru_cache(maxsize=108)
def light_path(truth, trajectory, duration_s, step_s):
    """Directions and light times by iterating on the true trajectory, with aberration as a separate step."""
    times = np.arange(0, duration_s, step_s)
    user, light_time = truth.states(times), np.zeros(len(times))
    for _ in range(3):
        line = trajectory.states(times - light_time)[:, :3] - user[:, :3]
        light_time = np.linalg.norm(line, axis=1) / SPEED_OF_LIGHT
    seen = line / np.linalg.norm(line, axis=1, keepdims=True) + user[:, 3:] / SPEED_OF_LIGHT
    return seen / np.linalg.norm(seen, axis=1, keepdims=True), light_time


def simulate(
    duration_s=600,
    step_s=1.0,
    seed=0,
    ephemeris_m=10.0,
    noise_arcsec=1.0,
    half_cone_deg=75,
    clock=(0.0, 0.0),
    bad_ephemeris=None,
    impostor=None,
    truth=None,
    satellites=54,
    burns=(),
    cameras=None,
    lasting=None,
):
    """`noise_arcsec` holds at 4500 km and grows with range. Faults are (ID, offset) and (ID, claimed ID).

    Burns are (start, duration, radial, along, cross). `cameras` is a number of 30° fields tilted by 45°.
    `lasting` holds the sizes of the errors that last, as `NavigationOptions` names them.
    """
    rng = np.random.default_rng(seed)
    truth = truth or true_orbit(duration_s, burns)
    lasting = nav.NavigationOptions(**lasting or {})
    slow = np.random.default_rng([seed, 1])
    mountings = slow.normal(0, lasting.mounting_drift_rad, (2, len(BORESIGHTS), 3))
    beacons = true_constellation(truth.epoch, duration_s, satellites)
    times = np.arange(0, duration_s, step_s)
    tags = times + clock[0] + clock[1] * times
    user = truth.states(times)
    body_from_inertial = nav.rac_axes(user)[:, [1, 2, 0]]
    errors = rng.normal(0, ephemeris_m, (satellites, 3))
    if bad_ephemeris:
        errors[bad_ephemeris[0] - 1] = bad_ephemeris[1]

    columns = []
    for number, trajectory in zip(beacons.ids, beacons.trajectories, strict=True):
        inertial, light_time = light_path(truth, trajectory, duration_s, step_s)
        body = np.einsum("nij,nj->ni", body_from_inertial, inertial)
        seen = np.flatnonzero(body[:, 2] > np.cos(np.radians(half_cone_deg)))
        if cameras:
            seen = np.flatnonzero((body @ ring(cameras, 45).T).max(axis=1) > np.cos(np.radians(17)))
        if lasting.mounting_drift_rad:
            sensor, phase = (body @ BORESIGHTS.T).argmax(axis=1), 2 * np.pi * times[:, None] / 5677
            turns = mountings[0, sensor] * np.cos(phase) + mountings[1, sensor] * np.sin(phase)
            body += np.cross(turns, body)
        message = (times // 24).astype(int)
        wander = slow.normal(0, lasting.ephemeris_step_m, (message[-1] + 1, 3))
        if lasting.ephemeris_drift_m:
            memory = np.exp(-24 / lasting.ephemeris_drift_time_s)
            drift = slow.normal(0, lasting.ephemeris_drift_m, wander.shape)
            drift[1:] *= np.sqrt(1 - memory**2)
            wander += lfilter([1], [1, -memory], drift, axis=0)
        clock_error = slow.normal(0, lasting.beacon_clock_sigma_s)
        if not len(seen):
            continue
        claimed = impostor[1] if impostor and number == impostor[0] else number
        sigma = noise_arcsec * ARCSEC * (light_time[seen] * SPEED_OF_LIGHT / 4500e3) ** 1.25
        across = np.eye(3) - body[seen, :, None] * body[seen, None]
        noisy = body[seen] + np.einsum("nij,nj->ni", across, rng.normal(size=(len(seen), 3))) * sigma[:, None]
        broadcast = displaced(
            beacons.trajectories[claimed - 1].states(tags[seen]), errors[claimed - 1] + wander[message[seen]]
        )
        columns.append(
            (
                tags[seen],
                np.full(len(seen), claimed),
                1000 * number + np.cumsum(np.diff(seen, prepend=-9) > 1),
                noisy / np.linalg.norm(noisy, axis=1, keepdims=True),
                across * sigma[:, None, None] ** 2,
                broadcast,
                np.ones(len(seen), bool),
                (times - light_time)[seen] + rng.normal(0, 5e-4, len(seen)) + clock_error,
                np.full(len(seen), 5e-4),
            )
        )
    sightings = nav.Sightings(*map(np.concatenate, zip(*columns, strict=True)))
    sigma = 0.1 * ARCSEC
    measured = Rotation.from_rotvec(rng.normal(0, sigma, (len(times), 3))).as_matrix() @ body_from_inertial
    attitudes = nav.Attitudes(tags, measured, np.tile(sigma**2 * np.eye(3), (len(times), 1, 1)))
    return Flight(truth.epoch, truth, tags, sightings, attitudes, errors)


@pytest.fixture(scope="session")
def fly():
    return simulate
