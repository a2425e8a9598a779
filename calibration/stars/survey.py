"""From a burst of frames to one precise position for each identified star."""

import math
from collections.abc import Container, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy.spatial.transform import Rotation

from calibration.robust import GATE
from calibration.stars.attitude import fit_attitudes
from calibration.stars.blends import HARMLESS_PULL_PX, blend_pulls
from calibration.stars.identify import identify
from calibration.stars.model import single_camera_rig
from calibration.stars.observations import StarObservations
from calibration.stars.peaks import stamps_at
from ccns_core.arrays import Bools, Floats, Ints, Pixels
from ccns_imaging.camera import Camera, Readout, Rig, Sensor
from ccns_imaging.centroid import Centroids, Flag, fit_stamps
from ccns_imaging.errors import ImagingError, MissingFrameError
from ccns_imaging.io import FrameSource, time_tags
from ccns_imaging.photos import find_sources_fast
from ccns_imaging.sky import StarCatalog, aberrate

MAX_BURST_FRAMES = 1000

_STARS_PER_SENSOR = 700  # fainter ones add time and next to no information
_WANTED_STARS = 200  # slight blends are admitted until there are this many
_WORST_PULL_PX = 0.05
_MIN_STARS = 6
_MIN_SNR = 5.0
_UNUSABLE = Flag.FAILED | Flag.EDGE | Flag.SATURATED | Flag.BAD_PIXELS
_Frames = Iterator[tuple[int, Pixels]]


@dataclass(frozen=True, eq=False)
class StarSurvey:
    """The stars of one burst."""

    observations: StarObservations  # at epoch 0, as a global shutter would see them at the mean attitude
    time_s: float  # the mean time tag of the frames
    rig: Rig  # the rig as believed, with each solved sensor's measured PSF width
    unsolved: tuple[int, ...]  # the sensors in which no stars were identified


@dataclass(frozen=True, eq=False)
class _SensorStars:
    """One sensor's stars as offsets from a provisional camera, and its attitude in each frame."""

    camera: Camera
    attitudes: dict[int, Floats]
    stars: Ints
    apparent: Floats
    offsets: Floats
    sigmas_px: Floats
    psf_sigma_px: float


def observe_stars(
    source: FrameSource,
    rig: Rig,
    catalog: StarCatalog,
    frames: Iterable[int],
    velocity: Floats | None = None,
    only: Container[int] | None = None,
) -> StarSurvey:
    """Identify each sensor's stars with no prior attitude, and average each star over neighbouring frames.

    The stars may move up to about a pixel from one of `frames` to the next. Averaging leaves out cosmic rays,
    and keeps errors that repeat in every frame from counting as independent. A rolling shutter is corrected
    from the motion across the burst, which takes at least two frames. Catalogue blends are left out,
    but for slight ones in a crowded field, whose errors are widened to match.

    `rig` is as it is believed to be, and `only` chooses among its sensors. The observer's barycentric
    `velocity`, in m/s, helps to identify, and moves no position.
    """
    burst = sorted(set(frames))
    if not 1 <= len(burst) <= MAX_BURST_FRAMES or burst[0] < 0 or burst[-1] >= source.frame_count:
        raise ImagingError(f"frames: needs 1 to {MAX_BURST_FRAMES} of frames 0 to {source.frame_count - 1}")
    velocity = np.zeros(3) if velocity is None else velocity
    found = {
        index: _follow_stars(_frames_of(source, index, burst), sensor, rig.readout, catalog, velocity)
        for index, sensor in enumerate(rig.sensors)
        if only is None or index in only
    }
    tracks, shared = _sharing_frames({index: track for index, track in found.items() if track}, burst)
    sensors = list(rig.sensors)
    time_s = source.first_tag_s + float(np.mean(shared)) * rig.readout.frame_period_s
    parts = [StarObservations.of_frame(np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros(0))]
    for index, track in tracks.items():
        sensors[index] = replace(sensors[index], psf_sigma_px=track.psf_sigma_px)
        late_s = time_tags(source, rig.readout, np.array([index]), np.array(shared)).mean() - time_s
        pixels = _mean_pixels(track, shared, late_s, rig.readout)
        parts.append(StarObservations.of_frame(track.stars, pixels, track.sigmas_px, index))
    unsolved = tuple(index for index in found if index not in tracks)
    return StarSurvey(StarObservations.join(parts), time_s, replace(rig, sensors=tuple(sensors)), unsolved)


def _frames_of(source: FrameSource, sensor: int, burst: list[int]) -> _Frames:
    for frame in burst:
        with suppress(MissingFrameError):
            yield frame, source.read_frame(sensor, frame)


def _sharing_frames(
    tracks: dict[int, _SensorStars], burst: list[int]
) -> tuple[dict[int, _SensorStars], list[int]]:
    """Jitter cancels between sensors only over the same frames. Drop a sensor that lacks half of them."""
    kept: dict[int, _SensorStars] = {}
    shared = set(burst)
    for index in sorted(tracks, key=lambda index: -len(tracks[index].attitudes)):
        remaining = shared & tracks[index].attitudes.keys()
        if not kept or 2 * len(remaining) >= len(shared):
            kept[index], shared = tracks[index], remaining
    return dict(sorted(kept.items())), sorted(shared)


def _follow_stars(
    frames: _Frames, sensor: Sensor, readout: Readout, catalog: StarCatalog, velocity: Floats
) -> _SensorStars | None:
    first = next(frames, None)
    found = first and identify(_bright_points(first[1], sensor, readout), sensor.camera, catalog, velocity)
    if not (first and found):
        return None
    fit, width = found[0], sensor.psf_sigma_px
    camera, attitude = fit.rig.sensors[0].camera, fit.attitudes.body_from_inertial[0]
    stars = catalog.within(attitude[2], camera.corner_angle + 1e-3)[: 6 * _STARS_PER_SENSOR]
    apparent = aberrate(catalog.directions[stars], velocity)
    rows = np.flatnonzero(camera.contains(camera.project(apparent @ attitude.T)))[:_STARS_PER_SENSOR]
    for _ in range(2):  # The second pass has stamps of the right size.
        fits, good = _measure(first[1], camera.project(apparent[rows[:100]] @ attitude.T), width, readout)
        width = float(np.median(fits.width[good])) if good.sum() >= _MIN_STARS else width
    pulls = blend_pulls(catalog, stars[rows], camera, width)
    limit = np.clip(np.sort(pulls)[:_WANTED_STARS].max(initial=0.0), HARMLESS_PULL_PX, _WORST_PULL_PX)
    rows, pulls = rows[pulls <= limit], pulls[pulls <= limit]
    stars, apparent = stars[rows], apparent[rows]

    rig, attitudes, offsets, variances = single_camera_rig(camera), {}, [], []
    for frame, counts in chain([first], frames):
        fits, good = _measure(counts, camera.project(apparent @ attitude.T), width, readout)
        sigmas = np.sqrt((fits.sigma_x**2 + fits.sigma_y**2) / 2)
        seen = StarObservations.of_frame(stars[good], fits.xy[good], np.hypot(sigmas[good], 0.01))
        solution = fit_attitudes(seen, rig, catalog, velocity)
        if solution.star_counts[0] < max(_MIN_STARS, min(fit.inliers.sum(), len(stars)) // 10):
            continue
        attitude = attitudes[frame] = solution.body_from_inertial[0]
        offsets.append(np.where(good[:, None], fits.xy - camera.project(apparent @ attitude.T), np.nan))
        variances.append(np.where(good, sigmas**2, np.nan))
    if not attitudes:
        return None
    steady = np.isfinite(variances).mean(axis=0) > 0.5
    means, errors = _robust_means(np.array(offsets)[:, steady], np.array(variances)[:, steady])
    sigmas = np.hypot(errors, pulls[steady])
    return _SensorStars(camera, attitudes, stars[steady], apparent[steady], means, sigmas, width)


def _bright_points(counts: Pixels, sensor: Sensor, readout: Readout) -> Floats:
    """The positions of the brightest stars. Fitting the faint ones would be most of the cost."""
    gain, top = readout.gain_e_per_adu, readout.saturation_adu
    for threshold in (40.0, 6.0):
        found = find_sources_fast(counts, sensor.psf_sigma_px, gain=gain, saturation=top, threshold=threshold)
        if len(points := found.xy[(found.flags & (Flag.FAILED | Flag.EXTENDED)) == 0]) >= 100:
            break
    return points


def _measure(counts: Pixels, predicted: Floats, width: float, readout: Readout) -> tuple[Centroids, Bools]:
    """A fit about each prediction, and which are usable. A free width follows a PSF that varies."""
    side = 2 * min(max(3, math.ceil(3 * width + 1)), (min(counts.shape) - 1) // 2) + 1
    stamps, corners = stamps_at(counts, np.nan_to_num(predicted), side)
    gain, bias = readout.gain_e_per_adu, readout.bias_adu
    electrons, full = (stamps - float(bias)) * gain, (readout.saturation_adu - bias) * gain
    start = np.clip(np.nan_to_num(predicted) - corners, 0, side - 1)
    fits = fit_stamps(electrons, width, readout.variance_e2, start=start, saturation=full, fit_width=True)
    fits = replace(fits, x=fits.x + corners[:, 0], y=fits.y + corners[:, 1])
    is_near = np.linalg.norm(fits.xy - predicted, axis=1) < 1.5 + width
    return fits, ((fits.flags & _UNUSABLE) == 0) & is_near & (fits.snr > _MIN_SNR)


def _robust_means(offsets: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Each star's mean over the frames (first axis) and its error, without frames far from its median."""
    variance = np.nanmedian(variances, axis=0)
    squares = ((offsets - np.nanmedian(offsets, axis=0)) ** 2).sum(axis=-1)
    kept = squares <= np.maximum(GATE * variance, 10 * np.nanmedian(squares, axis=0))
    counts = kept.sum(axis=0)
    return np.where(kept[..., None], offsets, 0.0).sum(axis=0) / counts[:, None], np.sqrt(variance / counts)


def _mean_pixels(track: _SensorStars, frames: list[int], late_s: float, readout: Readout) -> Floats:
    """Where the stars were at one instant for all rows, `late_s` before this sensor's mean time tag."""
    mean = Rotation.from_matrix([track.attitudes[frame] for frame in frames]).mean().as_matrix()
    pixels = track.camera.project(track.apparent @ mean.T) + track.offsets
    first, last = min(track.attitudes), max(track.attitudes)
    if last > first:
        # The mean of the jittering rate, which is what sheared the frames, is set by the two ends alone.
        start, end = (track.camera.project(track.apparent @ track.attitudes[k].T) for k in (first, last))
        delays = late_s + (pixels[:, 1:] - (track.camera.height - 1) / 2) * readout.line_time_s
        pixels -= (end - start) * delays / ((last - first) * readout.frame_period_s)
    return pixels
