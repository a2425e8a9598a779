"""The optical link, Eqs. 1-13 of the paper: from a beacon's watts to a sensor's electrons and noise."""

import math
from dataclasses import dataclass

import numpy as np

from ccns_core.arrays import Floats
from ccns_imaging.sky.catalog import SPEED_OF_LIGHT
from ccns_imaging.sky.photometry import PLANCK


@dataclass(frozen=True)
class Telescope:
    """What turns light into electrons (Table 2). `band_response` is that of the `Band` to the beacons."""

    aperture_m: float = 0.2
    transmittance: float = 0.56
    fill_factor: float = 0.44
    quantum_efficiency: float = 0.66
    wavelength_m: float = 550e-9
    band_response: float = 1.0

    @property
    def area_m2(self) -> float:
        return math.pi * self.aperture_m**2 / 4

    @property
    def effective_area_m2(self) -> float:
        """Electrons for one photon per m² that the band lets through."""
        return self.area_m2 * self.transmittance * self.fill_factor * self.quantum_efficiency

    @property
    def responsivity(self) -> float:
        """Electrons per second, over the whole spot, for 1 W/m² on the axis (Eq. 4).

        Off the axis it falls as the cosine of the angle of incidence (Eq. 1).
        """
        photon_j = PLANCK * SPEED_OF_LIGHT / self.wavelength_m
        return self.effective_area_m2 * self.band_response / photon_j


def minimum_beam(orbit_radius_m: float, covered_radius_m: float) -> float:
    """The full width, in radians, of a nadir beam that just covers a sphere about the Earth (Eq. 3)."""
    return 2 * math.asin(min(covered_radius_m / orbit_radius_m, 1.0))


def irradiance(
    power_w: float, beam: Floats | float, off_axis: Floats | float, range_m: Floats | float
) -> Floats:
    """W/m² at a receiver `off_axis` radians from the centre of a beam of full width `beam` (Eq. 1).

    P cos θ / (4π sin²(φ/4) ρ²) inside the beam, and zero outside.
    """
    solid_angle = 4 * math.pi * np.sin(beam / 4) ** 2
    return np.where(off_axis <= beam / 2, power_w * np.cos(off_axis) / (solid_angle * range_m**2), 0.0)


def background_irradiance(magnitude: float) -> float:
    """W/m² from the whole deep-space background, as the paper prints it (Eq. 6): 2.9e-8 × 2.512^-M."""
    return 2.9e-8 * 2.512**-magnitude


@dataclass(frozen=True)
class NoiseFloor:
    """What one pixel holds in one exposure with no beacon on it, in electrons (Eqs. 7-10)."""

    background_e: float
    dark_e: float
    read_noise_e: float

    @property
    def variance(self) -> float:
        return self.background_e + self.dark_e + self.read_noise_e**2

    def noise(self, signal_e: float) -> float:
        """The RMS electrons of a pixel that also holds this signal (Eq. 11)."""
        return math.sqrt(signal_e + self.variance)

    def snr(self, signal_e: float) -> float:
        """Signal over noise (Eq. 12); zero without a signal."""
        return signal_e / self.noise(signal_e) if signal_e > 0 else 0.0

    def signal_for(self, snr: float) -> float:
        """The least signal that reaches an SNR (Eq. 13): the positive root of N² = SNR² (N + variance)."""
        return snr * (snr + math.sqrt(snr**2 + 4 * self.variance)) / 2
