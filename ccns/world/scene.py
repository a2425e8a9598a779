"""The sky as the orbiting user sees it: orbits turned into the directions and light that a renderer takes."""

import math
from copy import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ccns.scenario import Scenario
from ccns.world.attitude_file import read_attitude
from ccns.world.broadcast import Broadcast
from ccns.world.cameras import nominal_rig
from ccns.world.flight import Flight
from ccns_core.arrays import Floats
from ccns_imaging.link import irradiance, minimum_beam
from ccns_imaging.render import SceneState, Turning, measure_turning
from ccns_nav import Constellation, Trajectory, apparent, earth_velocity, rac_axes
from ccns_nav.constants import EARTH_RADIUS
from ccns_nav.dynamics import moon_position, sun_position
from ccns_nav.geometry import hidden_by_earth, unit

_BODY_AXES = [1, 2, 0]  # x, y and z are along-track, cross-track and radial
# How far an intruder is from its victim, in pixels of the first camera, and how many times as bright.
_INTRUDERS = {"jammer": (2.0, 20.0), "spoofer": (20.0, 1.0)}


class OrbitScene:
    """A `Scene`.

    Without an attitude file, the body's z points to the zenith and its x along the track, at the epoch or
    always. The spin turns the body away from that attitude, or from the file's.
    """

    def __init__(
        self, scenario: Scenario, trajectory: Trajectory, constellation: Constellation, broadcast: Broadcast
    ) -> None:
        self._scenario, self._longest_step_s = scenario, math.inf
        self._trajectory: Trajectory | Flight = trajectory
        self._constellation, self._broadcast = constellation, broadcast
        self.beacon_ids, self.chips = broadcast.ids, broadcast.chips
        self._history = None
        if name := scenario.user.attitude_file:
            self._history = read_attitude(Path(name), trajectory.epoch, scenario.run.duration_s)
        radii = np.linalg.norm(constellation.states(np.zeros(1))[0, :, :3], axis=1)
        beacon = scenario.beacon
        covered = EARTH_RADIUS + beacon.covered_altitude_km * 1e3
        self._beams = np.array([math.radians(beacon.beam_deg) or minimum_beam(r, covered) for r in radii])
        self._pixel_angle = 1 / nominal_rig(scenario).lenses[0, 0] if broadcast.intruders else math.nan

    def following(self, flight: Flight, longest_step_s: float) -> "OrbitScene":
        """The same sky from another orbit and attitude, to be sampled at least this often."""
        scene = copy(self)
        scene._trajectory, scene._longest_step_s = flight, longest_step_s
        return scene

    def attitudes(self, times: Floats) -> Floats:
        """`body_from_inertial` (n, 3, 3), without the jitter."""
        if isinstance(self._trajectory, Flight):
            return self._trajectory.attitudes(times)
        user = self._scenario.user
        if self._history:
            attitudes = self._history(times)
        else:
            held = times if user.attitude == "zenith" else np.zeros_like(times)
            attitudes = rac_axes(self._trajectory.states(held))[:, _BODY_AXES]
        if any(user.spin_deg_per_s):
            spun = Rotation.from_rotvec(-np.outer(times, user.spin_deg_per_s), degrees=True)
            attitudes = spun.as_matrix() @ attitudes
        return attitudes

    def turning(self, start_s: float, end_s: float) -> Turning:
        rate, step_s = measure_turning(self.attitudes, start_s, end_s)
        return Turning(rate, min(step_s, self._longest_step_s))

    def state(self, times: Floats) -> SceneState:
        epoch = self._trajectory.epoch
        user = self._trajectory.states(times)
        beacons = self._constellation.states(times)
        here = user[:, :3]
        seen = apparent(user[:, None], beacons)
        off_axis = np.arccos(np.clip((seen.direction * unit(beacons[..., :3])).sum(axis=-1), -1, 1))
        light = irradiance(self._scenario.beacon.power_w, self._beams, off_axis, seen.range_m)
        state = SceneState(
            body_from_inertial=self.attitudes(times),
            velocity=earth_velocity(epoch, times) + user[:, 3:],
            beacon_directions=seen.direction,
            beacon_irradiance=np.where(hidden_by_earth(here[:, None], beacons[..., :3]), 0.0, light),
            beacon_chip_phase=self._broadcast.chip_phase(times[:, None] - seen.light_time_s),
            sun_direction=unit(sun_position(epoch, times) - here),
            moon_direction=unit(moon_position(epoch, times) - here),
            earth_direction=-unit(here),
            earth_radius=np.arcsin(np.minimum(EARTH_RADIUS / np.linalg.norm(here, axis=1), 1.0)),
        )
        return self._with_intruders(state, beacons) if self._broadcast.intruders else state

    def _with_intruders(self, state: SceneState, beacons: Floats) -> SceneState:
        """Each flies beside its victim, towards the normal of that orbit. Its chips say when it shines."""
        victims = [event.id - 1 for event in self._broadcast.intruders]
        offsets_px, brightness = np.transpose([_INTRUDERS[event.kind] for event in self._broadcast.intruders])
        towards = state.beacon_directions[:, victims]
        aside = unit(np.cross(towards, np.cross(rac_axes(beacons[:, victims])[..., 2, :], towards)))
        directions = unit(towards + aside * offsets_px[:, None] * self._pixel_angle)
        light, phase = state.beacon_irradiance, state.beacon_chip_phase
        return replace(
            state,
            beacon_directions=np.hstack([state.beacon_directions, directions]),
            beacon_irradiance=np.hstack([light, light[:, victims] * brightness]),
            beacon_chip_phase=np.hstack([phase, phase[:, victims]]),
        )
