"""How well any unbiased centroider could do."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ccns_core.arrays import Floats
from ccns_imaging.centroid.drawing import new_states
from ccns_imaging.centroid.fit import checked_sigma, draw_states
from ccns_imaging.centroid.psf import TERM_COUNT, PsfModel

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
    psf = PsfModel(sigma, trail=np.outer(np.eye(TERM_COUNT)[0], [smear, 0]))
    planes = draw_states(new_states(1, phases, sigma), psf, (2 * half + 1,) * 2, psf.sites(phases), 3)
    terms = planes.reshape(3, len(phases), -1).astype(float)
    shape, products = terms[0], np.einsum("apq,bpq->pqab", terms, terms).reshape(len(phases), -1, 9)
    bound = np.full(fluxes.size, np.inf)
    lit = np.flatnonzero(fluxes > 0)
    for part in np.array_split(lit, len(lit) * shape.size // _CHUNK + 1):
        electrons, noise = fluxes.ravel()[part], np.maximum(variances.ravel()[part], 1e-9)
        weights = 1 / (shape[:, None, :] * electrons[:, None] + noise[:, None])
        covariance = np.linalg.inv((weights @ products).reshape(len(phases), len(part), 3, 3))
        bound[part] = np.sqrt((covariance[..., 1, 1] + covariance[..., 2, 2]).mean(axis=0) / 2) / electrons
    return bound.reshape(fluxes.shape)[()]
