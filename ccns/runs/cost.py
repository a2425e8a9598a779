"""What a simulated run will cost, told before it begins."""

import logging
import time

from ccns.receiver.cold_start import require_search_memory
from ccns_imaging.camera import Rig
from ccns_imaging.io import FrameSource

_FRAMES_IN_TWO_SEARCHES = 36  # of each sensor
_LONG_WAIT_S = 15.0


def check_cost(source: FrameSource, rig: Rig) -> None:
    """Refuse frames that will not fit in memory, and say so if they are slow to draw.

    Many settings multiply a frame's cost, so it is timed. The time changes no result.
    """
    require_search_memory(rig)
    for _ in range(2):  # The first call loads the compiled code.
        began = time.thread_time()
        source.read_frame(0, 0)
        frame_s = time.thread_time() - began
    if (wait_s := frame_s * _FRAMES_IN_TWO_SEARCHES * len(rig.sensors)) > _LONG_WAIT_S:
        logging.getLogger("ccns").warning(
            "This run will be slow: a full frame takes %.2g s to draw, and the frames of two searches for "
            "beacons roughly %.0f CPU seconds. A narrower PSF, less smear, a brighter sky.limiting_mag, or "
            "fewer or smaller sensors would be quicker.",
            frame_s,
            wait_s,
        )
