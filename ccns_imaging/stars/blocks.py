"""Frames in blocks of about a second: a receiver makes one measurement of each beacon in each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ccns_core.arrays import Floats, Ints

_LEAST_FRAMES = 24  # a dozen chips, from which blinking can be told from noise


@dataclass(frozen=True)
class Blocks:
    """A block's epoch is the mean of its frames' nominal time tags."""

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
        """Each frame's nominal tag after its block's epoch."""
        return (np.arange(self.frames_each) - (self.frames_each - 1) / 2) * self.frame_period_s

    def frames(self, block: int) -> Ints:
        return np.arange(block * self.frames_each, (block + 1) * self.frames_each)

    def epochs(self, blocks: Ints | int) -> Floats:
        return np.asarray(self.first_tag_s - self.times[0] + blocks * self.duration_s)

    def tags(self, frames: Ints) -> Floats:
        """The nominal time tags of frames."""
        return self.first_tag_s + frames * self.frame_period_s
