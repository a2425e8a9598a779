"""A quick test of whether a PSF is worth refining, which spares most images the fit of wings and tables."""

import math

import numpy as np

from ccns_imaging.centroid.drawing import BACKGROUND, FLUX, X, Y
from ccns_imaging.centroid.psf import PIXEL_VARIANCE, PsfModel
from ccns_imaging.photos.learning.sample import OUTLIER_SIGMAS, Sample

_POWERS = [(a, order - a) for order in (2, 3, 4) for a in range(order + 1)]
_WING_WIDTHS = (1.7, 3.0)  # In the spot's sigmas.
_OWN = 4  # A star's own unknowns: flux, x, y and background.
_LEAST_GAIN = 0.007  # Of chi-square. A more complex PSF is kept only if it gains three times as much.
_CHANCE_SIGMAS = 2.5


def leaves_a_pattern(sample: Sample, psf: PsfModel) -> bool:
    """Whether the stars' residuals have a shape in common, be it the same everywhere or varying smoothly.

    This is a score test: the residuals are regressed on the star's image times powers of x and y, and on
    wings, once each star's own unknowns are eliminated.
    """
    state = sample.fit(psf)[0]
    planes = sample.planes(state, psf)
    light = planes[:, 0]
    residuals = sample.values - light - state[:, BACKGROUND, None]
    weights = sample.weights / np.sqrt(1 + (residuals * sample.weights / OUTLIER_SIGMAS) ** 2)
    spot = math.sqrt(psf.gaussian_sigma**2 + PIXEL_VARIANCE)
    rows, columns = np.divmod(sample.pixels, sample.data.shape[2])
    u, v = (columns - state[:, X, None]) / spot, (rows - state[:, Y, None]) / spot
    across, down = [light * weights], [np.ones_like(v)]
    for _ in range(4):
        across, down = [*across, across[-1] * u], [*down, down[-1] * v]
    squares, scale = u * u + v * v, state[:, FLUX, None] * weights
    factors = [(plane, weights) for plane in (*planes.swapaxes(0, 1), down[0])]
    factors += [(across[a], down[b]) for a, b in _POWERS]
    factors += [(scale, np.exp(squares * (-0.5 / width**2))) for width in _WING_WIDTHS]
    design = np.empty((len(light), len(factors) + 1, light.shape[1]))
    for row, pair in enumerate([*factors, (residuals, weights)]):
        np.multiply(*pair, out=design[:, row])
    gram = design @ design.swapaxes(1, 2)
    own = gram[:, :_OWN, :_OWN] * (1 + 1e-9 * np.eye(_OWN)) + 1e-30 * np.eye(_OWN)
    gram = gram[:, _OWN:, _OWN:] - gram[:, _OWN:, :_OWN] @ np.linalg.solve(own, gram[:, :_OWN, _OWN:])
    chi2, pixels = gram[:, -1, -1].sum(), int(np.count_nonzero(weights))

    for count in (1, 3, 6):
        terms = psf.field_terms(sample.places)[:, :count]
        unknowns = count * (len(factors) - _OWN)
        normal = np.tensordot(terms[:, :, None] * terms[:, None], gram[:, :-1, :-1], (0, 0))
        normal = normal.swapaxes(1, 2).reshape(unknowns, unknowns)
        right = (terms.T @ gram[:, :-1, -1]).ravel()
        gain = right @ np.linalg.solve(normal + np.diag(1e-6 * normal.diagonal() + 1e-30), right)
        by_chance = (unknowns + _CHANCE_SIGMAS * math.sqrt(2 * unknowns)) / max(pixels, 1)
        if gain > (by_chance + _LEAST_GAIN) * chi2:
            return True
    return False
