"""The level of measurements: ideal directions to the beacons in view, their noise, and a run on them."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from ccns.runs.position_errors import PositionErrors
from ccns.scenario import Scenario, changed
from ccns.scenario.measurement import PAPER_EMISSION_NOISE_MS, PAPER_NOISE_ARCSEC
from ccns.scenario.navigation import navigation_options, with_prior
from ccns.studies.predict.passes import block_s, expected_passes, ideal_sightings, states_of
from ccns.support.seeds import stream
from ccns.world import World
from ccns.world.broadcast import Broadcast
from ccns_core.errors import InputError
from ccns_core.jit import kernel
from ccns_imaging.sky import ARCSEC
from ccns_nav import Attitudes, Sightings, navigate
from ccns_nav.dynamics import propagate_j2
from ccns_nav.geometry import apply, displaced, tangents

MAX_EPOCHS = 1_000_000
_EPOCHS_AT_ONCE = 2000
_LEAST_SIGMA_RAD = 1e-8  # 5 cm at a beacon, so that a noise of zero still has a weight


@dataclass(frozen=True, eq=False)
class IdealSky:
    """What a flawless camera would measure, at true `times` that the receiver's clock reads as `tags`."""

    world: World
    times: np.ndarray
    tags: np.ndarray
    sightings: Sightings
    """In order of time, with the covariance of `noise_axes`, and any fixed ephemeris errors and faults."""
    counts: np.ndarray
    """Of the sightings at each time."""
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
    return IdealSky(world, times, tags, sightings, np.bincount(epoch, minlength=len(times)), axes, white_m)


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


def measurement_run(scenario: Scenario) -> dict[str, float | int | str | None]:
    """Navigate on ideal directions plus the noise of the `measurement` settings, and score the result.

    The figures have the names and meanings that they have in a run's summary, and are None where there is no
    fix or no orbit. `initial_error_m`, the orbit's error at the first epoch, is the paper's measure.
    """
    sky = ideal_sky(scenario)
    options = navigation_options(scenario, scenario.constellation.ephemeris_error_m)
    if scenario.receiver.prior_error_km:
        options = with_prior(options, scenario, sky.world.a_priori.prior)
    rng = stream(scenario.run.seed, "measurements")
    sightings = noisy_sightings(sky, rng)
    attitude_sigma, epochs = scenario.measurement.attitude_noise_arcsec * ARCSEC, len(sky.times)
    turns = Rotation.from_rotvec(rng.normal(0, attitude_sigma, (epochs, 3))).as_matrix()
    covariance = np.tile(attitude_sigma**2 * np.eye(3), (epochs, 1, 1))
    attitudes = Attitudes(sky.tags, turns @ sky.world.scene.attitudes(sky.times), covariance)
    solution = navigate(sky.world.trajectory.epoch, sky.tags, sightings, attitudes, options)

    # As from frames, results are compared at the times that the receiver gives them.
    fixes, orbit = solution.fixes, solution.orbit
    inside = np.abs(fixes.time_s - sky.times[-1] / 2) < sky.times[-1] / 2 + 1
    times = fixes.time_s[inside]
    figures: dict[str, float | int | str | None] = {
        **dict.fromkeys(["fix_rms_m", "fix_nees", "orbit_rms_m", "orbit_nees", "initial_error_m"]),
        "no_orbit_cause": solution.failure or None,
        "fix_availability": float(fixes.found[fixes.found.argmax() :].mean()),
        "beacons_in_view": len(sightings) / epochs,
        "faults": len(solution.faults),
    }
    estimates = {"fix": (fixes.position[inside], fixes.covariance[inside])}
    if orbit and len(times):
        estimates["orbit"] = orbit.trajectory.states(times), orbit.covariances(times)
    for name, estimate in estimates.items():
        if errors := PositionErrors.against(sky.world.trajectory, times, *estimate):
            figures |= {f"{name}_rms_m": errors.rms, f"{name}_nees": errors.nees}
            if name == "orbit":
                figures["initial_error_m"] = float(np.linalg.norm(errors.errors[0]))
    return figures


def noisy_sightings(sky: IdealSky, rng: np.random.Generator) -> Sightings:
    """One draw of the sky's sightings."""
    ideal = sky.sightings
    as_one_epoch = ideal.direction[None], sky.noise_axes[None], ideal.beacon_state[None, :, :3].copy()
    seen, places = add_noise(*as_one_epoch, sky.white_ephemeris_m, 1, rng)
    states = np.hstack([places[0, 0], ideal.beacon_state[:, 3:]])
    emission_s = rng.normal(ideal.emission_s, ideal.emission_sigma_s)
    return replace(ideal, direction=seen[0, 0], beacon_state=states, emission_s=emission_s)
