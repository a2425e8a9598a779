"""Which catalogue stars can be measured without a neighbour shifting their centroids."""

import math

import numpy as np

from ccns_core.arrays import Bools, Floats, Ints
from ccns_imaging.camera import Camera
from ccns_imaging.sky import StarCatalog

_NEIGHBOURS = 12  # the nearest ones; any others shift a centroid by next to nothing
HARMLESS_PULL_PX = 0.003


def isolated_stars(catalog: StarCatalog, stars: Ints, camera: Camera, psf_sigma_px: float) -> Bools:
    """Whether the catalogue neighbours of each star move its centroid by less than 0.003 px."""
    return blend_pulls(catalog, stars, camera, psf_sigma_px) < HARMLESS_PULL_PX


def blend_pulls(catalog: StarCatalog, stars: Ints, camera: Camera, psf_sigma_px: float) -> Floats:
    """How many pixels its neighbours move each star in a least-squares fit of a Gaussian.

    One that is q times as bright, at an offset d, pulls by q d exp(-d² / 4σ²). A photon-weighted fit leans on
    a bright star's wings, and so has a larger σ than the PSF.
    """
    sigma_px = 1.35 * math.sqrt(psf_sigma_px**2 + 1 / 12)
    own = catalog.directions[stars]
    chords, neighbours = catalog.tree.query(
        own, _NEIGHBOURS + 1, distance_upper_bound=9 * sigma_px / camera.fx
    )
    neighbours = np.where(np.isinf(chords), np.asarray(stars)[:, None], neighbours)
    offsets = (catalog.directions[neighbours] - own[:, None]) * camera.fx
    ratios = 10 ** (0.4 * (catalog.magnitudes[stars, None] - catalog.magnitudes[neighbours]))
    weights = ratios * np.exp(-(offsets**2).sum(axis=2) / (4 * sigma_px**2))
    return np.linalg.norm((weights[..., None] * offsets).sum(axis=1), axis=1)
