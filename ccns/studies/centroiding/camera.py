"""The middle of a scenario's first camera, as the bench sees it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ccns.scenario import Scenario
from ccns.world.cameras import noise_floor, nominal_rig, point_spread, true_detector
from ccns_core.arrays import Floats
from ccns_core.errors import InputError
from ccns_imaging.camera import Detector, Gaussian, Psf, Readout, charge_information, psf_stamps, read_stamps

_EMPTY_SHAPE = 1, 512, 512  # enough pixels to know their mean to 0.2% of their noise


@dataclass(frozen=True)
class BenchCamera:
    """A PSF's shape and a detector whose pixels are all alike. `level_e` is the charge of an empty pixel."""

    readout: Readout
    level_e: float = 0.0
    detector: Detector = field(default_factory=Detector)
    psf: Psf = field(default_factory=Gaussian)
    sensitive_side: float = 1.0

    @classmethod
    def of(cls, scenario: Scenario) -> "BenchCamera":
        floor, detector = noise_floor(scenario), true_detector(scenario)
        camera = cls(
            nominal_rig(scenario).readout,
            floor.background_e + floor.dark_e,
            Detector(
                full_well_e=detector.full_well_e, bits=detector.bits, nonlinearity=detector.nonlinearity
            ),
            point_spread(scenario),
            scenario.sensor.fill_factor**0.5 if detector.subpixel_fill else 1.0,
        )
        if not floor.variance > 0:
            raise InputError("scenario: its pixels have no sky, dark or read noise, so no SNR can be set")
        if camera.clipped_e <= 1:
            raise InputError("scenario: the sky and the dark current alone saturate its pixels")
        return camera

    @property
    def variance(self) -> float:
        """Of an empty pixel, quantisation included, in electrons²."""
        return self.level_e + self.readout.variance_e2

    @property
    def clipped_e(self) -> float:
        """What `expose` gives for a saturated pixel, at the least."""
        top_adu = min(self.readout.saturation_adu, 2**self.detector.bits - 1)
        return (top_adu - self._empty_adu) * self.readout.gain_e_per_adu

    @cached_property
    def _empty_adu(self) -> float:
        """Measured, since coarse steps and clipping at zero move it."""
        return float(read_stamps(np.full(_EMPTY_SHAPE, self.level_e), self.readout, self.detector, 0).mean())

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
