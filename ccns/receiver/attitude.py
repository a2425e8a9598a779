"""The attitude estimator: lost in space at first, then block by block from guide stars and a gyro."""

import math
from typing import NamedTuple

import numpy as np

from calibration import AttitudeFit, RigCalibration, StarObservations, find_attitude, fit_attitudes
from calibration.stars import isolated_stars
from ccns.receiver.schedule import ReadoutBudget, SensorSweep, burst
from ccns.receiver.self_calibration import SelfCalibration, VelocityAt
from ccns.scenario.a_priori import APrioriData
from ccns_core.arrays import Floats, Ints
from ccns_imaging.errors import MissingFrameError
from ccns_imaging.io import FrameSource, gyro_rates
from ccns_imaging.photos import find_sources_fast
from ccns_imaging.stars import LEAST_STARS, STAR_MEASUREMENT, AttitudePath, Blocks, StarTracker
from ccns_nav import Attitudes
from ccns_nav.constants import SPEED_OF_LIGHT

_GUIDES_PER_FIELD = 150
_WELL_KNOWN_PX = 0.002  # a catalogue's error is the same in every block, so it never averages away
# A gyro's drift over one block, up to which it keeps the guide stars in their windows, or stands in for them.
_GYRO_PREDICTS_PX, _GYRO_STANDS_IN_PX = 1.0, 0.1
_MOST_CALIBRATION_BLOCKS = 300  # so that a fit in flight takes well under a block's time
_HITS_TO_LOCK = 2
_MISSES_TO_LOSE = 2
_FIRST_REST_BLOCKS, _LONGEST_REST_BLOCKS = 1, 240  # between attempts to identify stars


class Velocity(NamedTuple):
    """The receiver's barycentric velocity (3,), which aberrates the stars, and its sigma; in m/s."""

    value: Floats
    sigma: float


class BlockAttitude(NamedTuple):
    """The attitude through one block.

    Attributes
    ----------
    path : measured if there is a `covariance`; else carried on from earlier blocks.
    covariance : (3, 3) of the path's mean error, as a small rotation in body axes. A beacon's direction
        has this error, since it too is a mean over the block.
    assumed : if stars have just been found after a time without, the path that was taken until now.
    is_followed : False if the body is known to be turning or shaking, and nothing says just how.
    """

    path: AttitudePath
    covariance: Floats | None
    assumed: AttitudePath | None
    is_followed: bool

    @property
    def sigma(self) -> float:
        """The error at the epoch itself, in radians on each axis; NaN if no stars were measured."""
        if self.covariance is None:
            return math.nan
        return math.sqrt(self.covariance.trace() / 3 + self.path.interpolation_sigma**2)


class AttitudeEstimator:
    """Keeps the attitude while the frames go by.

    Attributes
    ----------
    calibration : holds the receiver's belief of its rig.
    """

    def __init__(
        self, source: FrameSource, a_priori: APrioriData, blocks: Blocks, budget: ReadoutBudget
    ) -> None:
        settings = a_priori.settings.receiver
        self._catalog = a_priori.catalog
        self.calibration = SelfCalibration(a_priori.rig, self._catalog, a_priori.direction_sigmas_rad)
        self._source, self._blocks, self._budget, self._chip_s = source, blocks, budget, a_priori.chip_s
        self._wants_survey, self._wants_stars = settings.self_calibrate, settings.fix_method == "inertial"
        self._focal_px = float(a_priori.rig.lenses[:, 0].mean())
        self._gyro_drift_px = self._focal_px * math.hypot(
            a_priori.gyro_random_walk_rad_per_sqrt_s * math.sqrt(blocks.duration_s),
            a_priori.gyro_bias_rad_per_s * blocks.duration_s,
        )
        self._sweep = SensorSweep(a_priori.rig, budget, _FIRST_REST_BLOCKS, _LONGEST_REST_BLOCKS)
        self._tracker: StarTracker | None = None
        self._path = AttitudePath.uniform(0.0, np.eye(3), np.zeros(3))
        self._hits, self._misses = 0, _MISSES_TO_LOSE
        self._rows = bytearray()
        self._jitter_variances: list[float] = []

    def step(self, block: int, velocity: Velocity) -> BlockAttitude:
        """Measure the next block."""
        if self._wants_survey:
            self._survey(block, velocity.value)
        prediction, has_gyro = self._predict(block)
        was_adrift = self._misses > 0
        was_steady = self._path.is_steady(self._focal_px)
        path, covariance = self._track(block, prediction, velocity)
        self._hits = 0 if path is None else self._hits + 1
        if path is None and self._wants_stars and self._misses + 1 >= _MISSES_TO_LOSE:
            path = self._acquire(block, velocity.value)
        self._misses = self._misses + 1 if path is None else 0
        self._path = path or prediction
        is_followed = (
            covariance is not None or has_gyro or (was_steady and self._path.is_steady(self._focal_px))
        )
        return BlockAttitude(self._path, covariance, prediction if path and was_adrift else None, is_followed)

    def recalibrate(self, block: int, velocity_at: VelocityAt) -> None:
        """Improve the rig with the guide stars of some of the blocks so far."""
        rows = np.frombuffer(self._rows, STAR_MEASUREMENT)
        rows = rows[rows["block"] % (block // _MOST_CALIBRATION_BLOCKS + 1) == 0]
        blocks, epochs = np.unique(rows["block"], return_inverse=True)
        self.calibration.improve([_observations(rows, epochs + 1)], self._blocks.epochs(blocks), velocity_at)
        if self._tracker is not None:
            self._tracker.uncalibrated = self.calibration.uncalibrated

    def review(self, velocity_at: VelocityAt) -> tuple[Attitudes | None, RigCalibration | None]:
        """Solve every block again, and the rig if it was surveyed, now that the velocities are known."""
        rows = np.frombuffer(bytes(self._rows), STAR_MEASUREMENT)
        blocks, epochs = np.unique(rows["block"], return_inverse=True)
        times = self._blocks.epochs(blocks)
        calibration = self.calibration.solve_with([_observations(rows, epochs + 1)], times, velocity_at)
        if not len(rows):
            return None, calibration
        if calibration is None:
            fit, tracked = self._fit(rows, epochs, velocity_at(times)), slice(None)
        else:
            fit, tracked = calibration.attitudes, slice(1, None)
        valid = fit.valid[tracked]
        covariance = fit.covariance[tracked] + np.multiply.outer(self._jitter_variances, np.eye(3))
        return Attitudes(times[valid], fit.body_from_inertial[tracked][valid], covariance[valid]), calibration

    def _survey(self, block: int, velocity: Floats) -> None:
        frames = burst(self._blocks, block, self._chip_s)
        if self._budget.spend(len(frames) * self.calibration.rig.sizes.prod(axis=1).sum()):
            self.calibration.survey(self._source, frames, velocity)
            self._wants_survey = False

    def _predict(self, block: int) -> tuple[AttitudePath, bool]:
        """The path expected in a block, and whether a gyro gave it well enough to do without stars."""
        blocks, epoch_s = self._blocks, float(self._blocks.epochs(block))
        continued = self._path.continued(epoch_s)
        rates = gyro_rates(self._source, blocks.frames(block))
        if rates is None or self._gyro_drift_px > _GYRO_PREDICTS_PX:
            return continued, False
        edges = np.append(blocks.times, blocks.times[-1] + blocks.frame_period_s) - blocks.frame_period_s / 2
        path = AttitudePath.from_gyro(epoch_s, edges, rates).anchored(edges[0], continued.at(edges[0]))
        if path.is_steady(self._focal_px):
            path = path.straightened()
        return path, self._gyro_drift_px < _GYRO_STANDS_IN_PX

    def _track(
        self, block: int, prediction: AttitudePath, velocity: Velocity
    ) -> tuple[AttitudePath, Floats] | tuple[None, None]:
        """The path that the guide stars show, and its covariance."""
        if self._tracker is None:
            return None, None
        self._tracker.rig = self.calibration.rig
        stars = self._tracker.measure(
            block, prediction, velocity.value, is_locked=self._hits >= _HITS_TO_LOCK
        )
        if stars is None:
            return None, None
        trusted = stars.rows[~self.calibration.uncalibrated[stars.rows["sensor"]]]
        fit = self._fit(trusted, np.zeros(len(trusted), np.int64), velocity.value)
        if fit.star_counts[0] < LEAST_STARS:
            return None, None
        self._rows += stars.rows.tobytes()
        self._jitter_variances.append(stars.jitter_variance)
        variance = stars.jitter_variance + (velocity.sigma / SPEED_OF_LIGHT) ** 2
        return stars.path.anchored(0.0, fit.body_from_inertial[0]), fit.covariance[0] + variance * np.eye(3)

    def _fit(self, rows: np.ndarray, epochs: Ints, velocities: Floats) -> AttitudeFit:
        """A star on a poorly calibrated sensor counts for less."""
        rig, rows = self.calibration.rig, rows.copy()
        rig_errors_px = self.calibration.direction_sigmas * rig.lenses[:, 0]
        rows["sigma"] = np.hypot(rows["sigma"], rig_errors_px[rows["sensor"]])
        return fit_attitudes(_observations(rows, epochs), rig, self._catalog, velocities)

    def _acquire(self, block: int, velocity: Floats) -> AttitudePath | None:
        """Identify the stars of one full frame with no prior, and follow them to the block's end."""
        uncalibrated = self.calibration.uncalibrated
        if not self._sweep.is_due(block, lambda: np.argsort(uncalibrated, kind="stable").tolist()):
            return None
        frames = np.array(burst(self._blocks, block, self._chip_s))
        while (sensor := self._sweep.take(block, frames=1)) is not None:
            if (body_from_inertial := self._identify(sensor, int(frames[0]), velocity)) is not None:
                self._sweep.finish()
                self._tracker = self._tracker or StarTracker(
                    self._source,
                    self.calibration.rig,
                    self._blocks,
                    self._catalog,
                    self._guides(),
                    uncalibrated,
                )
                still = AttitudePath.uniform(
                    float(self._blocks.epochs(block)), body_from_inertial, np.zeros(3)
                )
                return self._tracker.start(frames, still, velocity)
        return None

    def _identify(self, index: int, frame: int, velocity: Floats) -> Floats | None:
        sensor, readout = self.calibration.rig.sensors[index], self.calibration.rig.readout
        try:
            counts = self._source.read_frame(index, frame)
        except MissingFrameError:
            return None
        stars = find_sources_fast(
            counts, sensor.psf_sigma_px, gain=readout.gain_e_per_adu, saturation=readout.saturation_adu
        )
        stars = stars[stars.ok]
        match = find_attitude(stars.xy[np.argsort(-stars.flux)], sensor.camera, self._catalog, velocity)
        return None if match is None else sensor.sensor_from_body.T @ match.sensor_from_inertial

    def _guides(self) -> Ints:
        """The brightest stars with no neighbour to pull on them, and well-known ones if those are enough."""
        sensor = self.calibration.rig.sensors[0]
        sky_share = (1 - math.cos(sensor.camera.corner_angle)) / math.pi
        bright = np.arange(min(round(_GUIDES_PER_FIELD / sky_share), len(self._catalog.ids)))
        isolated = bright[isolated_stars(self._catalog, bright, sensor.camera, sensor.psf_sigma_px)]
        is_well_known = self._catalog.position_sigmas[isolated] * self._focal_px < _WELL_KNOWN_PX
        return isolated[is_well_known] if 2 * is_well_known.sum() > len(isolated) else isolated


def _observations(rows: np.ndarray, epochs: Ints) -> StarObservations:
    return StarObservations(
        epochs, rows["sensor"], rows["star"], np.ascontiguousarray(rows["pixel"]), rows["sigma"]
    )
