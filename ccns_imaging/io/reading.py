"""Reading other people's images: FITS, PNG, TIFF, DNG and JPEG, known by content and not by name."""

import bz2
import gzip
import lzma
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccns_core.errors import InputError, error_context
from ccns_core.files import check_size
from ccns_imaging.errors import ImagingError
from ccns_imaging.io.fits_files import count_fits_planes, read_fits
from ccns_imaging.io.image import MAX_PIXELS, Image, check_plane_size, choose_plane, grey_image
from ccns_imaging.io.photo_tags import check_jpeg_size, exif_date

MAX_FILE_BYTES = 2**36
MAX_UNPACKED_BYTES = 1100 * 2**20  # the largest plane of 32-bit pixels, and its headers

_FITS_START = b"SIMPLE"
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PNG_START, _JPEG_START = b"\x89PNG", b"\xff\xd8\xff"
_IMAGE_STARTS = (_FITS_START, *_TIFF_STARTS, _PNG_START, _JPEG_START)
_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_CHUNK_BYTES = 2**20


def read_image(path: Path | str, hdu: int | str | None = None, plane: int | None = None) -> Image:
    """Read one plane of an image file.

    Parameters
    ----------
    path : Path or str
        A FITS, PNG, TIFF, DNG or JPEG file, which may be packed by gzip, bzip2 or xz. Its content tells
        the format, whatever its name.
    hdu : int or str, optional
        Number or name of a FITS extension; by default the first that holds an image.
    plane : int, optional
        Index, from 0, into a FITS cube or the pages of a TIFF; by default the first.

    Returns
    -------
    Image
        The pixels, with the header, saturation level and gain where the file gives them.

    Raises
    ------
    ImagingError
        If the file is missing, damaged, not an image, or too large for memory or for the limit of
        2**28 pixels a plane.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from astropy.io import fits
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fits.writeto(f"{folder}/flat.fits", np.full((48, 80), 100, np.uint16))
    ...     image = read_image(f"{folder}/flat.fits")
    >>> image.pixels.shape, image.saturation
    ((48, 80), 65535.0)
    """
    path = Path(path)
    with error_context(path, ImagingError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Odd cards and tags do not touch the pixels.
        check_size(path.stat().st_size, MAX_FILE_BYTES)
        start = _start_of(path)
        try:
            with _unpacked(path, start) as plain:
                image = _read_by_content(plain, hdu, plane)
        except InputError:
            raise
        except Exception as error:  # The decoders share no error type.
            raise ImagingError(f"truncated or damaged: {error}") from None
        if image.pixels.dtype.kind == "f" and (blank := np.isnan(image.pixels)).any():
            # A signalling NaN would raise a warning in whatever next touched it.
            image = replace(image, pixels=np.where(blank, np.nan, image.pixels))
    return image


def count_planes(path: Path, hdu: int | str | None) -> int:
    """The planes of a FITS cube or the pages of a TIFF; 1 for any other file. Reading names any fault."""
    with (
        suppress(Exception),
        warnings.catch_warnings(action="ignore"),
        _unpacked(path, _start_of(path)) as plain,
    ):
        if _start_of(plain).startswith(_TIFF_STARTS):
            from ccns_imaging.io.tiff_files import count_tiff_planes

            return count_tiff_planes(plain)
        if _start_of(plain).startswith(_FITS_START):
            return count_fits_planes(plain, hdu)
    return 1


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(8)


@contextmanager
def _unpacked(path: Path, start: bytes) -> Iterator[Path]:
    """The file itself, or a temporary one with its unpacked content."""
    unpacker = next((opener for magic, opener in _UNPACKERS.items() if start.startswith(magic)), None)
    if unpacker is None:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / "unpacked"
        with unpacker(path) as packed, plain.open("wb") as file:
            while chunk := packed.read(_CHUNK_BYTES):
                is_no_image = not file.tell() and not chunk.startswith(_IMAGE_STARTS)
                file.write(chunk)
                if is_no_image:
                    break
                if file.tell() > MAX_UNPACKED_BYTES:
                    limit = MAX_UNPACKED_BYTES >> 20
                    raise ImagingError(f"unpacks to more than the limit of {limit} MiB; unpack it first")
        yield plain


def _read_by_content(path: Path, hdu: int | str | None, plane: int | None) -> Image:
    start = _start_of(path)
    if not start.startswith(_IMAGE_STARTS):
        raise ImagingError("not a FITS, PNG, TIFF or JPEG image" if start else "the file is empty")
    if start.startswith(_FITS_START):
        return read_fits(path, hdu, plane)
    if hdu is not None:
        raise ImagingError("hdu: only FITS files have extensions")
    if start.startswith(_TIFF_STARTS):
        from ccns_imaging.io.tiff_files import read_tiff

        image = read_tiff(path, plane)
    else:
        choose_plane(plane, 1)
        image = grey_image(_decode_png(path) if start.startswith(_PNG_START) else _decode_jpeg(path))
    if not plane and (date := exif_date(path)):
        image.header["DATE-OBS"] = date
    return image


def _decode_png(path: Path) -> NDArray[Any]:
    import cv2
    from PIL.PngImagePlugin import PngImageFile

    with PngImageFile(path) as picture:
        check_plane_size(picture.height, picture.width, 2 * len(picture.getbands()))
        picture.verify()
    # Pillow would cut 16-bit colour to 8 bits.
    pixels = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
    if pixels is None:
        raise ImagingError("truncated or damaged: its pixels cannot be decoded")
    return pixels


def _decode_jpeg(path: Path) -> NDArray[Any]:
    """OpenCV would fill the missing part of a truncated file with grey. The EXIF rotation is not applied."""
    from PIL.JpegImagePlugin import JpegImageFile

    with JpegImageFile(path) as picture:
        check_plane_size(picture.height, picture.width, 2 * len(picture.getbands()))
        check_jpeg_size(path.read_bytes(), MAX_PIXELS)
        return np.array(picture if picture.mode == "L" else picture.convert("RGB"))
