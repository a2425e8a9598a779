"""A recording as a frame source."""

import re
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import numpy as np

from ccns_core.arrays import Bools, Floats, Ints, Pixels
from ccns_core.files import fields_of, read_document
from ccns_imaging.camera.rig import Rig, read_rig
from ccns_imaging.errors import ImagingError, MissingFrameError
from ccns_imaging.io import recording_files as files
from ccns_imaging.io.folder import crop_frames
from ccns_imaging.io.source import WindowPixels, Windows, even_tags

UNREAD = 65535
"""The count given for a pixel that was never read: full scale, which a receiver leaves out."""

_MOST_FRAMES = 10**9
_FRAMES_CACHED = 32


def is_recording(folder: Path) -> bool:
    return (folder / files.INDEX_NAME).is_file()


class Recording:
    """The frames that ``ccns run --record`` kept, as a `FrameSource`, which describes the members.

    Any window may be asked for: it is pieced together from the windows and full frames that were recorded.
    A pixel that was not recorded reads 65535. If the last windows files are missing, the recording ends
    where they begin.

    Parameters
    ----------
    folder : str or Path
        The folder that holds `recording.json`.
    rig : Rig, optional
        The cameras; by default those in the folder's `rig.json`.

    Attributes
    ----------
    problems : list of str
        A message for each unreadable file and each gap met so far.

    Raises
    ------
    ImagingError
        If `recording.json` is missing, damaged or of a later version.
    """

    def __init__(self, folder: str | Path, rig: Rig | None = None) -> None:
        self._folder = folder = Path(folder)
        with fields_of(folder / files.INDEX_NAME, ImagingError):
            index = read_document(folder / files.INDEX_NAME, files.FORMAT, files.VERSION)
            if not 0 <= index["frame_count"] <= _MOST_FRAMES:
                raise ImagingError(f"frame_count: {index['frame_count']} is outside 0 to {_MOST_FRAMES}")
            self.frame_count, self.first_tag_s = int(index["frame_count"]), float(index["first_tag_s"])
            if not np.isfinite(self.first_tag_s):
                raise ImagingError("first_tag_s: not a finite number")
        self.problems: list[str] = []
        self._rig = rig or read_rig(folder / "rig.json")
        self._has_own_tags = bool(index.get("own_tags"))
        self._names = {path.name for path in folder.iterdir()}
        self._full_frames = {int(found[1]) for found in self._matching(r"frame-\d+-(\d+)\.npz")}
        names = self._matching(r"windows-(\d{1,10})-(\d{1,10})\.npz")
        self._spans = {found[0]: range(int(found[1]), int(found[2]) + 1) for found in names}
        self._windows_file = lru_cache(maxsize=2)(self._open)
        self._cached_frame = lru_cache(_FRAMES_CACHED)(self.read_frame)

        # Version 1 has no file for frames in which no window was read.
        end = max((span.stop for span in self._spans.values()), default=self.frame_count)
        if index["version"] > 1 and end < self.frame_count:
            self._note(f"{folder}: cut short: its files end after {end} of {self.frame_count} frames")
            self.frame_count = end

    def read_frame(self, sensor: int, frame: int) -> Pixels:
        """As `FrameSource.read_frame`. A frame that was not recorded, or is damaged, counts as lost.

        Parameters
        ----------
        sensor, frame : int

        Returns
        -------
        ndarray (height, width) of uint16
        """
        path = files.frame_path(self._folder, sensor, frame)
        if path.name not in self._names or frame >= self.frame_count:
            raise MissingFrameError(f"{path}: this frame was not recorded")
        if self._has_own_tags and not any(self._files_of(np.array([frame]))):
            raise MissingFrameError(f"{path}: its time tag was lost with a windows file")
        try:
            counts = files.load_arrays(path)["counts"]
            if counts.dtype != np.uint16 or counts.shape[::-1] != tuple(self._rig.sizes[sensor]):
                raise ValueError("its size or type is not the sensor's")
        except files.UNREADABLE as error:
            self._note(f"{path}: unreadable, so skipped: {error}")
            raise MissingFrameError(f"{path}: {error}") from None
        return counts

    def read_windows(self, windows: Windows) -> WindowPixels:
        """As `FrameSource.read_windows`. A window is present in a frame if any of its pixels was recorded.

        Parameters
        ----------
        windows : Windows

        Returns
        -------
        WindowPixels
        """
        shape = len(windows.sensors), len(windows.frames)
        counts = np.full((*shape, windows.height, windows.width), UNREAD, np.uint16)
        pixels = WindowPixels(counts, np.zeros(shape, bool))
        if not counts.size:
            return pixels
        for recorded, _, _ in self._files_of(windows.frames):
            recorded.paste_into(windows, pixels)
        if any(is_whole := [frame in self._full_frames for frame in windows.frames.tolist()]):
            crop_frames(self._cached_frame, windows, pixels, (counts == UNREAD).any(axis=(2, 3)) & is_whole)
        pixels.present[:, windows.frames >= self.frame_count] = False
        counts[~pixels.present] = 0
        covered = any(
            s.start <= windows.frames[-1] and s.stop > windows.frames[0] for s in self._spans.values()
        )
        if not (covered or pixels.present.any() or windows.frames[0] >= self.frame_count):
            self._note(f"{self._folder}: no windows file covers part of the arc; those frames were skipped")
        return pixels

    def time_tags(self, sensors: Ints, frames: Ints) -> Floats:
        """The mid-exposure times of frames, as `FrameSource` defines them.

        Parameters
        ----------
        sensors : ndarray (n,) of int
        frames : ndarray (k,) of int

        Returns
        -------
        ndarray (n, k)
        """
        tags = even_tags(self, self._rig.readout, sensors, frames)
        if self._has_own_tags:
            for recorded, held, places in self._files_of(frames):
                if recorded.tags_s is not None:
                    tags[:, held] = recorded.tags_s[np.ix_(sensors, places)]
        return tags

    def gyro_rates(self, frames: Ints) -> Floats | None:
        """The gyro's readings, as `FrameSource` defines them; None unless every frame has one.

        Parameters
        ----------
        frames : ndarray (k,) of int

        Returns
        -------
        ndarray (k, 3) or None
        """
        rates = np.full((len(frames), 3), np.nan)
        for recorded, held, places in self._files_of(frames):
            if recorded.gyro_rad_s is not None:
                rates[held] = recorded.gyro_rad_s[places]
        return None if np.isnan(rates).any() else rates

    def _matching(self, pattern: str) -> list[re.Match[str]]:
        return [found for name in sorted(self._names) if (found := re.fullmatch(pattern, name))]

    def _files_of(self, frames: Ints) -> Iterator[tuple[files.WindowsFile, Bools, Ints]]:
        """Each readable file with any of these frames, which of them it holds, and their places in it."""
        first, last = int(frames.min(initial=_MOST_FRAMES)), int(frames.max(initial=-1))
        for name, span in self._spans.items():
            if span.start <= last and span.stop > first and (recorded := self._windows_file(name)):
                held = (frames >= span.start) & (frames < span.stop)
                yield recorded, held, frames[held] - span.start

    def _open(self, name: str) -> files.WindowsFile | None:
        path = self._folder / name
        try:
            return files.WindowsFile(path, len(self._rig.sensors), len(self._spans[name]))
        except files.UNREADABLE as error:
            self._note(f"{path}: unreadable, so skipped: {error}")
            return None

    def _note(self, problem: str) -> None:
        if problem not in self.problems:
            self.problems.append(problem)
