"""A time sequence of image files as a frame source. Only pixels leave it: no header, so no pointing."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path
from typing import Annotated

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import ConfigDict, Field, ValidationError
from pydantic.dataclasses import dataclass

from ccns_core.arrays import Bools, Floats, Ints, Pixels
from ccns_core.files import fields_of, read_document, write_document
from ccns_imaging.camera.rig import Rig
from ccns_imaging.errors import ImagingError, MissingFrameError
from ccns_imaging.io.reading import read_image
from ccns_imaging.io.source import WindowPixels, Windows, even_tags

INDEX_NAME, INDEX_FORMAT, INDEX_VERSION = "sequence.json", "ccns-sequence", 2
SUFFIXES = ("fits", "png", "tiff")
MAX_FRAMES = 10**8
_CACHE_BYTES = 128 * 2**20

_Number = Annotated[float, Field(gt=-1e9, lt=1e9)]


@dataclass(frozen=True, config=ConfigDict(strict=True))
class SequenceIndex:
    """Which frames a folder should hold, and their time tags on the receiver's clock.

    Attributes
    ----------
    tag_offsets_s : for each of `sensors`, how much later than `first_tag_s + i * frame_period_s` its frame i
        is tagged: one number, or one for each frame. None if the sensors are triggered together.
    gyro_rad_s : the gyro's three mean rates over each frame period; None without a gyro.
    """

    sensors: Annotated[list[int], Field(min_length=1)]
    frame_count: Annotated[int, Field(ge=1, le=MAX_FRAMES)]
    first_tag_s: _Number
    frame_period_s: _Number
    suffix: Annotated[str, Field(pattern=f"^({'|'.join(SUFFIXES)})$")]
    tag_offsets_s: list[_Number | list[_Number]] | None = None
    gyro_rad_s: list[Annotated[list[_Number], Field(min_length=3, max_length=3)]] | None = None

    def write(self, folder: Path) -> None:
        write_document(folder / INDEX_NAME, INDEX_FORMAT, INDEX_VERSION, asdict(self))

    @classmethod
    def read(cls, folder: Path) -> "SequenceIndex":
        path = folder / INDEX_NAME
        if not path.exists():
            raise ImagingError(f"{path}: missing, so this set is unfinished or is not a time sequence")
        with fields_of(path, ImagingError):
            content = read_document(path, INDEX_FORMAT, INDEX_VERSION)
        try:
            index = cls(**content)
        except ValidationError as error:
            raise ImagingError("{}: {loc[0]}: {msg}".format(path, **error.errors()[0])) from None
        offsets = [np.shape(own) in ((), (index.frame_count,)) for own in index.tag_offsets_s or []]
        if index.tag_offsets_s is not None and offsets != [True] * len(index.sensors):
            raise ImagingError(f"{path}: tag_offsets_s: each sensor needs a number, or one for each frame")
        if index.gyro_rad_s is not None and len(index.gyro_rad_s) != index.frame_count:
            raise ImagingError(f"{path}: gyro_rad_s: needs three numbers for each frame")
        return index


def frame_stem(sensor: int, frame: int) -> str:
    """A frame's file name without its suffix."""
    return f"s{sensor:02d}_f{frame:06d}"


def is_frame_folder(folder: Path) -> bool:
    """Whether this looks like an image set, finished or not."""
    return (folder / INDEX_NAME).is_file() or (folder / "frames").is_dir()


def read_counts(path: Path, shape: tuple[int, int] | None = None) -> Pixels:
    """The counts of one frame. Raises `MissingFrameError` if it is missing, damaged or of another shape."""
    try:
        pixels = read_image(path).pixels
    except ImagingError as error:
        raise MissingFrameError(str(error)) from None
    if shape not in (None, pixels.shape):
        raise MissingFrameError(f"{path}: has {pixels.shape} rows and columns, where the sensor has {shape}")
    if pixels.dtype == np.uint16:
        return pixels
    if not (pixels.min() >= 0 and pixels.max() <= np.iinfo(np.uint16).max):
        raise MissingFrameError(f"{path}: holds NaN, or values outside the counts 0 to 65535")
    return np.rint(pixels.astype(np.float32)).astype(np.uint16)


def crop_frames(
    read_frame: Callable[[int, int], Pixels], windows: Windows, pixels: WindowPixels, wanted: Bools
) -> None:
    """Fill the wanted windows (n, k) from full frames. Those in a frame that is lost stay as they are."""
    shape = windows.height, windows.width
    for sensor in np.unique(windows.sensors).tolist():
        own = wanted & (windows.sensors == sensor)[:, None]
        for k in np.flatnonzero(own.any(axis=0)):
            with suppress(MissingFrameError):
                whole, corners = read_frame(sensor, int(windows.frames[k])), windows.corners[own[:, k]]
                if (corners < 0).any() or (corners[:, ::-1] + shape > whole.shape).any():
                    raise ImagingError(f"windows: one lies partly outside sensor {sensor}")
                pixels.counts[own[:, k], k] = sliding_window_view(whole, shape)[corners[:, 1], corners[:, 0]]
                pixels.present[own[:, k], k] = True


class FrameFolder:
    """`frames/` and `sequence.json` of an image set, as a `FrameSource`.

    A frame that is missing or damaged counts as lost, and is listed in `problems`. The frames of a
    sensor that is not among its `sensors` are lost too, but are no problem.
    """

    def __init__(self, folder: Path, rig: Rig) -> None:
        self._folder, self._rig = Path(folder), rig
        index = SequenceIndex.read(self._folder)
        self.frame_count, self.first_tag_s = index.frame_count, index.first_tag_s
        self.sensors, self._suffix = index.sensors, index.suffix
        path = self._folder / INDEX_NAME
        if not set(index.sensors) <= set(range(len(rig.sensors))):
            raise ImagingError(f"{path}: sensors: the rig has sensors 0 to {len(rig.sensors) - 1} only")
        if not math.isclose(index.frame_period_s, rig.readout.frame_period_s, rel_tol=1e-9):
            raise ImagingError(
                f"{path}: frame_period_s: {index.frame_period_s}; the rig has {rig.readout.frame_period_s}"
            )
        if not (self._folder / "frames").is_dir():
            raise ImagingError(f"{self._folder / 'frames'}: missing")
        offsets = zip(index.sensors, index.tag_offsets_s or [], strict=False)
        self._tag_offsets = {sensor: np.broadcast_to(own, index.frame_count) for sensor, own in offsets}
        self._gyro_rates = None if index.gyro_rad_s is None else np.array(index.gyro_rad_s, float)
        self._problems: dict[tuple[int, int], str] = {}
        self._cached = lru_cache(max(_CACHE_BYTES // (2 * int(rig.sizes.prod(axis=1).max())), 1))(self._load)

    @property
    def problems(self) -> list[str]:
        """Why each frame that was asked for and could not be read was skipped."""
        return [message for _, message in sorted(self._problems.copy().items())]

    def read_frame(self, sensor: int, frame: int) -> Pixels:
        return self._cached(int(sensor), int(frame)).copy()

    def read_windows(self, windows: Windows) -> WindowPixels:
        shape = (len(windows.sensors), len(windows.frames))
        counts = np.zeros((*shape, windows.height, windows.width), np.uint16)
        pixels = WindowPixels(counts, np.zeros(shape, bool))
        crop_frames(self._cached, windows, pixels, wanted=np.ones(shape, bool))
        return pixels

    def time_tags(self, sensors: Ints, frames: Ints) -> Floats:
        tags = even_tags(self, self._rig.readout, sensors, frames)
        for row, sensor in enumerate(sensors.tolist()):
            if sensor in self._tag_offsets:
                tags[row] += self._tag_offsets[sensor][frames.clip(0, self.frame_count - 1)]
        return tags

    def gyro_rates(self, frames: Ints) -> Floats | None:
        if self._gyro_rates is None or ((frames < 0) | (frames >= self.frame_count)).any():
            return None
        return self._gyro_rates[frames]

    def _load(self, sensor: int, frame: int) -> Pixels:
        path = self._folder / "frames" / f"{frame_stem(sensor, frame)}.{self._suffix}"
        if sensor not in self.sensors or not 0 <= frame < self.frame_count:
            raise MissingFrameError(f"{path}: not part of the set")
        camera = self._rig.sensors[sensor].camera
        try:
            return read_counts(path, (camera.height, camera.width))
        except MissingFrameError as error:
            self._problems[frame, sensor] = str(error)
            raise
