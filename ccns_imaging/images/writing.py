"""Frames of 16-bit counts as FITS, PNG or TIFF files. Row 0 of the array is the first row of each."""

import io
import re
from pathlib import Path

import cv2
import numpy as np
from astropy.io import fits

from ccns_imaging.arrays import Pixels
from ccns_imaging.errors import ImagingError
from ccns_imaging.files import write_bytes

_FITS_SUFFIXES = (".fits", ".fit", ".fz")
_TIFF_UNCOMPRESSED, _TIFF_DEFLATE = 1, 8


def write_image(
    path: Path, counts: Pixels, header: fits.Header | None = None, compress: bool = False
) -> None:
    """Write a frame without loss, in the format that the suffix names; it appears whole or not at all.

    Parameters
    ----------
    header : cards for a FITS file. PNG and TIFF files hold pixels only.
    compress : Rice tile compression for FITS, deflate for TIFF. PNG is always compressed.

    Raises
    ------
    ImagingError : for another suffix, or an array that is not 2-D uint16.
    """
    write_bytes(path, encode_image(path, counts, header, compress))


def encode_image(
    path: Path, counts: Pixels, header: fits.Header | None = None, compress: bool = False
) -> bytes:
    """The bytes that `write_image` would store."""
    if counts.ndim != 2 or counts.dtype != np.uint16:
        raise ImagingError(f"{path}: needs a 2-D array of uint16, not {counts.ndim}-D {counts.dtype}")
    suffix = path.suffix.lower()
    if suffix in _FITS_SUFFIXES:
        return _fits_bytes(counts, header, compress)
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


def _fits_bytes(counts: Pixels, header: fits.Header | None, compress: bool) -> bytes:
    if compress:
        units = [fits.PrimaryHDU(), fits.CompImageHDU(counts, header, tile_shape=(64, counts.shape[1]))]
    else:
        units = [fits.PrimaryHDU(counts, header)]
    buffer = io.BytesIO()
    fits.HDUList(units).writeto(buffer, output_verify="exception")
    return buffer.getvalue()
