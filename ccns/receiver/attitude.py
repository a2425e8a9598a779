"""The attitude estimator: lost in space at first, then block by block from guide stars and a gyro."""

import math
from typing import NamedTuple

import numpy as np

from calibration import find_attitude
from calibration.stars import isolated_stars
from ccns.receiver.schedule import ReadoutBudget, SensorSweep, burst
from ccns.receiver.self_calibration import Period, SelfCalibration, VelocityAt
from ccns.scenario.a_priori import APrioriData
from ccns_core.arrays import Floats, Ints
from ccns_imaging.errors import MissingFrameError
from ccns_imaging.io import FrameSource, gyro_rates
from ccns_imaging.photos import find_sources_fast
from ccns_imaging.stars import LEAST_STARS, STAR_MEASUREMENT, AttitudePath, Blocks, StarBlock, StarTracker
from ccns_nav import Attitudes
from ccns_nav.constants import SPEED_OF_LIGHT

_GUIDES_PER_FIELD = 150
_WELL_KNOWN_PX = 0.002  # a catalogue's error is the same in every block, so it never averages away
# A gyro's drift over one block, up to which it keeps the guide stars in their windows, or stands in for them.
_GYRO_PREDICTS_PX, _GYRO_STANDS_IN_PX = 1.0, 0.1
_UNCALIBRATED_PX = 0.5  # past this, a sensor's guide stars are sought in wider windows
_HITS_TO_LOCK = 2
_MISSES_TO_LOSE = 2
_FIRST_REST_BLOCKS, _LONGEST_REST_BLOCKS = 1, 240  # between attempts to identify stars


class Velocity(NamedTuple):
    """The receiver's barycentric velocity (3,), which aberrates the stars, and its sigma; in m/s."""

    value: Floats
    sigma: float


class BlockAttitude(NamedTuple):
    """The attitude through one block."""

    path: AttitudePath  # measured if there is a `covariance`; else carried on from earlier blocks
    covariance: Floats | None  # (3, 3) in body axes, of the path's mean error, which beacons share
    assumed: AttitudePath | None  # if stars have just been found again, the path that was taken until now
    is_followed: bool  # False if the body is known to be turning or shaking, and nothing says just how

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
    sees_stars : (sensors,) which ones showed guide stars in the last block.
    """

    def __init__(
        self, source: FrameSource, a_priori: APrioriData, blocks: Blocks, budget: ReadoutBudget
    ) -> None:
        self._catalog = a_priori.catalog
        self.calibration = SelfCalibration(source, a_priori, blocks, budget)
        self._source, self._blocks, self._chip_s = source, blocks, a_priori.chip_s
        self._focal_px = float(a_priori.rig.lenses[:, 0].mean())
        self._gyro_drift_px = self._focal_px * math.hypot(
            a_priori.gyro_random_walk_rad_per_sqrt_s * math.sqrt(blocks.duration_s),
            a_priori.gyro_bias_rad_per_s * blocks.duration_s,
        )
        self._sweep = SensorSweep(a_priori.rig, budget, _FIRST_REST_BLOCKS, _LONGEST_REST_BLOCKS)
        self._tracker: StarTracker | None = None
        self._path = AttitudePath.uniform(0.0, np.eye(3), np.zeros(3))
        self._hits, self._misses = 0, _MISSES_TO_LOSE
        self._jitter_variances: list[float] = []
        self.sees_stars = np.zeros(len(a_priori.rig.sensors), bool)

    def step(self, block: int, velocity: Velocity) -> BlockAttitude:
        """Measure the next block."""
        prediction, has_gyro = self._predict(block)
        was_adrift = self._misses > 0
        was_steady = self._path.is_steady(self._focal_px)
        stars, covariance = self._track(block, prediction, velocity)
        path, rows = (stars.path, stars.rows) if stars else (None, np.empty(0, STAR_MEASUREMENT))
        self.calibration.add(rows)
        self._jitter_variances.append(stars.jitter_variance if stars else 0.0)
        self.sees_stars = np.bincount(rows["sensor"], minlength=len(self.sees_stars)) > 0
        self._hits = 0 if path is None else self._hits + 1
        if path is None and self.calibration.follows_drift and self._misses + 1 >= _MISSES_TO_LOSE:
            path = self._acquire(block, velocity.value)
        self._misses = self._misses + 1 if path is None else 0
        self._path = path or prediction
        is_measured = covariance is not None or has_gyro
        is_followed = is_measured or (was_steady and self._path.is_steady(self._focal_px))
        return BlockAttitude(self._path, covariance, prediction if path and was_adrift else None, is_followed)

    def review(self, periods: list[Period], velocity_at: VelocityAt) -> Attitudes | None:
        """Solve every block again, through the rig as hindsight has it."""
        parts = []
        for period in periods:
            blocks = np.array(period.blocks)
            times, rows = self._blocks.epochs(blocks), self.calibration.guide_stars(period.blocks)
            fit = self.calibration.fit_attitudes(rows, period, velocity_at(times))
            valid = fit.valid
            jitter = np.multiply.outer([self._jitter_variances[k] for k in blocks[valid]], np.eye(3))
            parts.append((times[valid], fit.body_from_inertial[valid], fit.covariance[valid] + jitter))
        attitudes = Attitudes(*map(np.concatenate, zip(*parts, strict=True)))
        return attitudes if len(attitudes.time_s) else None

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
    ) -> tuple[StarBlock, Floats] | tuple[None, None]:
        """What the guide stars show, and the covariance of its path."""
        if self._tracker is None:
            return None, None
        alignment = self.calibration.alignment
        self._tracker.rig = alignment.rig
        self._tracker.uncalibrated = alignment.field_sigmas_px > _UNCALIBRATED_PX
        is_locked = self._hits >= _HITS_TO_LOCK
        stars = self._tracker.measure(block, prediction, velocity.value, is_locked)
        if stars is None:
            return None, None
        period = Period(range(block, block + 1), alignment)
        fit = self.calibration.fit_attitudes(stars.rows, period, velocity.value)
        if fit.star_counts[0] < LEAST_STARS:
            return None, None
        variance = stars.jitter_variance + (velocity.sigma / SPEED_OF_LIGHT) ** 2
        path = stars.path.anchored(0.0, fit.body_from_inertial[0])
        return stars._replace(path=path), fit.covariance[0] + variance * np.eye(3)

    def _acquire(self, block: int, velocity: Floats) -> AttitudePath | None:
        """Identify the stars of one full frame with no prior, and follow them to the block's end."""
        uncalibrated = self.calibration.alignment.field_sigmas_px > _UNCALIBRATED_PX
        if not self._sweep.is_due(block, lambda: np.argsort(uncalibrated, kind="stable").tolist()):
            return None
        frames = np.array(burst(self._blocks, block, self._chip_s))
        while (sensor := self._sweep.take(block, frames=1)) is not None:
            if (body_from_inertial := self._identify(sensor, int(frames[0]), velocity)) is not None:
                self._sweep.finish()
                rig = self.calibration.alignment.rig
                self._tracker = self._tracker or StarTracker(
                    self._source, rig, self._blocks, self._catalog, self._guides(), uncalibrated
                )
                epoch_s = float(self._blocks.epochs(block))
                still = AttitudePath.uniform(epoch_s, body_from_inertial, np.zeros(3))
                return self._tracker.start(frames, still, velocity)
        return None

    def _identify(self, index: int, frame: int, velocity: Floats) -> Floats | None:
        rig = self.calibration.alignment.rig
        sensor, readout = rig.sensors[index], rig.readout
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
        sensor = self.calibration.alignment.rig.sensors[0]
        sky_share = (1 - math.cos(sensor.camera.corner_angle)) / math.pi
        bright = np.arange(min(round(_GUIDES_PER_FIELD / sky_share), len(self._catalog.ids)))
        isolated = bright[isolated_stars(self._catalog, bright, sensor.camera, sensor.psf_sigma_px)]
        is_well_known = self._catalog.position_sigmas[isolated] * self._focal_px < _WELL_KNOWN_PX
        return isolated[is_well_known] if 2 * is_well_known.sum() > len(isolated) else isolated
