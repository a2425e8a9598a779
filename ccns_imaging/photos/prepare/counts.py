"""From the pixels of a file to linear counts: calibrated, and with every unusable pixel blank."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ccns_core.arrays import Bools
from ccns_imaging.centroid.background import Background, measure_background
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.centroid.settings import clipping_level, noise_floor
from ccns_imaging.errors import ImagingError
from ccns_imaging.photos.masks import widened
from ccns_imaging.photos.prepare.columns import bleeding, level_bad_lines
from ccns_imaging.photos.prepare.mosaic import balance_mosaic
from ccns_imaging.photos.prepare.noise import compression_noise, restore_clipped_noise, skewed_noise

_LEAST_PADDED_SKY = 20  # Counts.
_BYTE_LIMIT, _DEEPEST_DENT = 255, 30  # Counts.
_DEAD_RESPONSE = 0.05  # Of the flat's median.


@dataclass(frozen=True, eq=False)
class Counts:
    """An image ready to be searched."""

    values: Plane  # NaN at blank pixels.
    clipped: Bools
    ceiling: float  # The value that the clipped pixels are given, which is above all others.
    saturation: float  # The level at which the file's pixels were taken as clipped.
    least_noise: float  # The least RMS to assume, in counts.
    skewness: float  # Of the noise, as that of a few electrons has; 0 if it is about Gaussian.
    line_noise: Plane | None  # The RMS, in counts, that any bad columns and rows add to each pixel.
    is_compressed: bool  # Lossy compression has flattened the sky.
    is_mosaic: bool  # It was a raw colour frame.
    has_plain_noise: bool  # White, Gaussian and not clipped at a black level.

    @cached_property
    def rough_sky(self) -> Background:
        return measure_background(self.values, self.least_noise)


def calibrated(
    image: NDArray[Any],
    saturation: float | None,
    mask: Bools | None,
    dark: ArrayLike | None,
    flat: ArrayLike | None,
) -> Counts:
    """(image - dark) / flat, with raw colours balanced, bad columns levelled and clipped noise restored."""
    saturation, least_noise = clipping_level(image, saturation), noise_floor(image)
    values = image.astype(np.float32, order="C")
    clipped = values >= np.float32(min(saturation, 1e38))
    if saturation == _BYTE_LIMIT and clipped.any():
        clipped = widened(clipped, 2) & (values > _BYTE_LIMIT - _DEEPEST_DENT)  # JPEG dents a plateau.
    if (image == 0).any():
        values[_padding(values)] = np.nan
    if mask is not None:
        values[mask] = np.nan
    blotches = compression_noise(values)
    has_black_level = restore_clipped_noise(values)
    least_noise = max(least_noise, blotches)
    if dark is not None:
        values -= _like(image, dark, "dark")
    if flat is not None:
        values /= _response(_like(image, flat, "flat"))
    if clipped.any():
        values[bleeding(values, clipped)] = np.nan
        clipped &= np.isfinite(values)
    is_mosaic = balance_mosaic(values, clipped, least_noise)
    skewness, skewed_rms = skewed_noise(values, least_noise)
    line_noise, ceiling = level_bad_lines(values, least_noise), np.inf
    if clipped.any():
        ceiling = float(np.nextafter(max(np.nanmax(values), np.float32(1)), np.float32(np.inf)))
        values[clipped] = ceiling
    is_plain = not (blotches or has_black_level or skewness) and line_noise is None
    flaws = skewness, line_noise, blotches > 0, is_mosaic, is_plain
    return Counts(values, clipped, ceiling, saturation, max(least_noise, skewed_rms), *flaws)


def _like(image: NDArray[Any], frame: ArrayLike, name: str) -> Plane:
    values = np.asarray(frame)
    if values.shape != image.shape or values.dtype.kind not in "iuf":
        raise ImagingError(
            f"{name}: expected numbers of the image's shape, {image.shape}, not {values.shape}"
        )
    return np.where(np.isfinite(values), values, np.nan).astype(np.float32)


def _response(flat: Plane) -> Plane:
    """A flat with a median of 1, and NaN where a pixel is dead."""
    lit = flat[flat > 0]
    if lit.size < 0.1 * flat.size:
        raise ImagingError("flat: hardly any of its pixels are lit")
    response = flat / np.median(lit)
    return np.where(response > _DEAD_RESPONSE, response, np.float32("nan"))


def _padding(values: Plane) -> Bools:
    """Areas of exact zeros in an image whose sky is well above zero, as around a mosaic."""
    zeros = values == 0
    if not 0 < zeros.mean() <= 0.75 or not np.median(np.nan_to_num(values[~zeros])) > _LEAST_PADDED_SKY:
        return np.zeros_like(zeros)
    solid = cv2.morphologyEx(zeros.view(np.uint8), cv2.MORPH_OPEN, np.ones((3, 3), np.uint8)) > 0
    # Noise that is clipped at a black level leaves mostly scattered zeros.
    return solid if solid.sum() > 0.9 * zeros.sum() else np.zeros_like(zeros)
