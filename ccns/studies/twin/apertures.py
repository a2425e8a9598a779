"""Fluxes in apertures. Unlike fitted ones they assume no PSF, so a photo's and its twin's can be compared."""

import math
from dataclasses import replace

import numpy as np

from ccns_core.arrays import Floats
from ccns_imaging.camera import Psf
from ccns_imaging.centroid import PIXEL_VARIANCE, Flag
from ccns_imaging.photos import Sources

_RADIUS_SIGMAS = 3.0
_GRID_POINTS, _INSTANTS = 101, 9


def aperture_radius(sources: Sources) -> float:
    """In pixels. It holds 99% of a Gaussian's light."""
    return _RADIUS_SIGMAS * math.sqrt(sources.model.psf.gaussian_sigma**2 + PIXEL_VARIANCE)


def in_apertures(sources: Sources, counts: Floats, radius: float) -> Sources:
    """The point sources, each with the counts within `radius` of its trail as its flux."""
    points = sources[(sources.flags & (Flag.FAILED | Flag.EXTENDED)) == 0]
    fluxes, areas = np.zeros((2, len(points)))
    for n, (centre, trail) in enumerate(zip(points.xy, points.trail, strict=True)):
        reach = np.abs(trail) / 2 + radius + 1
        left, top = np.maximum(centre - reach, 0).astype(int)
        right, bottom = np.ceil(centre + reach).astype(int)
        light = counts[top:bottom, left:right] - points.background[n]
        offsets = np.indices(light.shape)[::-1].transpose(1, 2, 0) + np.array([left, top]) - centre
        shares = _shares(offsets, trail, radius)
        fluxes[n], areas[n] = np.nansum(shares * light), np.sum(shares**2)
    variances = areas * sources.model.noise**2 + np.maximum(fluxes, 0) / sources.model.gain
    return replace(points, flux=fluxes, sigma_flux=np.sqrt(variances))


def light_in_aperture(shape: Psf, sigma: float, trail: Floats, radius: float) -> float:
    """The part of a star's light that its aperture holds."""
    steps = np.linspace(-2 * radius, 2 * radius, _GRID_POINTS)
    x, y = np.meshgrid(steps, steps)
    light = shape.density(x / sigma, y / sigma) * ((steps[1] - steps[0]) / sigma) ** 2
    offsets = np.dstack([x, y]) + midpoints(_INSTANTS)[:, None, None, None] * trail
    return float(np.sum(light * _shares(offsets, trail, radius).mean(axis=0)))


def distance_from_trail(offsets: Floats, trail: Floats) -> Floats:
    """Of points (..., 2), given as offsets from the middle of a trail."""
    along = np.clip(offsets @ trail / max(float(trail @ trail), 1e-9), -0.5, 0.5)
    return np.linalg.norm(offsets - along[..., None] * trail, axis=-1)


def midpoints(count: int) -> Floats:
    """Of equal parts of -½ to ½."""
    return (np.arange(count) + 0.5) / count - 0.5


def _shares(offsets: Floats, trail: Floats, radius: float) -> Floats:
    """How much of the pixel at each offset is inside."""
    return np.clip(radius + 0.5 - distance_from_trail(offsets, trail), 0, 1)
