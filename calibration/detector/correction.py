"""A frame source with one detector's fixed patterns taken out."""

from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from calibration.detector.fit import BadPixel
from ccns_core.arrays import Floats, Ints, Pixels
from ccns_imaging.camera import Readout
from ccns_imaging.io import FrameSource, WindowPixels, Windows, gyro_rates, time_tags


class CorrectedFrames:
    """Counts become (raw - bias map - dark map x exposure) / flat + the readout's bias, in one sensor.

    Each pixel is corrected by itself, so a window is still a crop. Saturated pixels stay saturated, and dead
    ones read as unlit.
    """

    def __init__(
        self, source: FrameSource, sensor: int, maps: Mapping[str, np.ndarray], readout: Readout
    ) -> None:
        self._source, self._sensor, self._readout = source, sensor, readout
        offset = maps["bias"] + maps.get("dark", 0.0) * readout.exposure_s
        flat = maps.get("flat", np.ones_like(offset))
        alive = (maps.get("bad", 0) & int(BadPixel.DEAD) == 0) & (flat > 0) & np.isfinite(offset)
        self._offset = np.where(alive, offset, 0).astype(np.float32)
        self._scale = (alive / np.where(alive, flat, 1)).astype(np.float32)

    @property
    def frame_count(self) -> int:
        return self._source.frame_count

    @property
    def first_tag_s(self) -> float:
        return self._source.first_tag_s

    def read_frame(self, sensor: int, frame: int) -> Pixels:
        counts = self._source.read_frame(sensor, frame)
        return self._correct(counts, self._offset, self._scale) if sensor == self._sensor else counts

    def read_windows(self, windows: Windows) -> WindowPixels:
        read = self._source.read_windows(windows)
        own = windows.sensors == self._sensor
        if not own.any():
            return read
        x, y = windows.corners[own].T
        shape = windows.height, windows.width
        offset, scale = (sliding_window_view(each, shape)[y, x, None] for each in (self._offset, self._scale))
        counts = read.counts.copy()
        counts[own] = self._correct(counts[own], offset, scale) * read.present[own, :, None, None]
        return WindowPixels(counts, read.present)

    def time_tags(self, sensors: Ints, frames: Ints) -> Floats:
        return time_tags(self._source, self._readout, sensors, frames)

    def gyro_rates(self, frames: Ints) -> Floats | None:
        return gyro_rates(self._source, frames)

    def _correct(self, counts: Pixels, offset: np.ndarray, scale: np.ndarray) -> Pixels:
        top = min(self._readout.saturation_adu, 65535)
        corrected = np.clip(np.rint((counts - offset) * scale + self._readout.bias_adu), 0, top)
        return np.where(counts >= top, counts, corrected.astype(np.uint16))
