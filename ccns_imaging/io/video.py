"""Videos: SER files, and the containers that OpenCV opens."""

import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from ccns_core.files import legible
from ccns_imaging.errors import ImagingError
from ccns_imaging.io.image import Image, Planes, check_plane_size, grey_image

SER_MARK = b"-RECORDER"  # after LUCAM, by the standard, or after the writer's own name
_SER_HEADER = struct.Struct("<14s 7i 120s 2q")
_SER_COLOUR_IDS = (100, 101)  # RGB and BGR. The others are one plane, grey or mosaic.
_SER_TICKS_A_MICROSECOND = 10
_ZONE_TICKS = 15 * 60 * 10**7  # Time zones differ by quarters of an hour.
_GREY, _GREY_16 = b"Y1", b"Y1\0\x10"  # FFmpeg's tags for grey of over 8 bits; big-endian ones are reversed
# Only true containers are opened: FFmpeg would follow a playlist to other files, or to the network.
_CONTAINER_STARTS = (b"RIFF", b"\x1a\x45\xdf\xa3", b"\x00\x00\x01\xba", b"FLV", b"OggS", b"\x30\x26\xb2\x75")
_MP4_BOXES = (b"ftyp", b"moov", b"mdat", b"wide", b"free")


def open_ser(path: Path) -> Planes:
    """A SER file: raw frames one after another, and perhaps a time for each."""
    if len(header := np.fromfile(path, np.uint8, _SER_HEADER.size)) < _SER_HEADER.size:
        raise ImagingError("truncated: its header is not whole")
    colour, _, width, height, bits, count, _, *starts = _SER_HEADER.unpack(header.data)[2:]
    check_plane_size(max(height, 0), width)
    if not 1 <= bits <= 16:
        raise ImagingError(f"PixelDepthPerPlane: must be from 1 to 16 bits, not {bits}")
    shape = (height, width, 3) if colour in _SER_COLOUR_IDS else (height, width)
    frame = np.dtype(("u1" if bits <= 8 else "<u2", shape))
    stored = (path.stat().st_size - _SER_HEADER.size) // frame.itemsize
    # A recording that was cut short has a count of 0, or one too large: the first lost frame is named.
    count = min(count, stored + 1) if count > 0 else max(stored, 1)
    trailer = np.fromfile(path, "<i8", count, offset=_SER_HEADER.size + count * frame.itemsize)
    ticks = _utc_ticks(trailer.tolist(), *starts)

    def decode(index: int) -> Image:
        if index >= stored:
            raise ImagingError(f"frame {index}: truncated: the file ends before this frame does")
        (pixels,) = np.fromfile(path, frame, 1, offset=_SER_HEADER.size + index * frame.itemsize)
        image = grey_image(_smoother_byte_order(pixels))
        with suppress(IndexError, OverflowError):
            if (microseconds := ticks[index] // _SER_TICKS_A_MICROSECOND) > 0:
                image.header["DATE-OBS"] = (datetime.min + timedelta(microseconds=microseconds)).isoformat()
        return image

    return Planes(count, decode)


def _utc_ticks(ticks: list[int], local_start: int, utc_start: int) -> list[int]:
    """Some programs write the frames' times by the local clock. With none, only the first is known."""
    if not any(ticks):
        return [utc_start]
    if utc_start > 0 and abs(ticks[0] - local_start) < abs(ticks[0] - utc_start):
        zone = round((local_start - utc_start) / _ZONE_TICKS) * _ZONE_TICKS
        return [tick - zone for tick in ticks]
    return ticks


def _smoother_byte_order(pixels: NDArray[Any]) -> NDArray[Any]:
    """Programs disagree on what SER's flag for the byte order means, but a swapped picture is far rougher."""

    def variation(candidate: NDArray[Any]) -> float:
        sample = candidate[::8].astype(float)
        return float(np.abs(sample[:, 2:] - sample[:, :-2]).sum())

    return min(pixels, pixels.byteswap(), key=variation)


def is_container(start: bytes) -> bool:
    """Whether a file that begins so is for `open_container`."""
    return start.startswith(_CONTAINER_STARTS) or start[4:8] in _MP4_BOXES


@contextmanager
def open_container(path: Path) -> Iterator[Planes]:
    """A video that OpenCV decodes: 16-bit grey in full, and colour to 8 bits."""
    name = str(path.resolve())
    given: Any = name if legible(name) == name else os.fsencode(name)  # As text, such a name crashes OpenCV.
    capture, grabbed = cv2.VideoCapture(given), 0
    count = max(int(capture.get(cv2.CAP_PROP_FRAME_COUNT)), 1)

    def decode(index: int) -> Image | None:
        nonlocal grabbed
        while grabbed <= index and capture.grab():
            grabbed += 1
        if grabbed == index and index < max(0.9 * count - 1, 1):
            capture.release()  # Any later frame would have the wrong number.
            raise ImagingError(f"truncated or damaged: only {index} of {count} frames can be decoded")
        return grey_image(capture.retrieve()[1]) if grabbed > index else None

    try:
        if not capture.isOpened():
            raise ImagingError("damaged, or a video of a kind that OpenCV cannot decode")
        height, width = capture.get(cv2.CAP_PROP_FRAME_HEIGHT), capture.get(cv2.CAP_PROP_FRAME_WIDTH)
        check_plane_size(int(height), int(width))
        pixel_format = (int(capture.get(cv2.CAP_PROP_CODEC_PIXEL_FORMAT)) % 2**32).to_bytes(4, "little")
        if _GREY in (pixel_format[:2], pixel_format[:1:-1]) and pixel_format != _GREY_16:
            raise ImagingError(
                "its grey pixels would be cut to 8 bits; convert it: ffmpeg -c:v ffv1 -pix_fmt gray16le"
            )
        capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)
        capture.set(cv2.CAP_PROP_CONVERT_RGB, int(pixel_format != _GREY_16))
        yield Planes(count, decode, is_count_exact=False)
    finally:
        capture.release()
