"""Images as FITS, PNG or TIFF files, without loss. Row 0 of the array is the first row of each."""

import io
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from astropy.io import fits

_TILE_ROWS = 64
_TIFF_UNCOMPRESSED, _TIFF_DEFLATE = 1, 8
_card = lru_cache(256, typed=True)(fits.Card)  # Half of a set's cards are the same in every image.

Card = tuple[Any, ...]
"""A FITS keyword, its value and perhaps its comment."""


def encode_image(
    name: Path | str, pixels: np.ndarray, cards: Sequence[Card] = (), compress: bool = False
) -> bytes:
    """The file of that name. Only FITS holds `cards`. `compress` is Rice for FITS, deflate for TIFF."""
    if (suffix := Path(name).suffix) != ".fits":
        method = [cv2.IMWRITE_TIFF_COMPRESSION, _TIFF_DEFLATE if compress else _TIFF_UNCOMPRESSED]
        return cv2.imencode(suffix, pixels, method if suffix == ".tiff" else [])[1].tobytes()
    units = fits.HDUList(fits.PrimaryHDU(None if compress else pixels))
    if compress:
        units.append(fits.CompImageHDU(pixels, tile_shape=(_TILE_ROWS, pixels.shape[1])))
    header = units[-1].header
    for card in cards:  # A header that is given to the unit is copied and checked again, at twice the cost.
        header.append(_card(*card), end=True)
    units.writeto(buffer := io.BytesIO(), output_verify="ignore")  # Each card was checked as it was made.
    return buffer.getvalue()
