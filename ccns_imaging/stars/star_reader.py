"""Centroids of guide stars, from cutouts that follow a predicted attitude."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Bools, Floats, Ints
from ccns_imaging.camera.rig import Rig
from ccns_imaging.centroid import Flag, fit_stamps
from ccns_imaging.io.source import FrameSource
from ccns_imaging.stars.attitude_path import AttitudePath
from ccns_imaging.stars.cutouts import exposure_times, read_cutouts
from ccns_imaging.stars.path_fit import StarSamples

_STAMP_SIGMAS = 4  # from a star's centre to its stamp's edge
_LEAST_MARGIN_PX = 5
_WORST_SIGMA_PX = 0.1
_LEAST_FLUX_SHARE = 0.3  # of the expected; a fainter source is some other star


class GuideStars(NamedTuple):
    """n stars: catalogue indices, the sensor of each, apparent directions (n, 3), and electrons expected."""

    stars: Ints
    sensors: Ints
    directions: Floats
    electrons: Floats


class StarReading(NamedTuple):
    """Samples of n stars in k frames, their electrons (n, k), and which (n, k) were there to be read."""

    samples: StarSamples
    electrons: Floats
    readable: Bools

    @classmethod
    def joined(cls, runs: Sequence["StarReading"]) -> "StarReading":
        """Readings of the same stars in successive frames, as one."""
        columns = zip(*(run.samples for run in runs), strict=True)
        samples = StarSamples(*(np.concatenate(column, axis=1) for column in columns))
        electrons = np.concatenate([run.electrons for run in runs], axis=1)
        return cls(samples, electrons, np.concatenate([run.readable for run in runs], axis=1))


def read_stars(
    source: FrameSource, rig: Rig, guides: GuideStars, frames: Ints, path: AttitudePath, slacks: Ints
) -> StarReading:
    """Centroid each star in each frame, within `slacks` (n,) pixels of where the path puts it."""
    shape = (len(guides.stars), len(frames))
    sensors = np.repeat(guides.sensors, len(frames))
    rows = (rig.sizes[guides.sensors, 1, None] - 1) / 2
    for _ in range(2 if rig.readout.line_time_s else 1):  # A rolling shutter's time depends on the row.
        times = exposure_times(source, rig, guides.sensors, frames, rows) - path.epoch_s
        in_body = path.to_body(guides.directions[:, None], times)
        pixels = rig.project(sensors, in_body.reshape(-1, 3)).reshape(*shape, 2)
        rows = np.fmax(pixels[..., 1], 0.0)
    last = rig.sizes[guides.sensors, None] - 1 - _LEAST_MARGIN_PX
    inside = ((pixels > _LEAST_MARGIN_PX) & (pixels < last)).all(axis=(1, 2))

    centroids, variances_px = np.zeros((*shape, 2)), np.full(shape, np.inf)
    electrons, present = np.zeros(shape), np.zeros(shape, bool)
    for slack in set(slacks[inside].tolist()):
        group = inside & (slacks == slack)
        found = _centroid(source, rig, guides.sensors[group], frames, pixels[group], slack)
        centroids[group], variances_px[group], electrons[group], present[group] = found
    is_good = present & (variances_px < _WORST_SIGMA_PX**2)
    is_good &= electrons > _LEAST_FLUX_SHARE * guides.electrons[:, None]
    directions = rig.unproject(sensors, centroids.reshape(-1, 2)).reshape(*shape, 3)
    is_good &= np.isfinite(directions[..., 0])
    variances = np.where(is_good, variances_px / rig.lenses[guides.sensors, :1] ** 2, np.inf)
    samples = StarSamples(times, np.where(is_good[..., None], directions, 0.0), variances)
    return StarReading(samples, electrons, present)


def _centroid(
    source: FrameSource, rig: Rig, sensors: Ints, frames: Ints, pixels: Floats, slack: int
) -> tuple[Floats, Floats, Floats, Bools]:
    """Centroids (n, k, 2) near these pixels; their variances, their electrons, and which were read."""
    readout, shape = rig.readout, pixels.shape[:2]
    sigmas = np.array([rig.sensors[sensor].psf_sigma_px for sensor in sensors.tolist()])
    half = round(_STAMP_SIGMAS * sigmas.max() + 0.7) + slack
    side = min(2 * half + 1, int(rig.sizes[sensors].min()))
    corners = np.clip(np.rint(pixels).astype(np.int64) - side // 2, 0, rig.sizes[sensors, None] - side)
    counts, present = read_cutouts(source, rig, sensors, frames, corners, side)
    stamps = (counts.reshape(-1, side, side) - np.float32(readout.bias_adu)) * readout.gain_e_per_adu
    widths, top = np.repeat(sigmas, len(frames)), full_scale_e(rig)
    start = None if slack else (pixels - corners).reshape(-1, 2)
    fits = fit_stamps(stamps, widths, readout.variance_e2, start=start, saturation=top, fit_width=True)
    variances = np.where(fits.flags & Flag.EDGE, np.inf, (fits.sigma_x**2 + fits.sigma_y**2) / 2)
    return fits.xy.reshape(*shape, 2) + corners, variances.reshape(shape), fits.flux.reshape(shape), present


def full_scale_e(rig: Rig) -> float:
    """The electrons at which a pixel saturates."""
    readout = rig.readout
    return (readout.saturation_adu - readout.bias_adu) * readout.gain_e_per_adu
