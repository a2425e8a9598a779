"""Small squares of pixels that follow moving sources from frame to frame."""

import math

import numpy as np
from numba import uint64

from ccns_core.arrays import Bools, Floats, Ints, Pixels
from ccns_core.jit import kernel
from ccns_imaging.camera.rig import Rig
from ccns_imaging.io.source import FrameSource, Windows, time_tags

_OFF_SENSOR = 65535  # full scale, which every fit leaves out
_TRAVEL_PER_READ_PX = 8  # a window that held a longer path would be mostly wasted pixels


def read_cutouts(
    source: FrameSource, rig: Rig, sensors: Ints, frames: Ints, corners: Ints, side: int
) -> tuple[Pixels, Bools]:
    """Read squares whose first pixels are at `corners` (n, k, 2), through as few fixed windows as will do.

    Gives their counts (n, k, side, side), at full scale beyond the sensor's edge, and which (n, k) were read.
    """
    shape = (len(sensors), len(frames))
    squares, present = np.empty((*shape, side, side), np.uint16), np.empty(shape, bool)
    sizes = rig.sizes[sensors]
    travel = int(np.abs(corners[:, -1] - corners[:, 0]).max())
    frames_per_read = math.ceil(len(frames) / (1 + travel // _TRAVEL_PER_READ_PX))
    for start in range(0, len(frames), frames_per_read):
        run = slice(start, start + frames_per_read)
        # Equal windows, each on its sensor, that hold the squares' paths.
        lowest, highest = corners[:, run].min(axis=1), corners[:, run].max(axis=1)
        size = np.minimum((highest - lowest).max(axis=0) + side, sizes.min(axis=0))
        placed, (width, height) = np.minimum(np.maximum(lowest, 0), sizes - size), size.tolist()
        pixels = source.read_windows(Windows(sensors, placed, width, height, frames[run]))
        counts = np.ascontiguousarray(pixels.counts, np.uint16)
        _cut(counts, corners[:, run] - placed[:, None], squares, start)
        present[:, run] = pixels.present
    return squares, present


def exposure_times(source: FrameSource, rig: Rig, sensors: Ints, frames: Ints, rows: Floats) -> Floats:
    """(n, k) the receiver's time at mid-exposure of pixel rows (n, k) or (n, 1), under a rolling shutter."""
    middle_rows = (rig.sizes[sensors, 1, None] - 1) / 2
    return time_tags(source, rig.readout, sensors, frames) + (rows - middle_rows) * rig.readout.line_time_s


@kernel
def _cut(windows: Pixels, offsets: Ints, squares: Pixels, first_frame: int) -> None:
    count, frames, height, width = windows.shape
    side = squares.shape[2]
    for n in range(count):
        for k in range(frames):
            left, top = offsets[n, k, 0], offsets[n, k, 1]
            square = squares[n, first_frame + k]
            for y in range(side):
                for x in range(side):
                    row, column = uint64(top + y), uint64(left + x)  # A negative one becomes huge.
                    is_inside = row < uint64(height) and column < uint64(width)
                    square[y, x] = windows[n, k, row, column] if is_inside else _OFF_SENSOR
