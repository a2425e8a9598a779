"""The Sun, the Moon and the Earth: their discs, and the stray light that gets past a baffle.

Fluxes are relative to magnitude 0. The Moon and the Earth are matt spheres lit by the Sun.
"""

import math
from dataclasses import dataclass

import numpy as np

from ccns_core.arrays import Floats

SUN_MAG = -26.74  # in V
SUN_RADIUS, MOON_RADIUS = math.radians(0.2666), math.radians(0.2590)
EARTH_ALBEDO = 0.3
MOON_ALBEDO = 0.18  # makes the full Moon magnitude -12.7

_SPOKES = 24
_RINGS, _RING_WEIGHTS = np.polynomial.legendre.leggauss(5)


@dataclass(frozen=True)
class Bodies:
    """Which bodies shine, and the baffle: at each angle from the boresight, in radians, the fraction of
    a body's light that is spread evenly over the detector. It is interpolated in the logarithm, and zero
    beyond the last angle. `sun_mag` is in the cameras' band.
    """

    sun: bool = False
    moon: bool = False
    lit_earth: bool = False
    baffle_angles: tuple[float, ...] = (0.0, math.pi / 2)
    baffle_leaks: tuple[float, ...] = (1e-11, 1e-11)
    sun_mag: float = SUN_MAG

    @property
    def sun_flux(self) -> float:
        return 10 ** (-0.4 * self.sun_mag)

    def leak(self, cosines: Floats) -> Floats:
        """The baffle curve at these cosines of the angle from the boresight."""
        angles = np.arccos(np.clip(cosines, -1, 1))
        return np.exp(np.interp(angles, self.baffle_angles, np.log(self.baffle_leaks), right=-np.inf))

    def discs(self, sun: Floats, moon: Floats, earth: Floats, earth_radius: Floats) -> Floats:
        """(n, 3, 5) direction, angular radius and radiance of the Sun, the Moon and the Earth, far to near.

        The radiance is flux per steradian, where the Sun is overhead. An absent body, whose direction is
        zero, has no radius.
        """
        discs = np.zeros((len(sun), 3, 5))
        discs[:, :, :3] = np.stack([sun, moon, earth], axis=1)
        discs[:, 0, 3:] = self.sun * SUN_RADIUS, self.sun_flux / (math.pi * SUN_RADIUS**2)
        discs[:, 1, 3:] = self.moon * MOON_RADIUS, MOON_ALBEDO * self.sun_flux / math.pi
        discs[:, 2, 3], discs[:, 2, 4] = earth_radius, self.lit_earth * EARTH_ALBEDO * self.sun_flux / math.pi
        discs[..., 3] *= discs[..., :3].any(axis=-1)
        return discs

    def stray_flux(self, discs: Floats, boresights: Floats) -> Floats:
        """The stray flux (n, sensors) on each detector, given `discs` and boresights (n, sensors, 3)."""
        sun, moon, earth = (discs[:, body, :3] for body in range(3))
        sources = []
        if self.sun:
            sources.append((sun[:, None], (self.sun_flux * _risen(discs, 0))[:, None]))
        if self.moon:
            phase = np.arccos(np.clip(-np.sum(sun * moon, axis=1), -1, 1))
            lit = matt_phase(phase) * sun.any(axis=1)
            full = 2 / 3 * MOON_ALBEDO * self.sun_flux * MOON_RADIUS**2
            sources.append((moon[:, None], (full * lit * _risen(discs, 1))[:, None]))
        if self.lit_earth and discs[:, 2, 3].all():
            sources.append(_earthshine(earth, discs[:, 2, 3], sun, self.sun_flux))
        total = np.zeros(boresights.shape[:2])
        for directions, fluxes in sources:
            total += np.sum(self.leak(boresights @ directions.transpose(0, 2, 1)) * fluxes[:, None], axis=2)
        return total


def matt_phase(angles: Floats | float) -> Floats:
    """The light of a matt sphere at these phase angles, in radians, as a fraction of that when it is full."""
    return (np.sin(angles) + (math.pi - angles) * np.cos(angles)) / math.pi


def _risen(discs: Floats, body: int) -> Floats:
    """Roughly how much of a body's disc stands clear of the Earth."""
    radius, earth_radius = discs[:, body, 3], discs[:, 2, 3]
    apart = np.arccos(np.clip(np.sum(discs[:, body, :3] * discs[:, 2, :3], axis=1), -1, 1))
    clear = np.clip(0.5 + (apart - earth_radius) / np.maximum(2 * radius, 1e-9), 0, 1)
    return np.where(earth_radius > 0, clear, 1.0) * (radius > 0)


def _earthshine(earth: Floats, radius: Floats, sun: Floats, sun_flux: float) -> tuple[Floats, Floats]:
    """Directions (n, m, 3) and fluxes (n, m) of points that stand in for the lit Earth."""
    towards_sun = sun - earth * np.sum(sun * earth, axis=1, keepdims=True)
    towards_sun += 1e-9 * np.cross(earth, [0.6, 0.0, 0.8])  # any direction will do under a Sun overhead
    towards_sun /= np.linalg.norm(towards_sun, axis=1, keepdims=True)
    azimuths = (np.arange(_SPOKES)[:, None] + 0.5) * math.tau / _SPOKES
    sideways = np.cross(earth, towards_sun)
    outward = np.cos(azimuths) * towards_sun[:, None] + np.sin(azimuths) * sideways[:, None]
    angles = np.outer(radius, (_RINGS + 1) / 2)[:, :, None]
    solid_angles = np.sin(angles) * np.outer(radius, _RING_WEIGHTS / 2)[:, :, None] * math.tau / _SPOKES
    directions = (
        np.cos(angles)[..., None] * earth[:, None, None] + np.sin(angles)[..., None] * outward[:, None]
    )
    central = np.arcsin(np.sin(angles) / np.sin(radius)[:, None, None]) - angles
    sunlight = np.sin(central) * np.sum(outward * sun[:, None], axis=2)[:, None]
    sunlight -= np.cos(central) * np.sum(earth * sun, axis=1)[:, None, None]
    fluxes = EARTH_ALBEDO * sun_flux / math.pi * np.maximum(sunlight, 0) * solid_angles
    return directions.reshape(len(earth), -1, 3), fluxes.reshape(len(earth), -1)
