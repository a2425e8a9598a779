"""Checks on what callers tell the source finders, and the guess at what they leave out."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ccns_core.arrays import Bools
from ccns_imaging.errors import ImagingError

MIN_THRESHOLD = 2.0
FALSE_SOURCES_PER_IMAGE = 0.005
MIN_SIDE = 5

_PEAKS_PER_SIGMA_SQUARED = 2.4  # t² / 4π at a threshold t of 5.5, by Rice's formula.
_ROUNDING_NOISE = 12**-0.5
_SINGLE_PRECISION = 2e-7
_TINIEST, _LARGEST = 1e-30, 1e20
_NOISE_FREE_FLOOR = 1e-4  # Of the brightest pixel.


def checked_image(
    pixels: ArrayLike,
    gain: float | None = None,
    saturation: float | None = None,
    threshold: float | None = None,
    mask: Bools | None = None,
) -> NDArray[Any]:
    """Refuse what no camera gives. Masked pixels, and stand-ins for a blank such as 1e30, become NaN."""
    image = np.asarray(pixels)
    if image.ndim != 2 or image.dtype.kind not in "iuf" or min(image.shape) < MIN_SIDE:
        raise ImagingError(
            f"image: expected a 2-D array of numbers, at least {MIN_SIDE} pixels each way, "
            f"not {image.dtype} of shape {image.shape}"
        )
    if gain is not None and not 1e-6 <= gain <= 1e9:
        raise ImagingError(f"gain: must be between 1e-6 and 1e9 electrons per count, not {gain}")
    if saturation is not None and not saturation > 0:
        raise ImagingError(f"saturation: must be a positive number of counts, not {saturation}")
    if threshold is not None and not MIN_THRESHOLD <= threshold < math.inf:
        raise ImagingError(f"threshold: must be at least {MIN_THRESHOLD:g} sigmas, not {threshold}")
    if mask is not None and (np.shape(mask) != image.shape or np.asarray(mask).dtype != bool):
        raise ImagingError(f"mask: expected booleans of the image's shape, {image.shape}")
    if image.dtype.kind == "f" and (blank := np.abs(image) > np.float32(_LARGEST)).any():
        image = np.where(blank, np.nan, image)
    return np.where(pixels.mask, np.nan, image) if isinstance(pixels, np.ma.MaskedArray) else image


def noise_floor(image: NDArray[Any]) -> float:
    """The least noise to assume, so that even a noise-free image has a threshold."""
    if image.dtype.kind in "iu":
        return max(_ROUNDING_NOISE, _SINGLE_PRECISION * float(image.min()) if image.itemsize > 2 else 0)
    values = image[np.isfinite(image)]
    if not values.any():
        return 1.0
    peak = float(np.abs(values).max())
    if 10 <= peak < 2**24 and _are_counts(values[:1000]) and _are_counts(values):
        return _ROUNDING_NOISE
    low, high = np.percentile(values[::7], [25, 75])
    resolution = _SINGLE_PRECISION * max(abs(float(low)), abs(float(high)))
    is_noisy = high - low > max(resolution, 1e-12 * peak)
    return max(resolution, 0 if is_noisy else _NOISE_FREE_FLOOR * float(np.ptp(values)), _TINIEST)


def _are_counts(values: NDArray[Any]) -> bool:
    """Whole numbers, or their means over three colours."""
    return bool((np.abs(3 * values - np.rint(3 * values)) < 1e-3).all())


def safe_threshold(pixels: int, psf_sigma: float) -> float:
    """The threshold at which Gaussian noise gives `FALSE_SOURCES_PER_IMAGE`: 5.7 sigmas for a megapixel.

    Under a wide PSF the filtered noise has fewer peaks than pixels.
    """
    trials = pixels * min(1.0, _PEAKS_PER_SIGMA_SQUARED / psf_sigma**2)
    return max(5.0, -NormalDist().inv_cdf(FALSE_SOURCES_PER_IMAGE / max(trials, 1)))


def clipping_level(image: NDArray[Any], stated: float | None) -> float:
    """The level at which pixels clip, which is often below the largest number that the file can hold.

    Three or more pixels at the very top, with few just below it, show a 12-bit converter or a full well.
    """
    limit = float(np.iinfo(image.dtype).max) if image.dtype.kind in "iu" else math.inf
    limit = limit if stated is None else stated
    values = image if image.dtype.kind in "iu" else image[np.isfinite(image)]
    if not values.size:
        return limit
    highest = values.max()  # In the image's own type, so that comparing with it converts nothing.
    top = float(highest)
    if top >= limit or top - float(values.min()) < 100:
        return limit
    at_top = np.count_nonzero(values == highest)
    # A noise-free star centred between pixels has two or four equal ones, and is not clipped.
    is_converter_limit = math.log2(abs(top) + 1).is_integer()
    return top if at_top >= (1 if is_converter_limit else 5) else limit
