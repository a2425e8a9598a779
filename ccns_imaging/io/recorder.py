"""Keeps every pixel that a receiver reads, so that it can be read again."""

import threading
from collections import defaultdict
from pathlib import Path

import numpy as np

from ccns_core.arrays import Floats, Ints, Pixels
from ccns_core.files import write_document
from ccns_imaging.camera.rig import Rig
from ccns_imaging.io import recording_files as files
from ccns_imaging.io.source import FrameSource, WindowPixels, Windows, even_tags, gyro_rates, time_tags

_FRAMES_PER_FILE = 1500
_LOOK_BACK_FRAMES = 500  # a file waits this long for reads of its frames; a later one has it rewritten


class Recorder:
    """A frame source that writes down what passes through it.

    Windows are filed by frame number, whatever the order of the reads. If the recorder is never closed,
    the folder is a valid recording of a shorter arc.
    """

    def __init__(self, source: FrameSource, folder: Path, rig: Rig) -> None:
        self.frame_count, self.first_tag_s = source.frame_count, source.first_tag_s
        self._source, self._folder, self._rig = source, folder, rig
        self._waiting: dict[int, list[files.Arrays]] = defaultdict(list)  # by file number
        self._files_written = 0
        self._has_own_tags = False
        self._lock = threading.Lock()

    def read_frame(self, sensor: int, frame: int) -> Pixels:
        counts = self._source.read_frame(sensor, frame)
        path = files.frame_path(self._folder, sensor, frame)
        if not path.exists():
            files.save_arrays(path, {"counts": counts})
        return counts

    def read_windows(self, windows: Windows) -> WindowPixels:
        pixels = self._source.read_windows(windows)
        numbers = windows.frames // _FRAMES_PER_FILE
        with self._lock:
            for number in set(numbers.tolist()):
                self._waiting[number].append(files.window_arrays(windows, pixels, numbers == number))
            due = int(windows.frames[0] - _LOOK_BACK_FRAMES) // _FRAMES_PER_FILE if len(numbers) else 0
            if due > self._files_written:
                self._write_until(due)
        return pixels

    def time_tags(self, sensors: Ints, frames: Ints) -> Floats:
        return time_tags(self._source, self._rig.readout, sensors, frames)

    def gyro_rates(self, frames: Ints) -> Floats | None:
        return gyro_rates(self._source, frames)

    def close(self) -> None:
        """Write all that is left."""
        self._write_until(-(-self.frame_count // _FRAMES_PER_FILE))

    def _write_until(self, file_count: int) -> None:
        for number in sorted({*range(self._files_written, file_count), *self._waiting}):
            if number < file_count:
                self._write_file(number)
        self._files_written = file_count
        content = {
            "frame_count": min(file_count * _FRAMES_PER_FILE, self.frame_count),
            "first_tag_s": self.first_tag_s,
            "own_tags": self._has_own_tags,
        }
        write_document(self._folder / files.INDEX_NAME, files.FORMAT, files.VERSION, content)

    def _write_file(self, number: int) -> None:
        frames = np.arange(number * _FRAMES_PER_FILE, min((number + 1) * _FRAMES_PER_FILE, self.frame_count))
        path = self._folder / f"windows-{frames[0]:09d}-{frames[-1]:09d}.npz"
        earlier = files.load_arrays(path) if number < self._files_written else files.no_windows()
        reads = [earlier, *self._waiting.pop(number, [])]
        arrays = {name: np.concatenate([read[name] for read in reads]) for name in files.no_windows()}

        sensors = np.arange(len(self._rig.sensors))
        tags = self.time_tags(sensors, frames)
        if not np.array_equal(tags, even_tags(self, self._rig.readout, sensors, frames)):
            arrays["tags_s"] = tags
            self._has_own_tags = True
        if (rates := self.gyro_rates(frames)) is not None:
            arrays["gyro_rad_s"] = rates
        files.save_arrays(path, arrays)
