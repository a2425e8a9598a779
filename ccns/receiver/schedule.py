"""When full frames are read. They are a thousand times dearer than windows, so they are rationed."""

import math
from collections import deque
from collections.abc import Callable

from ccns_imaging.camera import Rig
from ccns_imaging.stars import Blocks

_BURST_CHIPS = 6
_BURST_FRAMES = 12  # at most; a faster camera has frames skipped
_REST_GROWTH = 3
_FORGOTTEN_BLOCKS = 60  # once a sweep has not been wanted for this long, its rests start short again


class ReadoutBudget:
    """The full-frame pixels that may be read. A read waits until the time that it takes has passed."""

    def __init__(self, pixels_per_block: float) -> None:
        self._income = pixels_per_block or math.inf
        self._credit = 0.0
        self._is_awaited = False

    def next_block(self) -> None:
        """Time in which nothing was waiting to be read is not saved up."""
        self._credit = self._income + (self._credit if self._is_awaited else 0.0)
        self._is_awaited = False

    def spend(self, pixels: float) -> bool:
        """Whether these pixels may be read in this block. Whoever was refused first is served first."""
        self._is_awaited |= pixels > self._credit
        if not self._is_awaited:
            self._credit -= pixels
        return not self._is_awaited


class SensorSweep:
    """Goes through the sensors as fast as the budget allows, and rests longer after each pass."""

    def __init__(self, rig: Rig, budget: ReadoutBudget, first_rest: int, longest_rest: int) -> None:
        self.passes = 0  # begun since the sweep was last not wanted
        self._pixels = rig.sizes.prod(axis=1).tolist()
        self._budget, self._first_rest, self._longest_rest = budget, first_rest, longest_rest
        self._waiting: deque[int] = deque()
        self._next_block = 0

    def is_due(self, block: int, order: Callable[[], list[int]]) -> bool:
        """Whether a pass is under way; one is begun, over the sensors in `order()`, if its time has come."""
        if block > self._next_block + _FORGOTTEN_BLOCKS:
            self.passes = 0
            self._waiting.clear()
        if not self._waiting and block >= self._next_block:
            self._waiting.extend(order())
            self.passes += 1
        return bool(self._waiting)

    def take(self, block: int, frames: int) -> int | None:
        """The next sensor of which this many frames may be read in this block, if there is one."""
        if not self._waiting:
            return None
        growth = _REST_GROWTH ** min(self.passes - 1, self._longest_rest)
        self._next_block = block + min(self._first_rest * growth, self._longest_rest)
        is_granted = self._budget.spend(frames * self._pixels[self._waiting[0]])
        return self._waiting.popleft() if is_granted else None

    def finish(self) -> None:
        """End the pass, since what it sought has been found."""
        self._waiting.clear()


def burst(blocks: Blocks, block: int, chip_s: float, length: int = 1) -> range:
    """A block's last frames, so that a light found in them has moved little by the next block.

    `length` counts usual bursts, each of which spans enough chips for a beacon to be seen blinking.
    """
    count = round(_BURST_CHIPS * chip_s / blocks.frame_period_s)
    frames, step = blocks.frames(block), max(count // _BURST_FRAMES, 1)
    return range(max(frames[-1] - length * count + step, frames[0]), frames[-1] + 1, step)
