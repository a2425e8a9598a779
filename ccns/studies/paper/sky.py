"""Ideal directions to the beacons in view, and the noise that each reading of the paper puts on them."""

import math
from dataclasses import dataclass

import numpy as np

from ccns.scenario import Scenario, changed
from ccns.world.broadcast import Broadcast
from ccns.world.orbits import beacon_orbits, user_orbit
from ccns.world.scene import OrbitScene
from ccns_core.errors import InputError
from ccns_core.jit import kernel
from ccns_imaging.sky import ARCSEC
from ccns_nav import Sightings, Trajectory, apparent
from ccns_nav.dynamics import propagate_j2
from ccns_nav.geometry import apply, displaced, tangents

MAX_EPOCHS = 1_000_000
_EPOCHS_AT_ONCE = 2000
_LEAST_SIGMA_RAD = 1e-8  # 5 cm at a beacon, so that a noise of zero still has a weight


@dataclass(frozen=True, eq=False)
class IdealSky:
    """What a flawless camera would measure."""

    truth: Trajectory
    times: np.ndarray
    """The true time of each epoch."""
    tags: np.ndarray
    """The same by the receiver's clock."""
    body_from_inertial: np.ndarray
    sightings: Sightings
    """In order of time, with the covariance of `noise_axes`, and any fixed ephemeris errors and faults."""
    epoch_index: np.ndarray
    """Of each sighting."""
    noise_axes: np.ndarray
    """The two changes (n, 2, 3) that one sigma of noise makes to each direction before it is normalised."""
    white_ephemeris_m: float
    """The error still to be drawn for each axis of each beacon's position at each epoch."""


def ideal_sky(scenario: Scenario) -> IdealSky:
    """Look at the scenario's constellation every `measurement.interval_s`."""
    plan, duration = scenario.measurement, scenario.run.duration_s
    if duration / plan.interval_s > MAX_EPOCHS:
        raise InputError(f"measurement.interval_s: {plan.interval_s:g} makes more than {MAX_EPOCHS:,} epochs")
    if scenario.faults.events:
        raise InputError("faults.events: timed faults act on frames, and this level has none")
    white = scenario.constellation.ephemeris_error_kind == "white"
    truth = user_orbit(scenario)
    constellation = beacon_orbits(scenario, truth.epoch)
    lasting = changed(scenario, {"constellation.ephemeris_error_m": 0.0}) if white else scenario
    broadcast = Broadcast(lasting, truth.epoch, constellation)
    scene = OrbitScene(scenario, truth, constellation, broadcast)
    half_field = math.pi / 2 if plan.reading == "one_pinhole" else math.radians(scenario.array.field_deg / 2)

    times = np.arange(0.0, duration, plan.interval_s)
    parts = []
    for first in range(0, len(times), _EPOCHS_AT_ONCE):
        chunk = times[first : first + _EPOCHS_AT_ONCE]
        state, beacons = scene.state(chunk), constellation.states(chunk)
        body = state.beacon_directions @ state.body_from_inertial.mT
        at, beacon = np.nonzero((state.beacon_irradiance > 0) & (body[..., 2] > math.cos(half_field)))
        delay = apparent(truth.states(chunk)[at], beacons[at, beacon]).light_time_s
        described = beacons[at, broadcast.ids[beacon] - 1]
        parts.append((state.body_from_inertial, first + at, beacon, body[at, beacon], delay, described))
    attitude, epoch, beacon, direction, delay, described = map(np.concatenate, zip(*parts, strict=True))

    tags = times + scenario.clock.offset_s + scenario.clock.drift_ppm * 1e-6 * times
    axes = _noise_axes(direction, scenario)
    across = axes - apply(axes, direction)[..., None] * direction[:, None]
    sightings = Sightings(
        time_s=tags[epoch],
        beacon_id=broadcast.ids[beacon],
        track=_tracks(epoch, beacon),
        direction=direction,
        covariance=across.mT @ across + _LEAST_SIGMA_RAD**2 * np.eye(3),
        beacon_state=displaced(
            propagate_j2(described, (tags - times)[epoch]),
            broadcast.errors.basic(0)[broadcast.ids[beacon] - 1],
        ),
        known=np.ones(len(epoch), bool),
        emission_s=times[epoch] - delay,
        emission_sigma_s=np.full(len(epoch), plan.emission_noise_ms * 1e-3),
    )
    white_ephemeris_m = scenario.constellation.ephemeris_error_m if white else 0.0
    return IdealSky(truth, times, tags, attitude, sightings, epoch, axes, white_ephemeris_m)


@kernel(fast=True)
def add_noise(
    directions: np.ndarray,
    noise_axes: np.ndarray,
    places: np.ndarray,
    white_ephemeris_m: float,
    runs: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Directions and beacon positions (epochs, slots, 3), drawn anew as (epochs, runs, slots, 3)."""
    epochs, slots, _ = directions.shape
    seen, broadcast = np.empty((epochs, runs, slots, 3)), np.empty((epochs, runs, slots, 3))
    for e, run, k in np.ndindex(epochs, runs, slots):
        first, second = rng.standard_normal(), rng.standard_normal()
        square = 0.0
        for a in range(3):
            value = directions[e, k, a] + first * noise_axes[e, k, 0, a] + second * noise_axes[e, k, 1, a]
            seen[e, run, k, a] = value
            square += value * value
            broadcast[e, run, k, a] = places[e, k, a] + white_ephemeris_m * rng.standard_normal()
        for a in range(3):
            seen[e, run, k, a] /= math.sqrt(square)
    return seen, broadcast


def _noise_axes(direction: np.ndarray, scenario: Scenario) -> np.ndarray:
    """Noise n on a pinhole's (x/z, y/z) moves the direction as z n does, so it shrinks off the axis."""
    sigma = scenario.measurement.noise_arcsec * ARCSEC
    if scenario.measurement.reading == "one_pinhole":
        return sigma * direction[:, 2, None, None] * np.eye(2, 3)
    return sigma * tangents(direction)


def _tracks(epoch: np.ndarray, beacon: np.ndarray) -> np.ndarray:
    """A track number for each sighting: one for each unbroken pass of a beacon."""
    order = np.lexsort((epoch, beacon))
    track = np.empty(len(epoch), int)
    after_gap = np.diff(epoch[order], prepend=0) != 1
    new_beacon = np.diff(beacon[order], prepend=-1) != 0
    track[order] = np.cumsum(after_gap | new_beacon)
    return track
