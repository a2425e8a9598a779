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
from calibration.stars.blends import HARMLESS_PULL_PX, blend_pulls, weighted_reach
from calibration.stars.identify import PlateFit, identify, star_pixels, stars_in_frame
from calibration.stars.model import single_camera_rig
from calibration.stars.observations import StarObservations
from calibration.stars.peaks import stamps_at
from ccns_core.arrays import Floats, Ints, Pixels
from ccns_imaging.camera import Camera, Readout, Rig, Sensor
from ccns_imaging.centroid import Centroids, Flag, fit_stamps
from ccns_imaging.errors import ImagingError, MissingFrameError
from ccns_imaging.io import FrameSource, time_tags
from ccns_imaging.photos import find_sources_fast
from ccns_imaging.sky import StarCatalog

MAX_BURST_FRAMES = 1000

_STARS_PER_SENSOR = 700  # fainter ones add time and next to no information
_WANTED_STARS = 200  # slight blends are admitted until there are this many
_WORST_PULL_PX = 0.05
_MIN_STARS = 6
_MIN_SNR = 5.0
_UNUSABLE = Flag.FAILED | Flag.EDGE | Flag.SATURATED | Flag.BAD_PIXELS


@dataclass(frozen=True, eq=False)
class StarSurvey:
    """The stars of one burst.

    Attributes
    ----------
    observations : all at epoch 0, as a global shutter would have seen them at the burst's mean attitude.
    time_s : the mean time tag of the frames.
    rig : the rig as believed, with each solved sensor's measured PSF width.
    unsolved : the sensors in which no stars were identified.
    """

    observations: StarObservations
    time_s: float
    rig: Rig
    unsolved: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class _SensorStars:
    """One sensor's stars as offsets from a provisional camera, and its attitude in each frame."""

    camera: Camera
    attitudes: dict[int, Floats]
    stars: Ints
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

    Parameters
    ----------
    source : the frames.
    rig : the sensors as they are believed to be.
    catalog : the stars to match.
    frames : the numbers of the frames to use.
    velocity : the observer's, barycentric, in m/s. It helps to identify, and moves no position.
    only : the sensors to survey; by default all.

    Returns
    -------
    StarSurvey : one position for each star, ready for `calibrate_rig`.
    """
    burst = sorted(set(frames))
    if not 1 <= len(burst) <= MAX_BURST_FRAMES or burst[0] < 0 or burst[-1] >= source.frame_count:
        raise ImagingError(f"frames: needs 1 to {MAX_BURST_FRAMES} of frames 0 to {source.frame_count - 1}")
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
        pixels = _mean_pixels(track, shared, late_s, rig.readout, catalog, velocity)
        parts.append(StarObservations.of_frame(track.stars, pixels, track.sigmas_px, index))
    return StarSurvey(
        StarObservations.join(parts),
        time_s,
        replace(rig, sensors=tuple(sensors)),
        tuple(index for index in found if index not in tracks),
    )


def _frames_of(source: FrameSource, sensor: int, burst: list[int]) -> Iterator[tuple[int, Pixels]]:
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
    frames: Iterator[tuple[int, Pixels]],
    sensor: Sensor,
    readout: Readout,
    catalog: StarCatalog,
    velocity: Floats | None,
) -> _SensorStars | None:
    first = next(frames, None)
    plate = None if first is None else _acquire(first[1], sensor, readout, catalog, velocity)
    if first is None or plate is None:
        return None
    camera, attitude = plate.camera, plate.sensor_from_inertial
    stars, predicted = stars_in_frame(camera, attitude, catalog, velocity, _STARS_PER_SENSOR)
    width = _psf_width(first[1], predicted[:100], sensor.psf_sigma_px, readout)
    stars, pulls = _least_blended(stars, camera, width, catalog)

    rig, attitudes, offsets, variances = single_camera_rig(camera), {}, [], []
    for frame, counts in chain([first], frames):
        predicted = star_pixels(stars, camera, attitude, catalog, velocity)
        fits = _measure(counts, predicted, width, readout)
        good = _usable(fits, predicted, width)
        sigmas = np.sqrt((fits.sigma_x**2 + fits.sigma_y**2) / 2)
        seen = StarObservations.of_frame(stars[good], fits.xy[good], np.hypot(sigmas[good], 0.01))
        solution = fit_attitudes(seen, rig, catalog, velocity)
        if solution.star_counts[0] < max(_MIN_STARS, min(plate.fit.inliers.sum(), len(stars)) // 10):
            continue
        attitude = attitudes[frame] = solution.body_from_inertial[0]
        offset = fits.xy - star_pixels(stars, camera, attitude, catalog, velocity)
        offsets.append(np.where(good[:, None], offset, np.nan))
        variances.append(np.where(good, sigmas**2, np.nan))
    if not attitudes:
        return None
    steady = np.isfinite(variances).mean(axis=0) > 0.5
    means, errors = _robust_means(np.array(offsets)[:, steady], np.array(variances)[:, steady])
    return _SensorStars(camera, attitudes, stars[steady], means, np.hypot(errors, pulls[steady]), width)


def _acquire(
    counts: Pixels, sensor: Sensor, readout: Readout, catalog: StarCatalog, velocity: Floats | None
) -> PlateFit | None:
    # Only the brightest stars are wanted, and fitting the faint ones is most of the cost.
    for threshold in (40.0, 6.0):
        sources = find_sources_fast(
            counts,
            sensor.psf_sigma_px,
            gain=readout.gain_e_per_adu,
            saturation=readout.saturation_adu,
            threshold=threshold,
        )
        points = (sources.flags & (Flag.FAILED | Flag.EXTENDED)) == 0
        if points.sum() >= 100:
            break
    return identify(sources.xy[points], sensor.camera, catalog, velocity)


def _least_blended(stars: Ints, camera: Camera, width: float, catalog: StarCatalog) -> tuple[Ints, Floats]:
    """The isolated stars, made up in a crowded field by slight blends, and the pull on each."""
    pulls = blend_pulls(catalog, stars, camera, weighted_reach(width))
    limit = np.clip(np.sort(pulls)[:_WANTED_STARS].max(initial=0.0), HARMLESS_PULL_PX, _WORST_PULL_PX)
    return stars[pulls <= limit], pulls[pulls <= limit]


def _measure(counts: Pixels, predicted: Floats, width: float, readout: Readout) -> Centroids:
    """Fit a stamp about each prediction. A free width follows a PSF that changes over the field."""
    half = min(max(3, math.ceil(3 * width + 1)), (min(counts.shape) - 1) // 2)
    side = 2 * half + 1
    stamps, corners = stamps_at(counts, np.nan_to_num(predicted), side)
    gain = readout.gain_e_per_adu
    fits = fit_stamps(
        (stamps - float(readout.bias_adu)) * gain,
        width,
        readout.variance_e2,
        start=np.clip(np.nan_to_num(predicted) - corners, 0, side - 1),
        saturation=(readout.saturation_adu - readout.bias_adu) * gain,
        fit_width=True,
    )
    return replace(fits, x=fits.x + corners[:, 0], y=fits.y + corners[:, 1])


def _usable(fits: Centroids, predicted: Floats, width: float) -> np.ndarray:
    near = np.linalg.norm(fits.xy - predicted, axis=1) < 1.5 + width
    return ((fits.flags & _UNUSABLE) == 0) & near & (fits.snr > _MIN_SNR)


def _psf_width(counts: Pixels, predicted: Floats, width: float, readout: Readout) -> float:
    """The median Gaussian sigma of bright stars. A second pass has stamps of the right size."""
    for _ in range(2):
        fits = _measure(counts, predicted, width, readout)
        good = _usable(fits, predicted, width)
        if good.sum() >= _MIN_STARS:
            width = float(np.median(fits.width[good]))
    return width


def _robust_means(offsets: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Each star's mean over the frames (first axis) and its error, without frames far from its median."""
    variance = np.nanmedian(variances, axis=0)
    squares = ((offsets - np.nanmedian(offsets, axis=0)) ** 2).sum(axis=-1)
    kept = squares <= np.maximum(GATE * variance, 10 * np.nanmedian(squares, axis=0))
    counts = kept.sum(axis=0)
    return np.where(kept[..., None], offsets, 0.0).sum(axis=0) / counts[:, None], np.sqrt(variance / counts)


def _mean_pixels(
    track: _SensorStars,
    frames: list[int],
    late_s: float,
    readout: Readout,
    catalog: StarCatalog,
    velocity: Floats | None,
) -> Floats:
    """Where the stars were at one instant for all rows, `late_s` before this sensor's mean time tag."""

    def pixels_at(attitude: Floats) -> Floats:
        return star_pixels(track.stars, track.camera, attitude, catalog, velocity)

    mean = Rotation.from_matrix([track.attitudes[frame] for frame in frames]).mean().as_matrix()
    pixels = pixels_at(mean) + track.offsets
    first, last = min(track.attitudes), max(track.attitudes)
    if last > first:
        # The mean of the jittering rate, which is what sheared the frames, is set by the two ends alone.
        drift = pixels_at(track.attitudes[last]) - pixels_at(track.attitudes[first])
        delays = late_s + (pixels[:, 1:] - (track.camera.height - 1) / 2) * readout.line_time_s
        pixels -= drift * delays / ((last - first) * readout.frame_period_s)
    return pixels
