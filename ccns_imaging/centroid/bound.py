"""How well any unbiased centroider could do."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ccns_core.arrays import Floats
from ccns_imaging.centroid.fit import checked_sigma, draw_stamps
from ccns_imaging.centroid.psf import PsfModel

_DIFFERENCE_STEP = 0.01  # Of the PSF's sigma.
_CHUNK = 2**20  # Pixels worked on at once.


def centroid_bound(
    flux: ArrayLike, psf_sigma: float, pixel_variance: ArrayLike, smear: float = 0.0
) -> Floats:
    """The Cramér-Rao bound on one coordinate, in pixels, as the RMS over pixel phase and both axes.

    The information is Σ (∂m/∂a)(∂m/∂b) / (m + `pixel_variance`) over pixels, where m is the mean of a
    Gaussian source whose flux and position are unknown, on a known background.

    Parameters
    ----------
    flux : electrons. Where there are none the bound is infinite.
    psf_sigma : pixels.
    pixel_variance : of an empty pixel, in electrons²; broadcasts against `flux`.
    smear : pixels that the source moves along x during the exposure.

    Returns
    -------
    ndarray
        The least standard error in pixels, in the broadcast shape of `flux` and `pixel_variance`.

    Examples
    --------
    >>> centroid_bound([400, 10_000], psf_sigma=0.6, pixel_variance=43).round(4).tolist()
    [0.0547, 0.0072]
    """
    fluxes, variances = np.broadcast_arrays(np.asarray(flux, float), np.asarray(pixel_variance, float))
    sigma = float(checked_sigma(psf_sigma))
    half = math.ceil(4.5 * sigma + smear / 2) + 1
    steps = 6 if sigma < 0.5 else 2
    quadrant = half + (np.arange(steps) + 0.5) / (2 * steps)  # The other three mirror it.
    phases = np.stack(np.meshgrid(quadrant, quadrant), axis=-1).reshape(-1, 2)

    def spots(shift: Floats) -> Floats:
        return smeared_stamps(sigma, phases + shift, smear, 2 * half + 1).reshape(len(phases), -1)

    shape = spots(np.zeros(2))
    step = _DIFFERENCE_STEP * sigma
    jacobian = [(spots(shift) - spots(-shift)) / (2 * step) for shift in step * np.eye(2)]
    terms = np.stack([shape, *jacobian], axis=-1)
    products = (terms[..., :, None] * terms[..., None, :]).reshape(*shape.shape, 9)
    bound = np.full(fluxes.size, np.inf)
    lit = np.flatnonzero(fluxes > 0)
    for part in np.array_split(lit, len(lit) * shape.size // _CHUNK + 1):
        electrons, noise = fluxes.ravel()[part], np.maximum(variances.ravel()[part], 1e-9)
        weights = 1 / (shape[:, None, :] * electrons[:, None] + noise[:, None])
        covariance = np.linalg.inv((weights @ products).reshape(len(phases), len(part), 3, 3))
        bound[part] = np.sqrt((covariance[..., 1, 1] + covariance[..., 2, 2]).mean(axis=0) / 2) / electrons
    return bound.reshape(fluxes.shape)[()]


def smeared_stamps(psf_sigma: float, xy: Floats, smear: float, side: int) -> Floats:
    """Stamps (n, side, side) of unit sources that move `smear` pixels along x, passing `xy` halfway."""
    count = math.ceil(6 * smear / psf_sigma) + 1
    stamps = np.zeros((len(xy), side, side))
    for along in smear * ((np.arange(count) + 0.5) / count - 0.5):
        stamps += draw_stamps(PsfModel(psf_sigma), xy + np.array([along, 0]), 1 / count, (side, side))
    return stamps
