"""Ideal directions to the beacons in view, and the noise that each reading puts on them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ccns.scenario import Scenario, changed
from ccns.scenario.measurement import PAPER_EMISSION_NOISE_MS, PAPER_NOISE_ARCSEC
from ccns.studies.predict.passes import block_s, expected_passes, ideal_sightings, states_of
from ccns.world import World
from ccns.world.broadcast import Broadcast
from ccns_core.errors import InputError
from ccns_core.jit import kernel
from ccns_imaging.sky import ARCSEC
from ccns_nav import Sightings
from ccns_nav.dynamics import propagate_j2
from ccns_nav.geometry import apply, displaced, tangents

MAX_EPOCHS = 1_000_000
_EPOCHS_AT_ONCE = 2000
_LEAST_SIGMA_RAD = 1e-8  # 5 cm at a beacon, so that a noise of zero still has a weight


@dataclass(frozen=True, eq=False)
class IdealSky:
    """What a flawless camera would measure."""

    world: World
    times: np.ndarray
    """The true time of each epoch."""
    tags: np.ndarray
    """The same by the receiver's clock."""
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
    if any(event.adds_light or plan.reading != "cameras" for event in scenario.faults.events):
        raise InputError("faults.events: jammers and spoofers need frames, and the others need cameras")
    world, times = World(scenario), np.arange(0.0, duration, plan.interval_s)
    seen, sigma = _through_cameras(world, times) if plan.reading == "cameras" else _in_cone(world, times)
    if plan.noise_arcsec >= 0:
        sigma = np.full(len(seen), plan.noise_arcsec * ARCSEC)
    if plan.emission_noise_ms:
        seen = replace(seen, emission_sigma_s=np.full(len(seen), plan.emission_noise_ms * 1e-3))
    # Noise n on a pinhole's (x/z, y/z) moves the direction as z n does, so it shrinks off the axis.
    direction, is_pinhole = seen.direction, plan.reading == "one_pinhole"
    axes = sigma[:, None, None] * (
        direction[:, 2, None, None] * np.eye(2, 3) if is_pinhole else tangents(direction)
    )
    across = axes - apply(axes, direction)[..., None] * direction[:, None]

    white = scenario.constellation.ephemeris_error_kind == "white"
    lasting = changed(scenario, {"constellation.ephemeris_error_m": 0.0}) if white else scenario
    broadcast = Broadcast(lasting, world.epoch, world.constellation)
    ids, epoch = broadcast.ids[seen.beacon_id - 1], np.searchsorted(times, seen.time_s)
    tags = times + scenario.clock.offset_s + scenario.clock.drift_ppm * 1e-6 * times
    described = propagate_j2(states_of(world.constellation, ids - 1, seen.time_s), (tags - times)[epoch])
    sightings = replace(
        seen,
        time_s=tags[epoch],
        beacon_id=ids,
        covariance=across.mT @ across + _LEAST_SIGMA_RAD**2 * np.eye(3),
        beacon_state=displaced(described, broadcast.errors.basic(0)[ids - 1]),
        slow_sigma=np.zeros(len(seen)),
    )
    white_m = white * scenario.constellation.ephemeris_error_m
    return IdealSky(world, times, tags, sightings, epoch, axes, white_m)


def _through_cameras(world: World, times: np.ndarray) -> tuple[Sightings, np.ndarray]:
    """What the receiver would track, and the noise that is left of the light of one interval."""
    interval_s = world.scenario.measurement.interval_s
    seen, scale = expected_passes(world, times, interval_s).sightings, math.sqrt(block_s(world) / interval_s)
    sigma = scale * np.sqrt(np.linalg.trace(seen.covariance) / 2)
    return replace(seen, emission_sigma_s=scale * seen.emission_sigma_s), sigma


def _in_cone(world: World, times: np.ndarray) -> tuple[Sightings, np.ndarray]:
    """Every beacon in the paper's cone, however faint, and the paper's noise."""
    is_pinhole, parts = world.scenario.measurement.reading == "one_pinhole", []
    half_field = math.pi / 2 if is_pinhole else math.radians(world.scenario.array.field_deg / 2)
    for first in range(0, len(times), _EPOCHS_AT_ONCE):
        state = world.scene.state(times[first : first + _EPOCHS_AT_ONCE])
        body = state.beacon_directions @ state.body_from_inertial.mT
        parts.append((state.beacon_irradiance > 0) & (body[..., 2] > math.cos(half_field)))
    seen = ideal_sightings(world, times, *np.nonzero(np.concatenate(parts)))
    timed = replace(seen, emission_sigma_s=np.full(len(seen), PAPER_EMISSION_NOISE_MS * 1e-3))
    return timed, np.full(len(seen), PAPER_NOISE_ARCSEC * ARCSEC)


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
