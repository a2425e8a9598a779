"""Measured maps of a detector's pixels, which every sensor of a rig shares."""

from dataclasses import dataclass

import numpy as np

from ccns_core.arrays import Ints
from ccns_imaging.vector import Singles


@dataclass(frozen=True, eq=False)
class PixelMaps:
    """Images (height, width): each pixel's relative response, and its dark current in electrons a second."""

    flat: Singles | None = None
    dark_e_per_s: Singles | None = None


def crops(image: Singles, corners: Ints, height: int, width: int) -> Singles:
    """Windows (n, 1, height, width) of a map. Rows beyond it, as blooming asks for, repeat its edge."""
    rows = np.clip(corners[:, 1, None] + np.arange(height), 0, len(image) - 1)
    windows = np.lib.stride_tricks.sliding_window_view(image, width, axis=1)
    return windows[rows, corners[:, 0, None]][:, None]
