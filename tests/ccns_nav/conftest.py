"""A small simulated world at the level of directions, made without the estimators' own model."""

import functools
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import ccns_nav as nav
from ccns_nav.constants import SPEED_OF_LIGHT
from ccns_nav.geometry import displaced

ARCSEC = np.radians(1 / 3600)
EPOCH = nav.Epoch.parse("2022-02-21T00:00:00")
LEO = (6878140.0, 0.00074, *np.radians([30, 210.1, 8.2, 215.8]))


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
def true_orbit(duration_s):
    forces = nav.ForceModel(gravity_degree=120, radiation_pressure=True)
    return nav.propagate(EPOCH, nav.state_from_elements(*LEO), duration_s, forces)


@functools.cache
def true_constellation(epoch, duration_s, satellites):
    return nav.walker(epoch, duration_s, satellites, 6, 1, 5000e3, np.radians(55))


def light_path(user, trajectory, times):
    """Directions and light times by iterating on the true trajectory, with aberration as a separate step."""
    light_time = np.zeros(len(times))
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
):
    """`noise_arcsec` holds at 4500 km and grows with range. Faults are (ID, offset) and (ID, claimed ID)."""
    rng = np.random.default_rng(seed)
    truth = truth or true_orbit(duration_s)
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
        inertial, light_time = light_path(user, trajectory, times)
        body = np.einsum("nij,nj->ni", body_from_inertial, inertial)
        seen = np.flatnonzero(body[:, 2] > np.cos(np.radians(half_cone_deg)))
        claimed = impostor[1] if impostor and number == impostor[0] else number
        sigma = noise_arcsec * ARCSEC * (light_time[seen] * SPEED_OF_LIGHT / 4500e3) ** 1.25
        across = np.eye(3) - body[seen, :, None] * body[seen, None]
        noisy = body[seen] + np.einsum("nij,nj->ni", across, rng.normal(size=(len(seen), 3))) * sigma[:, None]
        broadcast = displaced(beacons.trajectories[claimed - 1].states(tags[seen]), errors[claimed - 1])
        columns.append(
            (
                tags[seen],
                np.full(len(seen), claimed),
                1000 * number + np.cumsum(np.diff(seen, prepend=-9) > 1),
                noisy / np.linalg.norm(noisy, axis=1, keepdims=True),
                across * sigma[:, None, None] ** 2,
                broadcast,
                np.ones(len(seen), bool),
                (times - light_time)[seen] + rng.normal(0, 5e-4, len(seen)),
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
