"""What Pillow reads in the headers of a photo: its EXIF tags, and the size that a JPEG stream claims."""

import io
import warnings
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from PIL import ExifTags
from PIL.JpegImagePlugin import JpegImageFile
from PIL.TiffImagePlugin import TiffImageFile

from ccns_imaging.errors import ImagingError

_MOST_PIXELS_A_BYTE = 8 * 64  # A Huffman code spends at least a bit on each block of 8 x 8.


class _JpegHeader(JpegImageFile):
    """Pillow reads the size before it refuses more than 8 bits, which the JPEG of a raw file has."""

    def _open(self) -> None:
        self._mode, self._size = "L", (1, 1)
        with suppress(SyntaxError):
            super()._open()


def check_jpeg_size(stream: bytes, most_pixels: int) -> None:
    """Refuse a stream that claims more pixels than it should have, or can hold: decoders would add grey."""
    width, height = _JpegHeader(io.BytesIO(stream)).size
    if width * height > min(most_pixels, max(_MOST_PIXELS_A_BYTE * len(stream), 1)):
        raise ImagingError(f"damaged: its JPEG data claim {width} x {height} pixels, and hold fewer")


def read_exif(path: Path) -> dict[int, Any]:
    """The EXIF tags of a JPEG, TIFF or DNG file by number; none for any other."""
    for reader in (JpegImageFile, TiffImageFile):
        # Pillow's parsers share no error type, and damaged tags must not cost the image.
        with suppress(Exception), warnings.catch_warnings(action="ignore"), reader(path) as picture:
            tags = picture.getexif()
            return {**tags, **tags.get_ifd(ExifTags.IFD.Exif)}
    return {}


def exif_date(path: Path) -> str | None:
    """When a photo was taken, in UTC and ISO form. A time without its zone could be 14 hours off: None."""
    tags, tag = read_exif(path), ExifTags.Base
    clock, fraction, zone = (
        str(tags.get(key, "")).strip("\0 ")
        for key in (tag.DateTimeOriginal, tag.SubsecTimeOriginal, tag.OffsetTimeOriginal)
    )
    with suppress(ValueError, OverflowError):
        taken = datetime.strptime(f"{clock}.{fraction[:6] or 0}{zone}", "%Y:%m:%d %H:%M:%S.%f%z")
        return taken.astimezone(UTC).replace(tzinfo=None).isoformat()
    return None
