"""TIFF and DNG images. One decoder serves every compression, so that none changes the pixels."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from ccns_imaging.errors import ImagingError
from ccns_imaging.io.image import Image, Planes, check_plane_size, grey_image
from ccns_imaging.io.photo_tags import check_jpeg_size

_MAX_CHANNELS = 4  # red, green, blue and alpha
_NOT_BRIGHTNESSES = (PHOTOMETRIC.SEPARATED, PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB, PHOTOMETRIC.ITULAB)
_JPEGS = (COMPRESSION.OJPEG, COMPRESSION.JPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)
_JPEG_PADDING = 16  # A writer may round a strip up to whole blocks.

logging.getLogger("tifffile").addHandler(logging.NullHandler())


@contextmanager
def open_tiff(path: Path) -> Iterator[Planes]:
    """The full-size pages, with their rows as they are stored. Thumbnails and masks do not count."""

    def decode(index: int) -> Image:
        page = pages[0 if run else index].aspage()
        _check_page(page, path.stat().st_size)
        if run:
            file.filehandle.seek(page.dataoffsets[0] + index * page.nbytes)
            pixels = file.filehandle.read_array(file.byteorder + page.dtype.char, page.size)
        else:
            pixels = page.asarray(maxworkers=1)
        pixels, full_scale = _brightnesses(page, pixels.reshape(page.shape))
        orientation = page.tags.valueof("Orientation", 1)
        note = f"its Orientation tag, {orientation:d}, is not applied: x and y are as stored"
        return grey_image(pixels, (note,) if orientation != 1 else (), full_scale)

    with tifffile.TiffFile(path) as file:
        pages, run = _full_pages(file), _planes_after_one_page(file)
        yield Planes(run or len(pages), decode)


def _planes_after_one_page(file: tifffile.TiffFile) -> int:
    """ImageJ, above 4 GB, and MetaMorph describe only the first plane of a stack. 0 for any other file."""
    if len(file.pages) != 1 or not (stack := file.series[0]).is_truncated or stack.dataoffset is None:
        return 0
    return int(stack.size // file.pages.first.size)


def _full_pages(file: tifffile.TiffFile) -> Sequence[Any]:
    """A raw camera file begins with a thumbnail, and holds the image in a later or a nested directory."""
    if not len(file.pages):
        raise ImagingError("truncated or damaged: no page can be found")
    if all(_is_full(page.aspage()) for page in file.pages[:2]):
        return file.pages  # A plain stack, whose pages need not all be parsed.
    pages = [page.aspage() for page in file.pages]
    full = [each for page in pages for each in (page, *(page.pages or ())) if _is_full(each.aspage())]
    if not full and file.is_dng:
        raise ImagingError("truncated or damaged: holds only previews")
    return full or pages


def _is_full(page: tifffile.TiffPage) -> bool:
    return not (page.is_reduced or page.is_mask)


def _check_page(page: tifffile.TiffPage, file_bytes: int) -> None:
    if page.samplesperpixel > _MAX_CHANNELS or max(page.imagedepth, page.tiledepth) > 1:
        raise ImagingError("SamplesPerPixel: a page must be one grey or colour picture")
    if page.dtype is None:
        raise ImagingError(f"BitsPerSample: {page.bitspersample} bits of this SampleFormat cannot be read")
    check_plane_size(page.imagelength, page.imagewidth, page.samplesperpixel * page.dtype.itemsize)
    if page.is_tiled:
        check_plane_size(page.tilelength, page.tilewidth, page.samplesperpixel * page.dtype.itemsize)
    if page.photometric in _NOT_BRIGHTNESSES:
        raise ImagingError(f"PhotometricInterpretation: {PHOTOMETRIC(page.photometric).name} is not light")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise ImagingError(f"Compression: {name} cannot be decoded; convert the file to DNG, TIFF or FITS")
    # The decoder would fill missing strips with zeros.
    if len(page.dataoffsets) < np.prod(page.chunked):
        raise ImagingError("damaged: it has too few strips or tiles for its size")
    if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > file_bytes:
        raise ImagingError("truncated: its pixels run past the end of the file")
    if page.compression in _JPEGS:
        most_pixels = _JPEG_PADDING * math.prod(page.chunks)
        file = page.parent.filehandle
        for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True):
            file.seek(offset)
            check_jpeg_size(file.read(count), most_pixels)


def _brightnesses(page: tifffile.TiffPage, pixels: np.ndarray) -> tuple[np.ndarray, float | None]:
    """Values that rise with the light, with colours last; and their full scale, if the tags tell it."""
    if "S" in page.axes:
        pixels = np.moveaxis(pixels, page.axes.index("S"), -1)
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        return page.colormap.T[pixels], None
    if pixels.dtype.kind != "u" or not isinstance(page.bitspersample, int):
        return pixels, None
    full_scale = 2**page.bitspersample - 1
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        pixels = full_scale - pixels
    if (curve := page.tags.valueof("LinearizationTable")) is not None:
        pixels, full_scale = np.array(curve, np.uint16).take(pixels, mode="clip"), max(curve)
    return pixels, float(np.min(page.tags.valueof("WhiteLevel", full_scale)))
