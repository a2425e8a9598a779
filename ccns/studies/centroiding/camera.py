"""The middle of a scenario's first camera, as the bench sees it."""

import numpy as np

from ccns.scenario import Scenario
from ccns.world.cameras import noise_floor, nominal_rig, point_spread, true_detector
from ccns_core.arrays import Floats
from ccns_core.errors import InputError
from ccns_imaging.camera import Detector, charge_information, psf_stamps, read_stamps

_EMPTY_SHAPE = 1, 512, 512  # enough pixels to know their mean to 0.2% of their noise


class BenchCamera:
    """A PSF's shape and a detector whose pixels are all alike.

    An empty pixel holds `level_e` electrons, with a `variance` that includes quantisation. `expose` gives at
    least `clipped_e` for a saturated one.
    """

    def __init__(self, scenario: Scenario) -> None:
        floor, true = noise_floor(scenario), true_detector(scenario)
        if not floor.variance > 0:
            raise InputError("scenario: its pixels have no sky, dark or read noise, so no SNR can be set")
        self.readout, self.psf = nominal_rig(scenario).readout, point_spread(scenario)
        self.detector = Detector(full_well_e=true.full_well_e, bits=true.bits, nonlinearity=true.nonlinearity)
        self.sensitive_side = scenario.sensor.fill_factor**0.5 if true.subpixel_fill else 1.0
        self.level_e = floor.background_e + floor.dark_e
        self.variance = self.level_e + self.readout.variance_e2
        empty = read_stamps(np.full(_EMPTY_SHAPE, self.level_e), self.readout, self.detector, 0)
        self._empty_adu = float(empty.mean())  # measured, since coarse steps and clipping at zero move it
        top_adu = min(self.readout.saturation_adu, 2**true.bits - 1)
        self.clipped_e = (top_adu - self._empty_adu) * self.readout.gain_e_per_adu
        if self.clipped_e <= 1:
            raise InputError("scenario: the sky and the dark current alone saturate its pixels")

    def spots(self, width: float, xy: Floats, side: int, smear: float = 0.0) -> Floats:
        """Stamps (n, side, side) of unit sources."""
        return psf_stamps(self.psf, width, xy, side, smear, self.sensitive_side)

    def expose(self, means: Floats, random: np.random.Generator) -> Floats:
        """Stamps (n, h, w) of mean light, read out and turned back into electrons above the background."""
        charge = np.maximum(means + self.level_e, 0)
        counts = read_stamps(charge, self.readout, self.detector, int(random.integers(2**63)))
        return (counts - self._empty_adu) * self.readout.gain_e_per_adu

    def information(self, means: Floats) -> Floats:
        """What each pixel tells about its mean light, in electrons⁻²."""
        return charge_information(means + self.level_e, self.readout, self.detector)
