"""The centres of defocused stars, from their outlines.

Such a star is an image of the pupil. Whatever shades part of the pupil moves the centre of its light,
and moves its outline less: by a third less, when one half is shaded to 55%.
"""

import numpy as np
from scipy import ndimage

from ccns_imaging.arrays import Floats

DEFOCUSED_SIGMA_PX = 3.0
_OUTLINE = (0.25, 0.5)  # shares of the peak between which a pixel passes from outside to inside


def outline_centres(image: np.ndarray, pixels: Floats, psf_sigma: float) -> Floats:
    """The centre of the area within each star's outline; a star that shows none keeps its place."""
    half = round(3 * psf_sigma)
    offsets = np.indices((2 * half + 1,) * 2)[::-1] - half
    radii = np.hypot(*offsets) / psf_sigma
    smooth = ndimage.gaussian_filter(np.nan_to_num(image.astype(np.float32)), psf_sigma / 4)
    padded, centres = np.pad(smooth, half, mode="edge"), pixels.copy()
    for k, (x, y) in enumerate(np.rint(pixels).astype(int)):
        stamp = padded[y : y + 2 * half + 1, x : x + 2 * half + 1]
        light = stamp - np.median(stamp[radii > 2.6])
        if (peak := light[radii < 1].max()) > 0:
            inside = (np.clip(light / peak, *_OUTLINE) - _OUTLINE[0]) * (radii < 2.4)
            centres[k] = (x, y) + (offsets * inside).sum(axis=(1, 2)) / inside.sum()
    return centres
