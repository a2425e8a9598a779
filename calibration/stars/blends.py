"""Which catalogue stars can be measured without a neighbour pulling on them."""

import math

import numpy as np

from ccns_imaging.arrays import Bools, Ints
from ccns_imaging.geometry.camera import Camera
from ccns_imaging.sky.catalog import StarCatalog

_NEIGHBOURS = 12


def isolated_stars(
    catalog: StarCatalog, stars: Ints, camera: Camera, psf_sigma_px: float, tolerance_px: float = 0.003
) -> Bools:
    """Whether the catalogue neighbours of each star move its centroid by less than the tolerance.

    A neighbour q times as bright at d pixels pulls by about q d exp(-d² / 4s²). The width s is 1.35 times
    that of the pixel-integrated PSF, since a photon-weighted fit leans on the wings.
    """
    width = 1.35 * math.sqrt(psf_sigma_px**2 + 1 / 12)
    chords, neighbours = catalog.tree.query(
        catalog.directions[stars], _NEIGHBOURS + 1, distance_upper_bound=9 * width / camera.fx
    )
    absent = np.isinf(chords) | (neighbours == np.asarray(stars)[:, None])
    distances = np.where(absent, 0.0, chords) * camera.fx
    excess = catalog.magnitudes[stars, None] - catalog.magnitudes[np.where(absent, 0, neighbours)]
    pulls = 10 ** (0.4 * excess) * distances * np.exp(-(distances**2) / (4 * width**2))
    return np.asarray(pulls.sum(axis=1) < tolerance_px)
