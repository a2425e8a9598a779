"""A few bright guide stars in every sensor, which give the attitude through each block."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Bools, Floats, Ints
from ccns_imaging.camera.rig import Rig
from ccns_imaging.io.source import FrameSource
from ccns_imaging.sky.catalog import StarCatalog, aberrate
from ccns_imaging.stars.attitude_path import AttitudePath, fit_line
from ccns_imaging.stars.blocks import Blocks
from ccns_imaging.stars.path_fit import PathFit, fit_path
from ccns_imaging.stars.star_reader import GuideStars, StarReading, full_scale_e, read_stars

LEAST_STARS = 4

_STARS_WANTED = 40
_CHOICE_S = 10.0  # for how long the same guide stars are followed
_FIRST_TRY_DIVISOR = 6
_EDGE_MARGIN_PX = 30  # keeps a chosen star on its sensor until the next choice
_FIRST_BRIGHTEST_MAG = 3.0  # until the zero point is known
_BRIGHTEST_PEAK_SHARE = 0.6  # of saturation
_STEADY_FRAMES = 10  # read in each block while the body is steady
# With less wobble than this, in radians, a few frames give the attitude far better than any beacon needs.
_CALM_WOBBLE, _CALM_SHARES = 1.2e-6, np.array([0.05, 0.21, 0.51, 0.79, 0.93])
_RUN_S = 0.1  # otherwise the prediction is corrected this often
# How far a star is sought from its prediction: in motion or after a miss, and when that has failed.
_SLACK_PX, _RECOVERY_SLACK_PX = 3, 12
_HELD_PX = 0.5  # a star whose light stays this near its prediction needs no slack
_LARGEST_RESIDUAL_PX = 2.5  # the median; stars that are not the ones sought leave more
_LEAST_STAR_SHARE = 0.6  # of those in the best frame; with fewer, the others are leaving their windows
_LEAST_FRAME_SHARE = 0.7  # in which a star must be found
# What averaging over frames leaves: faint neighbours, uneven pixels, a PSF that is not quite Gaussian.
_SYSTEMATIC_PX = 0.002

STAR_MEASUREMENT = np.dtype(
    [
        ("block", np.int32),
        ("sensor", np.int32),
        ("star", np.int32),
        ("sigma", np.float32),
        ("pixel", float, 2),
    ]
)
"""`star` indexes the catalogue; the pixel holds at the block's epoch, whatever the shutter and the motion."""


class StarBlock(NamedTuple):
    """What the guide stars show in one block."""

    path: AttitudePath  # uniform if the body is steady; else with a knot at every frame, for de-rotation
    rows: np.ndarray  # STAR_MEASUREMENT records
    jitter_variance: float  # rad² on each axis, that the wobble left out of a uniform path adds to the mean


class _Measured(NamedTuple):
    reading: StarReading
    fit: PathFit


class StarTracker:
    """Follows the brightest unsaturated stars among `candidates`, catalogue indices with the brightest first.

    `uncalibrated` marks the sensors whose calibration may be several pixels off. Velocities are barycentric,
    in m/s.
    """

    def __init__(
        self,
        source: FrameSource,
        rig: Rig,
        blocks: Blocks,
        catalog: StarCatalog,
        candidates: Ints,
        uncalibrated: Bools,
    ) -> None:
        self.rig, self.uncalibrated = rig, uncalibrated
        self._source, self._blocks, self._catalog = source, blocks, catalog
        self._candidates = candidates
        self._focal_px = float(rig.lenses[:, 0].mean())
        self._stars = self._sensors = np.empty(0, np.int64)
        self._next_choice = 0
        self._zero_point_e = 0.0
        self._is_steady, self._is_calm = True, False

    def start(self, frames: Ints, attitude: AttitudePath, velocity: Floats) -> AttitudePath:
        """The path through a few frames, from the attitude in the first of them alone."""
        self._choose(attitude)
        followed = self._follow(self._guides(velocity), frames, attitude, frames_per_run=2)
        path = attitude if followed is None else followed.fit.path
        self._is_steady = path.is_steady(self._focal_px)
        return path.straightened() if self._is_steady else path

    def measure(
        self, block: int, prediction: AttitudePath, velocity: Floats, is_locked: bool
    ) -> StarBlock | None:
        """Measure one block; None if the stars are not found. Unless `is_locked`, the prediction is rough.

        A steady body needs only a few of the frames. Any other has the stars of every frame measured.
        """
        is_due = block >= self._next_choice
        if is_due or not (is_locked and self._is_steady):
            self._choose(prediction)
            self._next_choice = block + round(_CHOICE_S / self._blocks.duration_s)
        guides, frames = self._guides(velocity), self._blocks.frames(block)
        sampled = None
        if self._is_steady:
            few = _sample(frames, is_checked=is_due, is_calm=self._is_calm)
            sampled = self._read(guides, few, prediction, 0 if is_locked else _SLACK_PX)
            self._is_calm = sampled is not None and sampled.fit.path.wobble < _CALM_WOBBLE
            if sampled is not None and sampled.fit.path.is_steady(self._focal_px):
                return self._summarise(block, guides, sampled)
        frames_per_run = max(round(_RUN_S / self._blocks.frame_period_s), 2)
        if (followed := self._follow(guides, frames, prediction, frames_per_run)) is not None:
            self._is_steady = followed.fit.path.is_steady(self._focal_px)
        measured = followed or sampled
        return None if measured is None else self._summarise(block, guides, measured)

    def _choose(self, path: AttitudePath) -> None:
        """Take a few stars from every sensor, that will stay on it."""
        usable = self._candidates[self._catalog.magnitudes[self._candidates] >= self._brightest_mag()]
        travel_px = math.hypot(*path.rate) * self._blocks.duration_s * self._focal_px
        least_margins = np.minimum(max(_EDGE_MARGIN_PX, travel_px), self.rig.sizes.min(axis=1) / 8)
        each = math.ceil(_STARS_WANTED / len(self.rig.sensors))
        # The brightest few are nearly always enough, and cheaper to project.
        for count in (len(usable) // _FIRST_TRY_DIVISOR, len(usable)):
            directions = self._catalog.directions[usable[:count]] @ path.at(0.0).T
            inside = self.rig.margins(directions) > least_margins
            if inside.sum(axis=0).min() >= each:
                break
        chosen = [np.flatnonzero(column)[:each] for column in inside.T]
        self._stars = usable[np.concatenate(chosen)]
        self._sensors = np.repeat(np.arange(len(chosen)), [len(stars) for stars in chosen])

    def _brightest_mag(self) -> float:
        if not self._zero_point_e:
            return _FIRST_BRIGHTEST_MAG
        sigma = min(sensor.psf_sigma_px for sensor in self.rig.sensors)
        peak_e = self._zero_point_e / (2 * np.pi * (sigma**2 + 1 / 12))
        return 2.5 * math.log10(peak_e / (_BRIGHTEST_PEAK_SHARE * full_scale_e(self.rig)))

    def _guides(self, velocity: Floats) -> GuideStars:
        directions = aberrate(self._catalog.directions[self._stars], velocity)
        electrons = self._zero_point_e * 10 ** (-0.4 * self._catalog.magnitudes[self._stars])
        return GuideStars(self._stars, self._sensors, directions, electrons)

    def _read(
        self, guides: GuideStars, frames: Ints, prediction: AttitudePath, slack: int
    ) -> _Measured | None:
        """The stars in some frames and the path through them; None unless every frame read shows them."""
        if len(guides.stars) < LEAST_STARS:
            return None
        slacks = np.maximum(self.uncalibrated[guides.sensors] * _SLACK_PX, slack)
        reading = read_stars(self._source, self.rig, guides, frames, prediction, slacks)
        knots = self._blocks.tags(frames) - prediction.epoch_s
        fit = fit_path(prediction, knots, reading.samples, guides.directions)
        is_near = np.square(fit.residuals).sum(axis=2) < (_LARGEST_RESIDUAL_PX / self._focal_px) ** 2
        found, near = fit.inliers.sum(axis=0), (fit.inliers & is_near).sum(axis=0)
        is_held = (found >= max(LEAST_STARS, _LEAST_STAR_SHARE * found.max())) & (2 * near >= found)
        was_read = reading.readable.sum(axis=0) >= LEAST_STARS
        return _Measured(reading, fit) if is_held[was_read].all() else None

    def _follow(
        self, guides: GuideStars, frames: Ints, prediction: AttitudePath, frames_per_run: int
    ) -> _Measured | None:
        """Read short runs of frames, each where the run before it says that the stars will be."""
        knots = self._blocks.tags(frames) - prediction.epoch_s
        path = replace(prediction, knots=knots, turns=prediction.turns_at(knots))
        half_trail = math.hypot(*prediction.rate) * self.rig.readout.exposure_s / 2
        readings, slack = [], _SLACK_PX
        for run in np.array_split(np.arange(len(frames)), max(len(frames) // frames_per_run, 1)):
            measured = self._read(guides, frames[run], path, slack)
            measured = measured or self._read(guides, frames[run], path, _RECOVERY_SLACK_PX)
            if measured is None:
                return None
            readings.append(measured.reading)
            if measured.fit.inliers.any():
                misses = measured.fit.path.turns - path.turns[run]
                slack = 0 if (np.abs(misses).max() + half_trail) * self._focal_px < _HELD_PX else _SLACK_PX
                offset, rate = fit_line(knots[run], misses)
                path.turns[run[0] :] += offset + knots[run[0] :, None] * rate
        reading = StarReading.joined(readings)
        fit = fit_path(path, knots, reading.samples, guides.directions)
        return _Measured(reading, fit) if fit.inliers.any() else None

    def _summarise(self, block: int, guides: GuideStars, measured: _Measured) -> StarBlock | None:
        """Average each star over the frames, as it would have been seen at the block's epoch."""
        reading, fit = measured
        counts = fit.inliers.sum(axis=1)
        kept = counts > _LEAST_FRAME_SHARE * reading.readable.any(axis=0).sum()
        if kept.sum() < LEAST_STARS:
            return None
        path, jitter_variance = fit.path, 0.0
        if self._is_steady:
            path, jitter_variance = path.straightened(), path.wobble**2 / len(path.knots)

        inliers, counts, sensors = fit.inliers[kept], counts[kept], guides.sensors[kept]
        offsets = (fit.residuals[kept] * inliers[..., None]).sum(axis=1) / counts[:, None]
        variances = np.where(inliers, reading.samples.variances[kept], 0.0).sum(axis=1) / counts**2
        rows = np.empty(len(counts), STAR_MEASUREMENT)
        rows["block"] = block
        rows["sensor"] = sensors
        rows["star"] = guides.stars[kept]
        rows["pixel"] = self.rig.project(sensors, guides.directions[kept] @ path.at(0.0).T + offsets)
        rows["sigma"] = np.sqrt(variances * self.rig.lenses[sensors, 0] ** 2 + _SYSTEMATIC_PX**2)

        brightest_e = np.where(inliers, reading.electrons[kept], 0.0).max(axis=1)
        zero_points = brightest_e * 10 ** (0.4 * self._catalog.magnitudes[rows["star"]])
        self._zero_point_e = float(np.sort(zero_points)[len(rows) // 2])
        return StarBlock(path, rows, jitter_variance)


def _sample(frames: Ints, is_checked: bool, is_calm: bool) -> Ints:
    """The frames that are read of a steady body. Even ones alone would miss a vibration at their own rate."""
    if is_calm and not is_checked:
        return frames[(_CALM_SHARES * len(frames)).astype(int)]
    stride = len(frames) // _STEADY_FRAMES
    even = frames[stride // 2 :: stride]
    return np.union1d(even, even[[1, -2]] + [1, -(stride // 3)]) if is_checked else even
