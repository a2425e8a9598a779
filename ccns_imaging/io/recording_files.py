"""The files of a recording.

A recording is a folder: `recording.json`, a `frame-SENSOR-FRAME.npz` for each full frame, and a
`windows-FIRST-LAST.npz` for each run of frames, with their windows, time tags and gyro rates.
docs/reference/formats.md gives the arrays.
"""

import zipfile
from pathlib import Path

import numpy as np

from ccns_core.arrays import Bools, Ints, Pixels
from ccns_core.files import atomic
from ccns_core.jit import kernel
from ccns_imaging.io.source import WindowPixels, Windows

FORMAT, VERSION = "ccns-recording", 2
INDEX_NAME = "recording.json"
UNREADABLE = (ValueError, KeyError)

Arrays = dict[str, np.ndarray]

_MOST_FILE_BYTES = 2**32
_MOST_SIDE = 2**20  # pixels or frames of one window, so that their product cannot overflow


def frame_path(folder: Path, sensor: int, frame: int) -> Path:
    return folder / f"frame-{sensor:02d}-{frame:09d}.npz"


def window_arrays(windows: Windows, pixels: WindowPixels, chosen: Bools) -> Arrays:
    """The chosen frames of one read. The arrays of several reads are joined end to end."""
    count, frames = len(windows.sensors), windows.frames[chosen]
    sizes = np.tile([windows.width, windows.height, len(frames)], (count, 1))
    return {
        "windows": np.column_stack([windows.sensors, windows.corners, sizes]).astype(np.int64),
        "frames": np.tile(frames, count).astype(np.int64),
        "present": pixels.present[:, chosen].ravel(),
        "counts": pixels.counts[:, chosen].ravel(),
    }


def no_windows() -> Arrays:
    """`window_arrays` of no read at all."""
    return {
        "windows": np.zeros((0, 6), np.int64),
        "frames": np.zeros(0, np.int64),
        "present": np.zeros(0, bool),
        "counts": np.zeros(0, np.uint16),
    }


class WindowsFile:
    """The content of one `windows-FIRST-LAST.npz`. Raises `ValueError` if its arrays do not fit together.

    Attributes
    ----------
    tags_s : (sensors, frames), or None if they are evenly spaced.
    gyro_rad_s : (frames, 3), or None without a gyro.
    """

    def __init__(self, path: Path, sensor_count: int, frame_count: int) -> None:
        arrays = load_arrays(path)
        self._table = arrays["windows"].astype(np.int64).reshape(-1, 6)
        self._frames = arrays["frames"].astype(np.int64)
        self._present = arrays["present"].astype(bool)
        self._counts = arrays["counts"].astype(np.uint16, copy=False)
        sizes = self._table[:, 3:]
        if (sizes < 1).any() or (np.abs(self._table) > _MOST_SIDE).any():
            raise ValueError("a window has an impossible size")
        lengths = np.column_stack([sizes[:, 2], sizes.prod(axis=1)])
        self._starts = np.cumsum(lengths, axis=0) - lengths
        reads, pixels = lengths.sum(axis=0, dtype=float)
        if (self._frames.shape, self._present.shape, self._counts.shape) != ((reads,), (reads,), (pixels,)):
            raise ValueError("its arrays disagree in length")
        self._firsts = self._frames[self._starts[:, 0]]
        self._lasts = self._frames[self._starts[:, 0] + sizes[:, 2] - 1]

        self.tags_s, self.gyro_rad_s = arrays.get("tags_s"), arrays.get("gyro_rad_s")
        shapes = (sensor_count, frame_count), (frame_count, 3)
        for values, shape in zip((self.tags_s, self.gyro_rad_s), shapes, strict=True):
            if values is not None and (values.shape != shape or not np.isfinite(values.astype(float)).all()):
                raise ValueError("its time tags or gyro rates are not one finite set for each frame")

    def paste_into(self, windows: Windows, pixels: WindowPixels) -> None:
        """Copy whatever the file holds of these windows."""
        rows = np.flatnonzero((self._firsts <= windows.frames[-1]) & (self._lasts >= windows.frames[0]))
        origins = np.column_stack([windows.sensors, windows.corners]).astype(np.int64)
        _paste(
            (self._table[rows], self._starts[rows], self._frames, self._present, self._counts),
            origins,
            windows.frames.astype(np.int64),
            pixels.counts,
            pixels.present,
        )


@kernel
def _paste(
    stored: tuple[Ints, Ints, Ints, Bools, Pixels],
    origins: Ints,
    frames: Ints,
    counts: Pixels,
    present: Bools,
) -> None:
    table, starts, stored_frames, stored_present, stored_counts = stored
    for n in range(len(origins)):
        own_sensor, own_x, own_y = origins[n]
        for row in range(len(table)):
            sensor, x, y, width, height, length = table[row]
            left, right = max(x, own_x), min(x + width, own_x + counts.shape[3])
            top, bottom = max(y, own_y), min(y + height, own_y + counts.shape[2])
            if sensor != own_sensor or left >= right or top >= bottom:
                continue
            for i in range(length):
                frame = stored_frames[starts[row, 0] + i]
                k = np.searchsorted(frames, frame)
                if k == len(frames) or frames[k] != frame or not stored_present[starts[row, 0] + i]:
                    continue
                present[n, k] = True
                for line in range(top, bottom):
                    first = starts[row, 1] + (i * height + line - y) * width - x
                    for column in range(left, right):
                        counts[n, k, line - own_y, column - own_x] = stored_counts[first + column]


def save_arrays(path: Path, arrays: Arrays) -> None:
    """As `numpy.savez_compressed`, at the quickest level: noise compresses no better at the others."""
    with (
        atomic(path) as partial,
        zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def load_arrays(path: Path) -> Arrays:
    """What `save_arrays` wrote. Raises one of `UNREADABLE` for anything else."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_FILE_BYTES:
                raise ValueError(f"it unpacks to more than the limit of {_MOST_FILE_BYTES >> 30} GiB")
        with path.open("rb") as file:
            arrays = {name: np.asarray(array) for name, array in np.load(file).items()}
    except Exception as error:  # The readers of archives and of array headers share no error type.
        raise ValueError(str(error)) from None
    if any(array.dtype.kind not in "biuf" for array in arrays.values()):
        raise ValueError("it holds something other than numbers")
    return arrays
