"""What makes a pixel hot."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ccns_core.arrays import Bools

HOT_SIGMAS = 6.0
"""Noise passes this in one pixel of 10⁹."""

_CONTRAST = 10.0  # over the mean of its four neighbours; a star of sigma 0.4 px has 7
_NEIGHBOURS = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 4


def hot_pixels(excess: NDArray[np.floating], noise: float, *, among_stars: bool) -> Bools:
    """Which pixels stand `HOT_SIGMAS` times the noise above the background, of which `excess` is free.

    Among stars a pixel must also stand alone, since a lens would have lit its neighbours.
    """
    is_high = excess > HOT_SIGMAS * noise
    if not among_stars:
        return is_high
    return is_high & (np.abs(ndimage.correlate(excess, _NEIGHBOURS)) < excess / _CONTRAST + noise / 2)
