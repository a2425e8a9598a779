"""Reading other people's images: FITS, PNG, TIFF, DNG, JPEG and videos, known by content and not by name."""

import bz2
import gzip
import lzma
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray
from PIL.JpegImagePlugin import JpegImageFile
from PIL.PngImagePlugin import PngImageFile

from ccns_core.errors import InputError, error_context
from ccns_core.files import check_size
from ccns_imaging.errors import ImagingError
from ccns_imaging.io.fits_files import open_fits
from ccns_imaging.io.image import MAX_PIXELS, Image, Planes, check_plane_size, grey_image
from ccns_imaging.io.photo_tags import check_jpeg_size, exif_date
from ccns_imaging.io.video import SER_MARK, is_container, open_container, open_ser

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
_NOT_AN_IMAGE = "not a FITS, PNG, TIFF or JPEG image"


def read_image(path: Path | str, hdu: int | str | None = None, plane: int | None = None) -> Image:
    """Read one plane of an image file.

    Parameters
    ----------
    path : Path or str
        A FITS, PNG, TIFF, DNG or JPEG file, which may be packed by gzip, bzip2 or xz; or a video. Its
        content tells the format, whatever its name.
    hdu : int or str, optional
        Number or name of a FITS extension; by default the first that holds an image.
    plane : int, optional
        Index, from 0, into a FITS cube, the pages of a TIFF or a video; by default the first.

    Returns
    -------
    Image
        The pixels, with the header, saturation level and gain where the file gives them.

    Raises
    ------
    ImagingError
        If the file is missing, damaged, not an image, or too large for memory or for the limit of
        2**28 pixels a plane.
    """
    with open_planes(Path(path), hdu) as planes:
        if (image := planes.decode(plane or 0)) is None:
            raise ImagingError(f"{path}: plane: {plane} is not between 0 and {planes.count - 1}")
    note = f"holds {planes.count} planes; read plane 0 (choose with --plane)"
    return replace(image, notes=(*image.notes, note)) if plane is None and planes.count > 1 else image


def count_planes(path: Path, hdu: int | str | None) -> int:
    """The planes that a file claims; 1 if it cannot be opened, since reading then names the fault."""
    with suppress(ImagingError), open_planes(path, hdu) as planes:
        return planes.count
    return 1


@contextmanager
def open_planes(path: Path, hdu: int | str | None) -> Iterator[Planes]:
    """Any fault is an `ImagingError` that names the file. A plane that it does not hold decodes to None."""

    def decode(index: int) -> Image | None:
        if index < 0 or (stored.is_count_exact and index >= stored.count):
            return None
        with _naming_faults(path):
            image = stored.decode(index)
            if image and not index and (date := exif_date(plain)):
                image.header["DATE-OBS"] = date
            if image and image.pixels.dtype.kind == "f" and (blank := np.isnan(image.pixels)).any():
                # A signalling NaN would raise a warning in whatever next touched it.
                image = replace(image, pixels=np.where(blank, np.nan, image.pixels))
        return image

    with ExitStack() as stack:
        with _naming_faults(path):
            plain = _unpacked(path, stack)
            stored = stack.enter_context(_opened_by_content(plain, hdu))
        yield replace(stored, decode=decode)


@contextmanager
def _naming_faults(path: Path) -> Iterator[None]:
    """Warnings are of odd cards and tags, which do not touch the pixels."""
    with error_context(path, ImagingError), warnings.catch_warnings(action="ignore"):
        try:
            yield
        except (InputError, FileNotFoundError, IsADirectoryError, PermissionError):
            raise
        except Exception as error:  # The decoders share no error type.
            raise ImagingError(f"truncated or damaged: {error}") from None


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16)


def _unpacked(path: Path, stack: ExitStack) -> Path:
    """The file itself, or one with its unpacked content that lasts as long as the stack."""
    start = _start_of(path)
    unpacker = next((opener for magic, opener in _UNPACKERS.items() if start.startswith(magic)), None)
    if unpacker is None:
        return path
    plain = Path(stack.enter_context(tempfile.TemporaryDirectory()), "unpacked")
    with unpacker(path) as packed, plain.open("wb") as file:
        while chunk := packed.read(_CHUNK_BYTES):
            if not (file.tell() or chunk.startswith(_IMAGE_STARTS)):
                raise ImagingError(_NOT_AN_IMAGE)
            file.write(chunk)
            if file.tell() > MAX_UNPACKED_BYTES:
                limit = MAX_UNPACKED_BYTES >> 20
                raise ImagingError(f"unpacks to more than the limit of {limit} MiB; unpack it first")
    return plain


def _opened_by_content(path: Path, hdu: int | str | None) -> AbstractContextManager[Planes]:
    start = _start_of(path)
    if SER_MARK in start:
        return nullcontext(open_ser(path))
    if is_container(start):
        return open_container(path)
    check_size(path.stat().st_size, MAX_FILE_BYTES)
    if not start.startswith(_IMAGE_STARTS):
        raise ImagingError(_NOT_AN_IMAGE if start else "the file is empty")
    if start.startswith(_FITS_START):
        return open_fits(path, hdu)
    if hdu is not None:
        raise ImagingError("hdu: only FITS files have extensions")
    if start.startswith(_TIFF_STARTS):
        from ccns_imaging.io.tiff_files import open_tiff

        return open_tiff(path)
    decode = _decode_png if start.startswith(_PNG_START) else _decode_jpeg
    return nullcontext(Planes(1, lambda _: grey_image(decode(path))))


def _decode_png(path: Path) -> NDArray[Any]:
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
    with JpegImageFile(path) as picture:
        check_plane_size(picture.height, picture.width, 2 * len(picture.getbands()))
        check_jpeg_size(path.read_bytes(), MAX_PIXELS)
        return np.array(picture if picture.mode == "L" else picture.convert("RGB"))
