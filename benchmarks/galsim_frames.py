"""Star fields drawn by GalSim, each with the Cramér-Rao bound of its own PSF."""

from dataclasses import dataclass

import galsim
import numpy as np
from scipy.spatial import cKDTree

from ccns_core.arrays import Floats, Pixels
from ccns_imaging.centroid import Centroids

FLUXES = (400.0, 2000.0, 10_000.0, 100_000.0)
SKY_E, READ_NOISE_E = 7.0, 6.0

_STEP, _STAMP = 24, 41


@dataclass(frozen=True, eq=False)
class Field:
    """A frame, and each star's position (n, 2), electrons (n,) and bound (n, 2) in pixels."""

    counts: Pixels
    xy: Floats
    flux: Floats
    bound: Floats
    gain: float


def draw_field(psf: galsim.GSObject, across: int, seed: int = 1, gain: float = 2.0) -> Field:
    """A jittered grid of `across` x `across` stars with each of `FLUXES`, under GalSim's CCD noise."""
    random = np.random.default_rng(seed)
    grid = _STEP * (np.arange(across) + 0.5)
    xy = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2) + random.uniform(-2, 2, (across**2, 2))
    flux = random.choice(FLUXES, len(xy))
    image = galsim.ImageD(across * _STEP, across * _STEP, scale=1, xmin=0, ymin=0)
    for position, electrons in zip(xy, flux, strict=True):
        centre = galsim.PositionD(*position)
        stamp = psf.withFlux(electrons).drawImage(nx=_STAMP, ny=_STAMP, scale=1, center=centre)
        image[stamp.bounds & image.bounds] += stamp[stamp.bounds & image.bounds]
    image = (image + SKY_E) / gain
    image.addNoise(galsim.CCDNoise(galsim.BaseDeviate(seed), gain=gain, read_noise=READ_NOISE_E))
    bounds = _bounds(psf)[np.searchsorted(FLUXES, flux)]
    return Field(np.rint(image.array + 100).astype(np.uint16), xy, flux, bounds, gain)


def excess_over_bound(field: Field, found: Centroids) -> tuple[Floats, Floats]:
    """The errors (n, 2) of the source nearest to each star, over the bound and over their own error bars."""
    matched = found[cKDTree(found.xy).query(field.xy)[1]]
    errors = matched.xy - field.xy
    return errors / field.bound, errors / np.column_stack([matched.sigma_x, matched.sigma_y])


def _bounds(psf: galsim.GSObject) -> Floats:
    """In x and y for each flux, from finite differences of GalSim's own stamps, as the RMS over phase."""

    def draw(offset: Floats) -> Floats:
        return psf.drawImage(nx=_STAMP, ny=_STAMP, scale=1, offset=tuple(offset), dtype=float).array.ravel()

    variances = []
    for phase in np.array([[0.125, 0.125], [0.375, 0.125], [0.125, 0.375], [0.375, 0.375]]):
        shape = draw(phase)
        terms = np.array(
            [*((draw(phase + step) - draw(phase - step)) / 0.04 for step in 0.02 * np.eye(2)), shape]
        )
        informations = [f**2 * terms / (f * shape + SKY_E + READ_NOISE_E**2) @ terms.T for f in FLUXES]
        variances.append([np.diag(np.linalg.inv(each))[:2] for each in informations])
    return np.sqrt(np.mean(variances, axis=0))
