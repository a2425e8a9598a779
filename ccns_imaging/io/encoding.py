"""Frames of counts as FITS, PNG or TIFF files. Row 0 of the array is the first row of each."""

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import cv2
import numpy as np
from astropy.io import fits

from ccns_core.arrays import Pixels
from ccns_imaging.errors import ImagingError

_FITS_SUFFIXES = (".fits", ".fit", ".fz")
_TILE_ROWS = 64
_TIFF_UNCOMPRESSED, _TIFF_DEFLATE = 1, 8

Card: TypeAlias = fits.Card | tuple[Any, ...]
"""A card of a FITS header, or its keyword, its value and perhaps its comment."""


def encode_image(path: Path, counts: Pixels, cards: Sequence[Card] = (), compress: bool = False) -> bytes:
    """The file of a frame, without loss, in the format that the suffix names.

    Parameters
    ----------
    cards : sequence of Card
        For a FITS header, bar those that describe the array. PNG and TIFF files hold pixels only.
    compress : bool
        Rice tile compression for FITS, deflate for TIFF. PNG is always compressed.

    Raises
    ------
    ImagingError : for another suffix, or an array that is not 2-D uint16 or uint8.
    """
    if counts.ndim != 2 or counts.dtype not in (np.uint8, np.uint16):
        raise ImagingError(
            f"{path}: needs a 2-D array of uint16 or uint8, not {counts.ndim}-D {counts.dtype}"
        )
    suffix = path.suffix.lower()
    if suffix in _FITS_SUFFIXES:
        return _fits_bytes(counts.astype(np.uint16), fits.Header(cards), compress)
    if suffix in (".tif", ".tiff"):
        method = _TIFF_DEFLATE if compress else _TIFF_UNCOMPRESSED
        return cv2.imencode(suffix, counts, [cv2.IMWRITE_TIFF_COMPRESSION, method])[1].tobytes()
    if suffix == ".png":
        return cv2.imencode(suffix, counts)[1].tobytes()
    raise ImagingError(f"{path}: cannot write {suffix!r} files; choose .fits, .png or .tiff")


def header_text(text: str) -> str:
    """Any text as a FITS string that reads back as text, with Python's escapes for what FITS cannot hold.

    Besides all that is not printable ASCII, these are escaped: the quote, which readers mistake at
    the joins of a long string; `&`, the mark of such a join; a final space, which FITS drops; and
    the colon of "name: 3", which astropy would read as a number.
    """
    printable = text.encode("unicode_escape").decode()
    return re.sub(r"['&]| $|:(?= *[-+.\d])(?= )", lambda match: f"\\x{ord(match[0]):02x}", printable)


def _fits_bytes(counts: Pixels, header: fits.Header, compress: bool) -> bytes:
    units = [fits.PrimaryHDU() if compress else fits.PrimaryHDU(counts, header)]
    if compress:
        units.append(fits.CompImageHDU(counts, header, tile_shape=(_TILE_ROWS, counts.shape[1])))
    buffer = io.BytesIO()
    fits.HDUList(units).writeto(buffer, output_verify="exception")
    return buffer.getvalue()
