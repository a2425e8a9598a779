"""Frames in blocks of about a second, and the windows read in them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ccns_imaging.arrays import Floats, Ints
from ccns_imaging.frames.source import Windows
from ccns_imaging.geometry.rig import Rig

BODY_RATE = 1.2e-3
"""Rad/s: the fastest turn that is expected, that of a zenith-pointing body in the lowest orbit."""

_LEAST_FRAMES = 24


@dataclass(frozen=True)
class Blocks:
    """A block's epoch is the mean of its frames' time tags."""

    first_tag_s: float
    frame_period_s: float

    @cached_property
    def frames_each(self) -> int:
        return max(round(1 / self.frame_period_s), _LEAST_FRAMES)

    @cached_property
    def duration_s(self) -> float:
        return self.frames_each * self.frame_period_s

    @cached_property
    def times(self) -> Floats:
        """Each frame's tag after its block's epoch."""
        return (np.arange(self.frames_each) - (self.frames_each - 1) / 2) * self.frame_period_s

    def frames(self, block: int) -> Ints:
        return np.arange(block * self.frames_each, (block + 1) * self.frames_each)

    def epochs(self, blocks: Ints | int) -> Floats:
        return np.asarray(self.first_tag_s - self.times[0] + blocks * self.duration_s)


def windows_around(rig: Rig, sensors: Ints, centres: Floats, half_side: int, frames: Ints) -> Windows:
    """Square windows about these pixels, moved and if need be shrunk to lie inside their sensors."""
    sizes = rig.sizes[sensors]
    side = np.minimum(2 * half_side + 1, sizes.min(axis=0))
    corners = np.minimum(np.maximum(np.rint(centres).astype(np.int64) - side // 2, 0), sizes - side)
    return Windows(sensors, corners, int(side[0]), int(side[1]), frames)


def row_delays(rig: Rig, sensors: Ints, rows: Floats) -> Floats:
    """How long after its frame's time tag a rolling shutter exposes each row."""
    return (rows - (rig.sizes[sensors, 1] - 1) / 2) * rig.readout.line_time_s
