"""Compiling on a second core.

A first run begins by compiling the renderer. Meanwhile another process runs a receiver on made-up frames,
which need none, and so leaves the finder's and the tracker's kernels in the cache that both use.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from numba.core import event
from scipy.ndimage import gaussian_filter

from ccns.receiver.receiver import Receiver
from ccns.scenario import load_scenario
from ccns.world import World
from ccns_core.arrays import Pixels
from ccns_imaging.io import WindowPixels, Windows

_SIDE_PX = 96
_ONE_CAMERA = {"array.ring_counts": [1], "array.ring_tilts_deg": [0]}


@contextmanager
def rehearsing() -> Iterator[None]:
    """Start that process when a first kernel is missing from the cache, and stop it with the block."""

    class Starter(event.Listener):
        process: Any = None

        def on_start(self, _: Any) -> None:
            if self.process is None:
                self.process = subprocess.Popen([sys.executable, "-Pm", __name__], stderr=subprocess.DEVNULL)
                stack.enter_context(self.process)
                stack.callback(self.process.kill)

        def on_end(self, _: Any) -> None:
            pass

    with ExitStack() as stack, event.install_listener("numba:compile", Starter()):
        yield


class _Frames:
    """A few stars, of which one blinks."""

    frame_count, first_tag_s = 200, 0.0

    def __init__(self) -> None:
        rng, light = np.random.default_rng(0), np.zeros((self.frame_count, _SIDE_PX, _SIDE_PX))
        light[:, 20::25, 20::25] = 2000
        light[:, 45, 45] *= rng.integers(2, size=self.frame_count // 2).repeat(2)
        self._counts = rng.normal(100 + gaussian_filter(light, (0, 0.7, 0.7)), 6).astype(np.uint16)

    def read_frame(self, sensor: int, frame: int) -> Pixels:
        return self._counts[frame]

    def read_windows(self, windows: Windows) -> WindowPixels:
        frames, width, height = self._counts[windows.frames], windows.width, windows.height
        counts = np.array([frames[:, y : y + height, x : x + width] for x, y in windows.corners])
        return WindowPixels(counts, np.ones(counts.shape[:2], bool))


def rehearse() -> None:
    sizes = {"sensor.width_px": _SIDE_PX, "sensor.height_px": _SIDE_PX, "run.duration_s": 4}
    list(Receiver(_Frames(), World(load_scenario("default", _ONE_CAMERA | sizes)).a_priori, workers=1))


if __name__ == "__main__":
    rehearse()
