"""A colour filter array: each pixel lies behind a red, a green or a blue filter."""

from dataclasses import dataclass

import numpy as np

from ccns_core.arrays import Ints
from ccns_imaging.sky.photometry import Band

GENERIC_FILTERS = (
    Band((300, 565, 600, 1000, 30_000), (0.04, 0.04, 0.9, 0.9, 0.9)),
    Band((300, 455, 505, 560, 620, 700, 800, 30_000), (0.05, 0.05, 0.85, 0.85, 0.1, 0.2, 0.9, 0.9)),
    Band((300, 380, 420, 475, 535, 740, 810, 30_000), (0.1, 0.5, 0.8, 0.8, 0.05, 0.05, 0.9, 0.9)),
)
"""Red, green and blue dyes, roughly as on a CMOS sensor. All three are clear in the infrared."""


@dataclass(frozen=True)
class ColourMosaic:
    """Three `filters`, red, green and blue, behind the camera's `band`.

    `pattern` names those of the first two pixels of row 0 and then of row 1, such as "rggb".
    """

    pattern: str
    band: Band
    beacon_nm: float
    filters: tuple[Band, ...] = GENERIC_FILTERS

    @property
    def tile(self) -> Ints:
        """(2, 2) each pixel's filter."""
        return np.array(["rgb".index(letter) for letter in self.pattern]).reshape(2, 2)
