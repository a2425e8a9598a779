"""The only interface through which pixels reach a receiver."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ccns_core.arrays import Bools, Floats, Ints, Pixels
from ccns_imaging.camera.rig import Readout
from ccns_imaging.errors import ImagingError


@dataclass(frozen=True)
class Windows:
    """Equal-sized windows, each wholly inside its sensor, all read in the same frames.

    Attributes
    ----------
    sensors : ndarray (n,) of int
        Each window's sensor.
    corners : ndarray (n, 2) of int
        The (x, y) of each window's first pixel.
    width, height : int
        In pixels.
    frames : ndarray (k,) of int
        Increasing frame numbers.
    """

    sensors: Ints
    corners: Ints
    width: int
    height: int
    frames: Ints


@dataclass(frozen=True)
class WindowPixels:
    """What was read of some `Windows`.

    Attributes
    ----------
    counts : ndarray (n, k, height, width) of uint16
        Zero in a frame that was lost.
    present : ndarray (n, k) of bool
        Whether each window was read in each frame.
    """

    counts: Pixels
    present: Bools


class FrameSource(Protocol):
    """Frames 0 to `frame_count - 1` of every sensor. Reads may come from several threads at once.

    Any object with these four members is a frame source. It may also have two more methods:

    ``time_tags(sensors, frames)``
        The mid-exposure times (n, k) of n sensors in k frames, on the receiver's clock and in seconds after
        the epoch. Without it, frame i of every sensor is tagged ``first_tag_s + i * frame_period_s``.
    ``gyro_rates(frames)``
        A gyro's mean rate (k, 3) about the body's axes, in rad/s, over the frame period that is centred on
        ``first_tag_s + i * frame_period_s``; or None where there is no reading.
    """

    @property
    def frame_count(self) -> int:
        """How many frames each sensor takes."""

    @property
    def first_tag_s(self) -> float:
        """The nominal time tag of frame 0, in seconds after the epoch."""

    def read_frame(self, sensor: int, frame: int) -> Pixels:
        """Read a full frame.

        Parameters
        ----------
        sensor, frame : int
            Both count from 0.

        Returns
        -------
        ndarray (height, width) of uint16
            Counts.

        Raises
        ------
        MissingFrameError
            If the frame was lost.
        """

    def read_windows(self, windows: Windows) -> WindowPixels:
        """Read parts of frames.

        Parameters
        ----------
        windows : Windows
            Which pixels, in which frames.

        Returns
        -------
        WindowPixels
            Crops of the full frames, bit for bit.
        """


def time_tags(source: FrameSource, readout: Readout, sensors: Ints, frames: Ints) -> Floats:
    """The time tags (n, k) of n sensors in k frames: the source's own, or else evenly spaced ones."""
    sensors, frames = np.asarray(sensors, np.int64), np.asarray(frames, np.int64)
    if not hasattr(source, "time_tags"):
        return even_tags(source, readout, sensors, frames)
    return _checked("time_tags", source.time_tags(sensors, frames), (len(sensors), len(frames)))


def even_tags(source: FrameSource, readout: Readout, sensors: Ints, frames: Ints) -> Floats:
    """The time tags (n, k) of sensors that are triggered together, once each frame period."""
    return (source.first_tag_s + frames * readout.frame_period_s)[None].repeat(len(sensors), axis=0)


def gyro_rates(source: FrameSource, frames: Ints) -> Floats | None:
    """The gyro's mean body rate (k, 3) over each frame period, in rad/s; None if the source has none."""
    rates = source.gyro_rates(np.asarray(frames, np.int64)) if hasattr(source, "gyro_rates") else None
    return None if rates is None else _checked("gyro_rates", rates, (len(frames), 3))


def _checked(method: str, result: Floats, shape: tuple[int, int]) -> Floats:
    values = np.asarray(result, float)
    if values.shape != shape or not np.isfinite(values).all():
        raise ImagingError(
            f"{method}: expected finite numbers of shape {shape}, and got shape {values.shape}"
        )
    return values
