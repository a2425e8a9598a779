"""What a detector is, beyond the data-sheet values in a rig's `Readout`."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ccns_core.arrays import Floats
from ccns_imaging.sky.photometry import Band

GENERIC_FILTERS = (
    Band((300, 565, 600, 1000, 30_000), (0.04, 0.04, 0.9, 0.9, 0.9)),
    Band((300, 455, 505, 560, 620, 700, 800, 30_000), (0.05, 0.05, 0.85, 0.85, 0.1, 0.2, 0.9, 0.9)),
    Band((300, 380, 420, 475, 535, 740, 810, 30_000), (0.1, 0.5, 0.8, 0.8, 0.05, 0.05, 0.9, 0.9)),
)
"""Red, green and blue dyes, roughly as on a CMOS sensor. All three are clear in the infrared."""


@dataclass(frozen=True)
class Detector:
    """A detector's limits and flaws. The fields are those of a scenario's [detector] section."""

    dark_e_per_s: float = 3.5
    full_well_e: float = 100_000.0
    bits: int = 16
    prnu: float = 0.0
    dsnu: float = 0.0
    hot_pixel_fraction: float = 0.0
    hot_pixel_e_per_s: float = 10_000.0
    dead_pixel_fraction: float = 0.0
    column_pattern_e: float = 0.0
    subpixel_fill: bool = False
    nonlinearity: float = 0.0
    blooming: float = 0.0
    blooming_reach_px: int = 32
    cosmic_rays_per_s: float = 0.0
    cosmic_ray_e: float = 1000.0

    @property
    def flooded_e(self) -> float:
        """A mean charge from which shot noise never brings a pixel below the full well."""
        return self.full_well_e + 10 * math.sqrt(self.full_well_e) + 100

    def signal_e(self, charge_e: ArrayLike) -> Floats:
        """The signal of a charge q, clipped at the full well: q (1 - nonlinearity × q / full well)."""
        held = np.minimum(charge_e, self.full_well_e)
        return held * (1 - self.nonlinearity * held / self.full_well_e)


@dataclass(frozen=True)
class ColourMosaic:
    """A colour filter array: each pixel lies behind the camera's `band` and a red, green or blue filter.

    `pattern` names those of the first two pixels of row 0 and then of row 1, such as "rggb".
    """

    pattern: str
    band: Band
    beacon_nm: float
    filters: tuple[Band, ...]
