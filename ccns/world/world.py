"""The truth of a scenario; each part is built when it is first needed."""

from functools import cached_property

import numpy as np

from ccns.scenario import Scenario
from ccns.scenario.a_priori import ORBIT_TABLE_STEP_S, APrioriData, ErrorLevels
from ccns.scenario.receiver import ReceiverSettings
from ccns.support.seeds import stream
from ccns.world.broadcast import Broadcast
from ccns.world.cameras import build_renderer, gyro, nominal_rig, sensor_differences
from ccns.world.frames import frames_only
from ccns.world.orbits import ALMANAC_LEAD_S, COAST_S, beacon_orbits, orbit_period, user_orbit
from ccns.world.scene import OrbitScene
from ccns.world.sky import camera_band
from ccns.world.targets import targets_of
from ccns_imaging.beacons import MESSAGE_CHIPS
from ccns_imaging.io import FrameSource
from ccns_imaging.render import Renderer
from ccns_imaging.sky import ARCSEC
from ccns_nav import Almanac, Constellation, Epoch, Trajectory
from ccns_nav.dynamics import make_almanac


class World:
    """The truth of one scenario.

    The receiver's clock triggers the frames, so their time tags say nothing of its offset.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    @cached_property
    def trajectory(self) -> Trajectory:
        return user_orbit(self.scenario)

    @cached_property
    def epoch(self) -> Epoch:
        if self.scenario.user.trajectory_file:
            return self.trajectory.epoch
        return Epoch.parse(self.scenario.run.epoch_utc)

    @cached_property
    def constellation(self) -> Constellation:
        return beacon_orbits(self.scenario, self.epoch)

    @cached_property
    def _broadcast(self) -> Broadcast:
        return Broadcast(self.scenario, self.epoch, self.constellation)

    @cached_property
    def scene(self) -> OrbitScene:
        return OrbitScene(self.scenario, self.trajectory, self.constellation, self._broadcast)

    @cached_property
    def renderer(self) -> Renderer:
        frame_count = max(round(self.scenario.run.duration_s * self.scenario.sensor.frame_rate_hz), 1)
        differences = sensor_differences(self.scenario, orbit_period(self.trajectory))
        year, targets = self.epoch.julian_year, targets_of(self.scenario, self.epoch, self.trajectory)
        return build_renderer(
            self.scenario, self.scene, year, frame_count, differences=differences, targets=targets
        )

    @cached_property
    def frames(self) -> FrameSource:
        """With `a_priori`, all that a receiver is handed."""
        return frames_only(self.renderer, self.scenario.faults.events)

    @cached_property
    def a_priori(self) -> APrioriData:
        scenario, almanac_sigma = self.scenario, self.scenario.constellation.almanac_error_km * 1e3
        errors = stream(scenario.run.seed, "almanac")
        known_s = min(trajectory.end_s for trajectory in self.constellation.trajectories)
        almanac_s = min(scenario.run.duration_s + ALMANAC_LEAD_S, known_s)
        shape, message_s = (len(self.constellation.ids), 3), MESSAGE_CHIPS * scenario.chip_s
        own_gyro = gyro(scenario)
        is_uploaded = scenario.receiver.ephemerides == "uploaded"
        return APrioriData(
            name=scenario.run.name,
            epoch=self.epoch,
            rig=nominal_rig(scenario),
            almanac=make_almanac(self.constellation, almanac_s, errors.normal(0, almanac_sigma, shape)),
            almanac_sigma_m=almanac_sigma,
            ephemeris_sigma_m=scenario.constellation.ephemeris_error_m,
            chip_s=scenario.chip_s,
            settings=ReceiverSettings.model_construct(receiver=scenario.receiver, filter=scenario.filter),
            band=camera_band(scenario),
            error_levels=ErrorLevels(
                ephemeris_drift_m=scenario.constellation.ephemeris_drift_m,
                ephemeris_drift_time_s=scenario.constellation.ephemeris_drift_time_s,
                ephemeris_step_m=scenario.constellation.ephemeris_step_m,
                beacon_clock_sigma_s=scenario.beacon.clock_error_us * 1e-6,
                mounting_drift_rad=scenario.rig_errors.thermal_arcsec * ARCSEC,
                ephemeris_step_time_s=message_s,
            ),
            gyro_random_walk_rad_per_sqrt_s=own_gyro.random_walk if own_gyro else 0.0,
            gyro_bias_rad_per_s=own_gyro.bias if own_gyro else 0.0,
            prior=self._prior() if scenario.receiver.prior_error_km else None,
            uploaded=self._uploaded(almanac_s, message_s) if is_uploaded else None,
        )

    def _prior(self) -> Almanac:
        """The user's orbit, off by a fixed distance along each of its own axes."""
        run, sigma_m = self.scenario.run, self.scenario.receiver.prior_error_km * 1e3
        errors = stream(run.seed, "prior").normal(0, sigma_m, 3)
        user = Constellation([self.trajectory])
        return make_almanac(user, run.duration_s + COAST_S, errors, ORBIT_TABLE_STEP_S)

    def _uploaded(self, duration_s: float, message_s: float) -> Almanac:
        """With the errors of the messages of the same times."""
        times = np.arange(0.0, duration_s, ORBIT_TABLE_STEP_S)
        messages = ((self.epoch.system_seconds + times) // message_s).astype(int).tolist()
        errors = [self._broadcast.errors.of_message(message) for message in messages]
        return make_almanac(self.constellation, duration_s, errors, ORBIT_TABLE_STEP_S)
