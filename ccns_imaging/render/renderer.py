"""The renderer: a frame source that follows the signal from a scene to counts."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from ccns_core.arrays import Floats, Ints, Pixels
from ccns_imaging.camera.detector.blooming import bloom
from ccns_imaging.camera.detector.cosmic_rays import CosmicRays, add_hits, hit_points
from ccns_imaging.camera.detector.counters import root_key
from ccns_imaging.camera.detector.information import charge_information
from ccns_imaging.camera.detector.pattern import apply_pattern, crops, fixed_pattern
from ccns_imaging.camera.detector.readout import read_out, signal_chain
from ccns_imaging.errors import ImagingError
from ccns_imaging.io.source import WindowPixels, Windows, even_tags
from ccns_imaging.render.drawing.canvas import hit_spots
from ccns_imaging.render.drawing.diffuse import draw_discs, draw_glow
from ccns_imaging.render.drawing.imager import make_imager
from ccns_imaging.render.drawing.points import draw_points
from ccns_imaging.render.footprints import DrawnFrame
from ccns_imaging.render.instrument import Instrument
from ccns_imaging.render.labels import SourceLabels, describe, identify, is_moving
from ccns_imaging.render.mosaic import split_light
from ccns_imaging.render.poses import Poses, frame_poses, jitter_tones, mean_rates, node_count
from ccns_imaging.render.scene import Scene
from ccns_imaging.render.timeline import DISCS, VELOCITY, Chunk, Schedule, Timeline
from ccns_imaging.sky.catalog import aberrate
from ccns_imaging.sky.index import index_stars
from ccns_imaging.sky.model import Sky
from ccns_imaging.sky.targets import SpaceObjects
from ccns_imaging.vector import LANES, Singles

MAX_READ_PIXELS = 2**30
_FIRST_LOG_ROWS = 2**18
_GRADIENT_STEP = 0.05  # in PSF widths: a smaller one would magnify the rim at which a spot's light is cut off


class Renderer:
    """Frames of a scene. Any window equals the same crop of the full frame, bit for bit, from any thread.

    Parameters
    ----------
    seed : of the noise, the jitter, the cosmic rays and the passing satellites.
    pattern_seed : of the detector's fixed pattern; by default the same.
    clock_offset_s, clock_drift : the rig's clock reads offset + (1 + drift) × true time.
    start_s : its reading when the first frame period begins.
    """

    def __init__(
        self,
        instrument: Instrument,
        scene: Scene,
        sky: Sky,
        frame_count: int = 1,
        seed: int = 0,
        *,
        pattern_seed: int | None = None,
        clock_offset_s: float = 0.0,
        clock_drift: float = 0.0,
        start_s: float = 0.0,
    ) -> None:
        self.instrument, self.rig = instrument, instrument.rig
        readout, detector = self.rig.readout, instrument.detector
        self._tick = tick = 1 / (1 + clock_drift)  # the true length of a second on the rig's clock
        self.first_tag_s = start_s + readout.frame_period_s / 2
        differences = instrument.differences
        self.delays_s = differences.delays_s if differences else np.zeros(len(self.rig.sensors))

        rolling_s = (int(self.rig.sizes[:, 1].max()) - 1) * readout.line_time_s
        self._half_span_s = (readout.exposure_s + rolling_s) * tick / 2
        self._period_s = readout.frame_period_s * tick
        self.reach_s = max(self._half_span_s + np.abs(self.delays_s).max() * tick, self._period_s / 2)
        self._objects = SpaceObjects(sky.space_objects, root_key(seed, "traffic"))
        self._start_s = (start_s - clock_offset_s) * tick
        self.watch(scene, sky, frame_count)
        self._jitter = jitter_tones(instrument.motion, root_key(seed, "jitter"))[None]
        self._tones = self._jitter
        if differences:
            shared = self._jitter.repeat(len(self.rig.sensors), axis=0)
            self._tones = np.concatenate([shared, differences.swings[:, :, None]], axis=2)
        self._gyro_key = root_key(seed, "gyro")
        self._imager, self._stars = make_imager(instrument, sky, tick), index_stars(sky.catalog)
        self._mosaic = None
        if instrument.mosaic:
            self._mosaic = split_light(instrument.mosaic, sky.catalog, self._imager.faintest_flux)
        self._background_e = instrument.background_e(sky).astype(np.float32)[:, None, None, None]

        pattern_seed = seed if pattern_seed is None else pattern_seed
        vignetting = instrument.optics.vignetting
        self._pattern = fixed_pattern(detector, readout.exposure_s, vignetting, pattern_seed)
        mean_hits = float(detector.cosmic_rays_per_s * readout.exposure_s)
        self._rays = CosmicRays(root_key(seed, "hits"), mean_hits, float(detector.cosmic_ray_e))
        columns = len(self.rig.sensors), int(self.rig.sizes[:, 0].max())
        self._chain = signal_chain(readout, detector, columns, seed, pattern_seed)

    def watch(
        self, scene: Scene, sky: Sky, frame_count: int, late_s: float = 0.0, span_s: float = 64.0
    ) -> None:
        """Turn to another scene, with every frame later by `late_s`. Of the sky, only targets may change.

        The scene is sampled for `span_s` at a time.
        """
        schedule = Schedule(frame_count, self._start_s + late_s, self._period_s, self.reach_s, span_s)
        self._timeline = Timeline(scene, self.instrument, sky, self._objects, schedule)
        self.sky, self.frame_count = sky, frame_count

    def read_frame(self, sensor: int, frame: int) -> Pixels:
        """A full frame of counts (height, width)."""
        return self.read_windows(self._whole(sensor, frame)).counts[0, 0]

    def read_windows(self, windows: Windows) -> WindowPixels:
        """Crops of full frames. Raises `ImagingError` for a window off its sensor or a frame off the arc."""
        windows = self._checked(windows)
        charge = self._bloomed(windows) if all(_shape(windows)) else np.empty(_shape(windows), np.float32)
        counts = read_out(charge, windows.sensors, windows.corners, windows.frames, self._chain)
        return WindowPixels(counts, np.ones(counts.shape[:2], bool))

    def time_tags(self, sensors: Ints, frames: Ints) -> Floats:
        """The mid-exposure times (n, k) on the rig's clock."""
        return even_tags(self, self.rig.readout, sensors, frames) + self.delays_s[sensors, None]

    def gyro_rates(self, frames: Ints) -> Floats | None:
        """The gyro's mean rates (k, 3) in rad/s, jitter included; None without a gyro or off the arc."""
        if not self.instrument.gyro or ((frames < 0) | (frames >= self.frame_count)).any():
            return None
        rates = self.instrument.gyro.errors(self._gyro_key, frames, self._period_s)
        times = self._timeline.times(frames)
        for run, chunk in self._timeline.runs(frames):
            rates[run] += mean_rates(chunk.knots, times[run], self._jitter, self._period_s)
        return rates

    def expected_electrons(self, sensor: int, frame: int) -> Singles:
        """The mean charge (height, width) of a frame, before noise, blooming and the full well."""
        return self._charge(self._whole(sensor, frame), self._timeline.chunk(frame))[0, 0]

    def sources(self, sensor: int, frame: int, mask: bool = False) -> SourceLabels:
        """The truth about every source on a frame. A beacon is listed only while it is lit."""
        return self._labelled(sensor, frame, mask)[1]

    def labelled_frame(self, sensor: int, frame: int, mask: bool = False) -> tuple[Pixels, SourceLabels]:
        """`read_frame` and `sources` together, for which the frame is drawn only once."""
        charge, labels = self._labelled(sensor, frame, mask)
        whole = self._whole(sensor, frame)
        return read_out(charge, whole.sensors, whole.corners, whole.frames, self._chain)[0, 0], labels

    def position_information(self, sensor: int, frame: int, labels: SourceLabels) -> Floats:
        """Fisher's matrices (n, 2, 2) in px⁻²: Σ ∇m ∇mᵀ × `charge_information` over each source's footprint.

        m is the mean charge from the frame's points. The labels must have their mask.
        """
        whole, chunk = self._whole(sensor, frame), self._timeline.chunk(frame)
        poses, charge = self._poses(whole, chunk), self._charge(whole, chunk)
        lit, step = np.flatnonzero(labels.mask), _GRADIENT_STEP * self.instrument.widths[sensor]

        def shifted(shift: Floats) -> Singles:
            moved, lenses = copy.copy(self), self._imager.lenses.copy()
            lenses[sensor, 2:4] += shift  # the principal point
            moved._imager = self._imager._replace(lenses=lenses)
            pixels = np.zeros(charge.size + 2 * LANES, np.float32)
            moved._draw_points(pixels, whole, chunk, poses)
            return self._collected(pixels, whole).take(lit)

        owners, mean_e = labels.mask.take(lit) - 1, charge.take(lit)
        weights = charge_information(mean_e, self.rig.readout, self.instrument.detector)
        weights[self._after_blooming(charge, whole, margin=0).take(lit) > mean_e] = 0
        gradients = [(shifted(shift) - shifted(-shift)) / (2 * step) for shift in step * np.eye(2)]
        sums = [[np.bincount(owners, weights * a * b, len(labels)) for a in gradients] for b in gradients]
        return np.transpose(sums)

    def sensor_rate(self, sensor: int, frame: int) -> Floats:
        """The mean rate of turn (3,) about a sensor's axes in an exposure, jitter included, in rad/s."""
        times = self._true_times(np.array([sensor]), np.array([frame]))[0]
        rates = mean_rates(self._timeline.chunk(frame).knots, times, self._jitter, self._imager.exposure_s)
        return self.rig.mountings[sensor] @ rates[0]

    def true_time(self, frame: int, sensor: int = 0) -> float:
        """Seconds after the epoch at the middle of the centre row's exposure."""
        return float(self._true_times(np.array([sensor]), np.array([frame]))[0, 0])

    def frame_at(self, time_s: float, sensor: int = 0) -> int:
        """The frame whose period holds a true time, or begins with it."""
        return math.floor((time_s - self.true_time(0, sensor)) / self._period_s + 0.5 + 1e-6)

    def sensor_from_inertial(self, sensor: int, frame: int) -> Floats:
        """The mean attitude, jitter and the mounting's swing included, while the centre row is exposed."""
        poses = self._poses(self._whole(sensor, frame), self._timeline.chunk(frame))
        left, _, right = np.linalg.svd(poses.means.reshape(3, 3))
        return self.rig.mountings[sensor] @ left @ right

    def body_from_inertial(self, times: Floats) -> Floats:
        """The body's attitudes (n, 3, 3), jitter included, at rising true times between the frames' own."""
        frames = np.rint((times - self._timeline.times(np.array(0))) / self._period_s).astype(np.int64)
        attitudes, instant_s = np.empty((len(times), 3, 3)), 1e-6
        for run, chunk in self._timeline.runs(frames.clip(0, self.frame_count - 1)):
            alike = np.zeros(1, np.int64)
            poses = frame_poses(
                chunk.knots, times[None, run], alike, self._jitter, instant_s, instant_s / 2, 2
            )
            attitudes[run] = poses.means.reshape(-1, 3, 3)
        return attitudes

    def velocity(self, frame: int) -> Floats:
        """The barycentric velocity that aberrates the stars, in m/s."""
        poses = self._poses(self._whole(0, frame), self._timeline.chunk(frame))
        return poses.middles[0, VELOCITY:DISCS]

    def _labelled(self, sensor: int, frame: int, mask: bool) -> tuple[Singles, SourceLabels]:
        """The mean charge of a whole frame as it reaches the readout, and its labels."""
        whole, chunk = self._whole(sensor, frame), self._timeline.chunk(frame)
        poses = self._poses(whole, chunk)
        background = self._diffuse_light(whole, chunk, poses)
        spots, log_rows = None, _FIRST_LOG_ROWS
        while spots is None:
            pixels = background.copy()
            spots = self._draw_points(pixels, whole, chunk, poses, log_rows)
            log_rows *= 4
        charge = self._with_hits(self._collected(pixels, whole), whole)
        bloomed = self._after_blooming(charge, whole, margin=0)

        hits = hit_points(self._rays, int(sensor), int(frame), self.rig.sizes[sensor])
        spots = np.vstack([spots, hit_spots(hits, first_source=len(self._stars.ids))])
        drawn = DrawnFrame(spots, self._collected(background, whole)[0, 0], charge[0, 0], bloomed[0, 0])
        area = 1.0 if self.instrument.pupil_areas is None else self.instrument.pupil_areas[sensor]
        sources = identify(spots, self._stars, chunk, self._mosaic, area)
        labels = describe(drawn, sources, self.instrument, self._imager, sensor, mask)
        if (moving := is_moving(labels.kind)).any():
            seen = self.rig.sensors[sensor].camera.unproject(np.column_stack([labels.x, labels.y])[moving])
            apparent = seen @ self.sensor_from_inertial(sensor, frame)
            labels.direction[moving] = aberrate(apparent, -self.velocity(frame))
        return bloomed, labels

    def _true_times(self, sensors: Ints, frames: Ints) -> Floats:
        return self._timeline.times(frames) + self.delays_s[sensors, None] * self._tick

    def _poses(self, windows: Windows, chunk: Chunk) -> Poses:
        if self.instrument.differences:
            sensors = np.flatnonzero(np.bincount(windows.sensors))
            groups, tones = sensors.searchsorted(windows.sensors), self._tones[sensors]
            times = self._true_times(sensors, windows.frames)
        else:
            groups, tones = np.zeros(len(windows.sensors), np.int64), self._tones
            times = self._timeline.times(windows.frames)[None]
        nodes = node_count(self.instrument.motion, chunk.turn_rate, 2 * self._half_span_s)
        return frame_poses(
            chunk.knots, times, groups, tones, self._imager.exposure_s, self._half_span_s, nodes
        )

    def _charge(self, windows: Windows, chunk: Chunk) -> Singles:
        """The mean charge (windows, frames, height, width) in frames of one chunk."""
        poses = self._poses(windows, chunk)
        pixels = self._diffuse_light(windows, chunk, poses)
        self._draw_points(pixels, windows, chunk, poses)
        return self._with_hits(self._collected(pixels, windows), windows)

    def _diffuse_light(self, windows: Windows, chunk: Chunk, poses: Poses) -> Singles:
        """All light but that of points, laid out as `Canvas.pixels`."""
        sensors, corners = windows.sensors, windows.corners
        pixels = np.empty(math.prod(_shape(windows)) + 2 * LANES, np.float32)
        pixels[:LANES] = pixels[-LANES:] = 0
        light = _images(pixels, windows)

        # Stray light and an even dark current lie in front of the discs; the background lies behind.
        front: Any = np.float32(self.instrument.is_even) * self._pattern.dark_e
        if chunk.stray_light_e.any():
            stray_light_e = chunk.stray_light_at(sensors, self._true_times(sensors, windows.frames))
            front = (stray_light_e + front).astype(np.float32)[..., None, None]
        behind = self._background_e[sensors]
        has_disc = chunk.sees_disc[sensors].any()
        light[...] = behind if has_disc else behind + front
        if self.sky.glow is not None:
            draw_glow(light, sensors, corners, self._imager, poses, self.sky.glow)
        if has_disc:
            draw_discs(light, sensors, corners, self._imager, poses)
            light += front
        if self._mosaic:
            light *= self._mosaic.of_sunlight.astype(np.float32)[self._mosaic.filters_in(windows)]
        return pixels

    def _draw_points(
        self, pixels: Singles, windows: Windows, chunk: Chunk, poses: Poses, log_rows: int = 0
    ) -> Floats | None:
        """`draw_points`, through the colour filters if there are any. The log is of the unfiltered light."""
        if self._mosaic:
            light, filters = _images(pixels, windows), self._mosaic.filters_in(windows)
            pixels = np.zeros_like(pixels)
            unlimited = self._imager._replace(faintest_flux=np.finfo(float).tiny)
            for channel, stars in enumerate(self._mosaic.indexes):
                draw_points(pixels, windows, unlimited, stars, self._mosaic.knots(chunk, channel), poses)
                light += _images(pixels, windows) * (filters == channel)
                pixels[:] = 0
            if not log_rows:
                return None
        return draw_points(pixels, windows, self._imager, self._stars, chunk.knots, poses, log_rows)

    def _collected(self, pixels: Singles, windows: Windows) -> Singles:
        """Turn light into charge in place, by each pixel's response and dark current."""
        instrument, light = self.instrument, _images(pixels, windows)
        if instrument.is_even:
            return light
        maps, place = instrument.maps, (windows.corners, windows.height, windows.width)
        if instrument.pupil_areas is not None:
            light *= instrument.pupil_areas.astype(np.float32)[windows.sensors, None, None, None]
        if maps.flat is not None:
            light *= crops(maps.flat, *place)
        apply_pattern(light, windows.sensors, windows.corners, instrument.fields, self._pattern)
        if maps.dark_e_per_s is not None:
            light += crops(maps.dark_e_per_s, *place) * np.float32(self.rig.readout.exposure_s)
        return light

    def _with_hits(self, charge: Singles, windows: Windows) -> Singles:
        if self.instrument.detector.cosmic_rays_per_s:
            add_hits(charge, windows.sensors, windows.corners, windows.frames, self.rig.sizes, self._rays)
        return charge

    def _bloomed(self, windows: Windows) -> Singles:
        """The mean charge that reaches the readout. Charge can bloom into a window from rows beyond it."""
        detector, margin = self.instrument.detector, 0
        if detector.blooming and self._imager.heights[windows.sensors].max() > windows.height:
            margin = detector.blooming_reach_px
            corners = windows.corners - np.array([0, margin])
            windows = replace(windows, corners=corners, height=windows.height + 2 * margin)
        parts = [
            self._charge(replace(windows, frames=windows.frames[run]), chunk)
            for run, chunk in self._timeline.runs(windows.frames)
        ]
        charge = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        return self._after_blooming(charge, windows, margin)

    def _after_blooming(self, charge: Singles, windows: Windows, margin: int) -> Singles:
        detector = self.instrument.detector
        if not detector.blooming:
            return charge
        tops, heights = windows.corners[:, 1].copy(), self._imager.heights[windows.sensors]
        return bloom(charge, margin, tops, heights, detector)

    def _whole(self, sensor: int, frame: int) -> Windows:
        width, height = self.rig.sizes[sensor] if 0 <= sensor < len(self.rig.sensors) else (1, 1)
        whole = Windows(np.array([sensor]), np.zeros((1, 2), int), width, height, np.array([frame]))
        return self._checked(whole)

    def _checked(self, windows: Windows) -> Windows:
        given = windows.sensors, windows.corners, windows.frames
        sensors, corners, frames = (np.array(values, np.int64, order="C") for values in given)
        width, height, corners = int(windows.width), int(windows.height), corners.reshape(len(sensors), 2)
        limits = ("sensor", sensors, len(self.rig.sensors)), ("frame", frames, self.frame_count)
        for name, values, count in limits:
            if np.count_nonzero(outside := values.view(np.uint64) >= count):
                raise ImagingError(f"{name} {values[outside][0]}: outside 0 to {count - 1}")
        off = (corners < 0) | (corners > self.rig.sizes[sensors] - (width, height))
        if min(width, height) < 1:
            raise ImagingError(f"window: {width}x{height} px holds no pixel")
        if np.count_nonzero(off):
            x, y = corners[off.any(axis=1)][0]
            raise ImagingError(f"window: {width}x{height} px at ({x}, {y}) is not wholly inside its sensor")
        if (pixels := math.prod(_shape(windows))) > MAX_READ_PIXELS:
            raise ImagingError(f"windows: {pixels} pixels in one read; the limit is {MAX_READ_PIXELS}")
        return Windows(sensors, corners, width, height, frames)


def _shape(windows: Windows) -> tuple[int, int, int, int]:
    return len(windows.sensors), len(windows.frames), int(windows.height), int(windows.width)


def _images(pixels: Singles, windows: Windows) -> Singles:
    return pixels[LANES:-LANES].reshape(_shape(windows))
