"""The light of stars under a beacon: a polynomial in time, in those pixels whose dark frames show some."""

import math
from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Floats, Ints
from ccns_core.jit import kernel
from ccns_imaging.beacons.demodulate import MAX_TERMS, dot, orthonormal
from ccns_imaging.beacons.patch import Patch

# Noise alone passes either test in about one pixel of 3000: the χ² of a mean, and of a parabola.
_MEAN_CHI2, _PARABOLA_CHI2 = 13.0, 20.0
_CORNER_CHI2 = 100.0  # a star this bright reaches the diagonal neighbours too
# Mean starlight, in units of the pixel noise, above which a pixel gets the next number of terms.
_FAINT, _MIDDLING, _BRIGHT = 4.0, 12.0, 36.0
_TERMS = (3, 4, 6, MAX_TERMS)


class Starlight(NamedTuple):
    """Electrons (rows, columns, frames), and the terms (rows, columns) in each pixel's polynomial."""

    electrons: Floats
    terms: Ints


@kernel(fast=True)
def find_starlight(patch: Patch, lit: Floats, basis: Floats) -> Starlight:
    """Judge from the beacon's dark frames how many terms each pixel needs, and its mean light."""
    rows, columns, frames = patch.electrons.shape
    dark = (lit == 0) * 1.0
    dark_frames = dark.sum() + 1e-9
    unit = orthonormal(basis[:3], dark)
    terms, electrons = np.zeros((rows, columns), np.int64), np.zeros((rows, columns, frames))
    for y in range(rows):
        for x in range(columns):
            light = patch.electrons[y, x]
            mean, slope, curve = dot(unit[0], light), dot(unit[1], light), dot(unit[2], light)
            chi2 = (mean * mean + slope * slope + curve * curve) / patch.variance
            if chi2 <= _PARABOLA_CHI2 and mean * mean <= _MEAN_CHI2 * patch.variance:
                continue
            # A star's faint skirt hides in the noise of the pixels beside it.
            for j in range(max(y - 1, 0), min(y + 2, rows)):
                for i in range(max(x - 1, 0), min(x + 2, columns)):
                    if j == y or i == x or chi2 > _CORNER_CHI2:
                        terms[j, i] = max(terms[j, i], 2)
            level = math.sqrt(chi2 / dark_frames)
            terms[y, x] = _TERMS[(level >= _FAINT) + (level >= _MIDDLING) + (level >= _BRIGHT)]
            electrons[y, x] = mean / math.sqrt(dark_frames)
    return Starlight(electrons, terms)
