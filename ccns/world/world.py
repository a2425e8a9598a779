"""The truth of a scenario; each part is built when it is first needed."""

from functools import cached_property

from ccns.scenario import Scenario
from ccns.scenario.a_priori import APrioriData, ErrorLevels
from ccns.scenario.receiver import ReceiverSettings
from ccns.support.seeds import stream
from ccns.world.broadcast import Broadcast
from ccns.world.cameras import build_renderer, gyro, nominal_rig, sensor_differences
from ccns.world.frames import frames_only
from ccns.world.orbits import ALMANAC_LEAD_S, beacon_orbits, orbit_period, user_orbit
from ccns.world.scene import OrbitScene
from ccns.world.sky import camera_band
from ccns.world.targets import targets_of
from ccns_imaging.io import FrameSource
from ccns_imaging.render import Renderer
from ccns_imaging.sky import ARCSEC
from ccns_nav import Constellation, Epoch, Trajectory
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
    def scene(self) -> OrbitScene:
        broadcast = Broadcast(self.scenario, self.epoch, self.constellation)
        return OrbitScene(self.scenario, self.trajectory, self.constellation, broadcast)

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
        own_gyro = gyro(scenario)
        return APrioriData(
            name=scenario.run.name,
            epoch=self.epoch,
            rig=nominal_rig(scenario),
            almanac=make_almanac(self.constellation, almanac_s, almanac_sigma, errors),
            almanac_sigma_m=almanac_sigma,
            ephemeris_sigma_m=scenario.constellation.ephemeris_error_m,
            chip_s=scenario.beacon.chip_s,
            settings=ReceiverSettings.model_construct(receiver=scenario.receiver, filter=scenario.filter),
            band=camera_band(scenario),
            error_levels=ErrorLevels(
                ephemeris_drift_m=scenario.constellation.ephemeris_drift_m,
                ephemeris_drift_time_s=scenario.constellation.ephemeris_drift_time_s,
                ephemeris_step_m=scenario.constellation.ephemeris_step_m,
                beacon_clock_sigma_s=scenario.beacon.clock_error_us * 1e-6,
                mounting_drift_rad=scenario.rig_errors.thermal_arcsec * ARCSEC,
            ),
            gyro_random_walk_rad_per_sqrt_s=own_gyro.random_walk if own_gyro else 0.0,
            gyro_bias_rad_per_s=own_gyro.bias if own_gyro else 0.0,
        )
