"""The scene of a single pointing, random or given. It has no orbit."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from ccns.scenario import Scenario
from ccns.sets.pointings import ANGLES, QUATERNION, RATES
from ccns.world.sky import camera_band
from ccns_core.arrays import Floats
from ccns_core.errors import InputError
from ccns_imaging.camera import Sensor
from ccns_imaging.io import attitude_of_pointing
from ccns_imaging.link import irradiance, minimum_beam
from ccns_imaging.render import FixedScene
from ccns_imaging.sky import DriftingTargets, Targets, aberrate, east_and_north
from ccns_nav import Epoch
from ccns_nav.constants import EARTH_RADIUS
from ccns_nav.dynamics import earth_velocity, moon_position, sun_position
from ccns_nav.geometry import unit

_KEEP_OUT_TRIES = 10_000


class _Streaks(DriftingTargets):
    kind = "satellite"


def random_scene(
    scenario: Scenario, epoch: Epoch, sensors: list[Sensor], generator: np.random.Generator
) -> FixedScene:
    """A uniform attitude. The slew's axis and each body lie anywhere, bar the keep-out cones."""
    attitude = Rotation.from_quat(generator.normal(size=4)).as_matrix()
    axis, sun, moon, earth = unit(generator.normal(size=(4, 3)))
    sky = scenario.sky
    earth_radius = math.asin(EARTH_RADIUS / (scenario.user.semi_major_axis_km * 1e3))
    boresights = np.array([sensor.sensor_from_body[2] for sensor in sensors]) @ attitude

    def kept_out(direction: Floats, radius: float = 0.0) -> Floats:
        if not sky.keep_out_deg:
            return direction
        limit = math.cos(min(math.radians(sky.keep_out_deg) + radius, math.pi))
        others = generator.normal(size=(_KEEP_OUT_TRIES, 3))  # even if unused: later draws follow them
        if (boresights @ direction < limit).all():
            return direction
        tries = unit(others)
        clear = (tries @ boresights.T < limit).all(axis=1)
        if not clear.any():
            raise InputError(
                "sky.keep_out_deg: no direction is that far from every sensor; choose fewer, or lower it"
            )
        return tries[clear.argmax()]

    return FixedScene(
        attitude,
        body_rate=_slew(scenario, axis),
        velocity=earth_velocity(epoch, 0.0),
        sun=kept_out(sun) if sky.sun else sun if sky.moon or sky.lit_earth else None,
        moon=kept_out(moon) if sky.moon else None,
        earth=kept_out(earth, earth_radius) if sky.lit_earth else None,
        earth_radius=earth_radius if sky.lit_earth else 0.0,
    )


def given_scene(
    scenario: Scenario, epoch: Epoch, sensor: Sensor, row: Mapping[str, float], generator: np.random.Generator
) -> FixedScene:
    """A row of `Pointings` at the middle of the first exposure, with the Sun and the Moon of the date."""
    velocity = earth_velocity(epoch, 0.0)
    if "qw" in row:
        attitude = Rotation.from_quat([row[name] for name in QUATERNION]).as_matrix()
    else:
        ra, dec, roll = np.radians([row[name] for name in ANGLES])
        attitude = sensor.sensor_from_body.T @ attitude_of_pointing(sensor.camera, ra, dec, roll, velocity)
    rate = _slew(scenario, unit(generator.normal(size=3)))
    if RATES[0] in row:
        rate = np.radians([row[name] for name in RATES])
    now = np.zeros(1)
    return FixedScene(
        Rotation.from_rotvec(rate * middle_s(scenario)).as_matrix() @ attitude,
        body_rate=rate,
        velocity=velocity,
        sun=unit(sun_position(epoch, now))[0],
        moon=unit(moon_position(epoch, now))[0] if scenario.sky.moon else None,
    )


def middle_s(scenario: Scenario) -> float:
    """The true time at the middle of a pointing's exposure, after the epoch of its scene."""
    return 0.5 / scenario.sensor.frame_rate_hz / (1 + scenario.clock.drift_ppm * 1e-6)


def with_beacons(
    scene: FixedScene, scenario: Scenario, sensors: list[Sensor], generator: np.random.Generator
) -> FixedScene:
    """Put lit beacons at uniform places on each frame, as bright as those anywhere in the array's field."""
    count, beacon, constellation = scenario.beacon.per_frame, scenario.beacon, scenario.constellation
    if not count:
        return scene
    directions = _on_frames(_middle_attitude(scene, scenario), sensors, count, generator)

    # The triangle of the Earth's centre, the user and a beacon at a random angle from the zenith.
    inner = scenario.user.semi_major_axis_km * 1e3
    outer = EARTH_RADIUS + constellation.altitude_km * 1e3
    if outer <= inner:
        raise InputError("beacon.per_frame: needs the constellation to be above the user")
    lowest = math.cos(math.radians(min(scenario.array.field_deg, 180) / 2))
    zenith_angles = np.arccos(generator.uniform(lowest, 1, len(directions)))
    off_axis = np.arcsin(inner / outer * np.sin(zenith_angles))
    ranges = outer * np.cos(off_axis) - inner * np.cos(zenith_angles)
    beam = math.radians(beacon.beam_deg) or minimum_beam(
        outer, EARTH_RADIUS + beacon.covered_altitude_km * 1e3
    )
    light = irradiance(beacon.power_w, beam, off_axis, ranges)
    if scene.earth is not None:
        light *= np.dot(directions, scene.earth) < math.cos(scene.earth_radius)
    ids = np.resize(1 + generator.permutation(constellation.satellites), len(directions))
    return replace(scene, beacon_ids=ids, beacon_directions=directions, beacon_irradiance=light)


def with_streaks(
    scene: FixedScene,
    targets: tuple[Targets, ...],
    scenario: Scenario,
    sensors: list[Sensor],
    generator: np.random.Generator,
) -> tuple[FixedScene, tuple[Targets, ...]]:
    """Add satellites that cross each frame, and a target on the first, which the camera turns to follow."""
    sky, middle = scenario.sky, middle_s(scenario)

    def movers(
        kind: type[DriftingTargets], seen_by: list[Sensor], count: int, rate: float, last_id: int
    ) -> DriftingTargets:
        seen = _on_frames(_middle_attitude(scene, scenario), seen_by, count, generator)
        directions, ids = aberrate(seen, -np.asarray(scene.velocity)), last_id + 1 + np.arange(len(seen))
        rates = math.radians(rate) * unit(generator.normal(size=(len(seen), 2)))
        magnitudes = generator.normal(sky.satellite_mag + camera_band(scenario).sunlight_mag, 1, len(seen))
        return kind(ids, directions, rates, 10 ** (-0.4 * magnitudes), middle)

    if sky.streaks:
        targets += (movers(_Streaks, sensors, sky.streaks, sky.streak_deg_per_s, sky.satellites),)
    if scenario.motion.track_deg_per_s:
        last_id = max((group.ids.max() for group in targets if group.kind == "target"), default=0)
        target = movers(DriftingTargets, sensors[:1], 1, scenario.motion.track_deg_per_s, last_id)
        attitude, direction = _middle_attitude(scene, scenario), target.directions[0]
        rate = attitude @ np.cross(direction, target.rates[0] @ east_and_north(direction))
        rate += np.asarray(scene.body_rate)
        start = Rotation.from_rotvec(rate * middle).as_matrix() @ attitude
        scene, targets = replace(scene, body_from_inertial=start, body_rate=rate), (*targets, target)
    return scene, targets


def _middle_attitude(scene: FixedScene, scenario: Scenario) -> Floats:
    return scene.state(np.array([middle_s(scenario)])).body_from_inertial[0]


def _on_frames(attitude: Floats, sensors: list[Sensor], count: int, generator: np.random.Generator) -> Floats:
    """The inertial directions of `count` uniform places on each sensor's frame."""
    rays = []
    for sensor in sensors:
        pixels = generator.uniform(size=(count, 2)) * (sensor.camera.width, sensor.camera.height) - 0.5
        rays.append(sensor.camera.unproject(pixels) @ sensor.sensor_from_body @ attitude)
    return np.vstack(rays)


def _slew(scenario: Scenario, axis: Floats) -> Floats:
    return axis * math.radians(scenario.motion.slew_deg_per_s) + np.radians(scenario.user.spin_deg_per_s)
