"""What a detector is, beyond the data-sheet values in a rig's `Readout`."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ccns_core.arrays import Floats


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
    def is_uniform(self) -> bool:
        """Whether all pixels have the same response and dark current."""
        return not (self.prnu or self.dsnu or self.hot_pixel_fraction or self.dead_pixel_fraction)

    @property
    def flooded_e(self) -> float:
        """A mean charge from which shot noise never brings a pixel below the full well."""
        return self.full_well_e + 10 * math.sqrt(self.full_well_e) + 100

    def signal_e(self, charge_e: ArrayLike) -> Floats:
        """The signal of a charge q, clipped at the full well: q (1 - nonlinearity × q / full well)."""
        held = np.minimum(charge_e, self.full_well_e)
        return held * (1 - self.nonlinearity * held / self.full_well_e)
