"""Videos: SER files, and the containers that OpenCV opens."""

import math
import os
import struct
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccns_core.names import legible
from ccns_imaging.errors import ImagingError
from ccns_imaging.io.image import Image, check_plane_size, grey_image

_SER_MARK = b"-RECORDER"  # after LUCAM, by the standard, or after the writer's own name
_SER_HEADER = struct.Struct("<14s 7i 120s 2q")
_SER_COLOUR_IDS = (100, 101)  # RGB and BGR. The others are one plane, grey or mosaic.
_SER_TICKS_A_MICROSECOND = 10
_ZONE_TICKS = 15 * 60 * 10**7  # Time zones differ by quarters of an hour.
_GREY, _GREY_16 = b"Y1", b"Y1\0\x10"  # FFmpeg's tags for grey of over 8 bits; big-endian ones are reversed
# Only true containers are opened: FFmpeg would follow a playlist to other files, or to the network.
_CONTAINER_STARTS = (b"RIFF", b"\x1a\x45\xdf\xa3", b"\x00\x00\x01\xba", b"FLV", b"OggS", b"\x30\x26\xb2\x75")
_MP4_BOXES = (b"ftyp", b"moov", b"mdat", b"wide", b"free")


class SerVideo:
    """A SER file: raw frames one after another, and perhaps a time for each. Times are in ticks."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            header = file.read(_SER_HEADER.size)
        if len(header) < _SER_HEADER.size:
            raise ImagingError("truncated: its header is not whole")
        colour, _, width, height, bits, count, _, *starts = _SER_HEADER.unpack(header)[2:]
        check_plane_size(max(height, 0), width)
        if not 1 <= bits <= 16:
            raise ImagingError(f"PixelDepthPerPlane: must be from 1 to 16 bits, not {bits}")
        self.path, (self.local_start, self.utc_start) = path, starts
        self.shape = (height, width, 3) if colour in _SER_COLOUR_IDS else (height, width)
        self.sample_bytes = 1 if bits <= 8 else 2
        self.frame_bytes = math.prod(self.shape) * self.sample_bytes
        stored = (path.stat().st_size - _SER_HEADER.size) // self.frame_bytes
        # A recording that was cut short has a count of 0, or one too large: the first lost frame is named.
        self.count = min(count, stored + 1) if count > 0 else stored

    def frames(self, first: int) -> Iterator[Image]:
        size = self.frame_bytes
        times = self._utc_ticks()
        with self.path.open("rb") as samples:
            samples.seek(_SER_HEADER.size + first * size)
            for index in range(first, self.count):
                stored = samples.read(size)
                if len(stored) < size:
                    raise ImagingError("truncated: the file ends before this frame does")
                pixels = np.frombuffer(stored, f"<u{self.sample_bytes}").reshape(self.shape)
                image = grey_image(_smoother_byte_order(pixels))
                if index < len(times) and (date := _ser_date(times[index])):
                    image.header["DATE-OBS"] = date
                yield image

    def _utc_ticks(self) -> list[int]:
        """Some programs write the frames' times by the local clock. With none, only the first is known."""
        ticks = np.fromfile(
            self.path, "<i8", self.count, offset=_SER_HEADER.size + self.count * self.frame_bytes
        ).tolist()
        if not any(ticks):
            return [self.utc_start]
        if self.utc_start > 0 and abs(ticks[0] - self.local_start) < abs(ticks[0] - self.utc_start):
            zone = round((self.local_start - self.utc_start) / _ZONE_TICKS) * _ZONE_TICKS
            return [tick - zone for tick in ticks]
        return ticks


class CompressedVideo:
    """A video that OpenCV decodes: 16-bit grey in full, and colour to 8 bits. `count` is what it claims."""

    def __init__(self, path: Path) -> None:
        import cv2

        capture = _capture(path)
        opened, count = capture.isOpened(), capture.get(cv2.CAP_PROP_FRAME_COUNT)
        size = int(capture.get(cv2.CAP_PROP_FRAME_HEIGHT)), int(capture.get(cv2.CAP_PROP_FRAME_WIDTH))
        pixel_format = (int(capture.get(cv2.CAP_PROP_CODEC_PIXEL_FORMAT)) % 2**32).to_bytes(4, "little")
        capture.release()
        if not opened:
            raise ImagingError("damaged, or a video of a kind that OpenCV cannot decode")
        check_plane_size(*size)
        if _GREY in (pixel_format[:2], pixel_format[:1:-1]) and pixel_format != _GREY_16:
            raise ImagingError(
                "its grey pixels would be cut to 8 bits; convert it: ffmpeg -c:v ffv1 -pix_fmt gray16le"
            )
        self.path, self.count, self.is_16_bit = path, max(int(count), 1), pixel_format == _GREY_16

    def frames(self, first: int) -> Iterator[Image]:
        import cv2

        capture = _capture(self.path)
        capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)
        capture.set(cv2.CAP_PROP_CONVERT_RGB, 0 if self.is_16_bit else 1)
        index = 0
        try:
            while capture.grab():
                if index >= first:
                    yield grey_image(capture.retrieve()[1])
                index += 1
        finally:
            capture.release()
        # Some containers give a count that is only the duration times the rate.
        if index <= first or index < 0.9 * self.count - 1:
            raise ImagingError(f"truncated or damaged: only {index} of {self.count} frames can be decoded")


def open_video(path: Path, start: bytes) -> SerVideo | CompressedVideo | None:
    """The video in a file that begins with these bytes; None if it is not one."""
    if _SER_MARK in start:
        return SerVideo(path)
    is_container = start.startswith(_CONTAINER_STARTS) or start[4:8] in _MP4_BOXES
    return CompressedVideo(path) if is_container else None


def _ser_date(ticks: int) -> str | None:
    """A frame's time in ISO form, if it has one."""
    microseconds = ticks // _SER_TICKS_A_MICROSECOND
    if not 0 < microseconds < (datetime.max - datetime.min).total_seconds() * 1e6:
        return None
    return (datetime.min + timedelta(microseconds=microseconds)).isoformat()


def _smoother_byte_order(pixels: NDArray[Any]) -> NDArray[Any]:
    """Programs disagree on what SER's flag for the byte order means, but a swapped picture is far rougher."""

    def variation(candidate: NDArray[Any]) -> float:
        sample = candidate[::8].astype(float)
        return float(np.abs(sample[:, 2:] - sample[:, :-2]).sum())

    return min(pixels, pixels.byteswap(), key=variation)


def _capture(path: Path) -> Any:
    """OpenCV crashes on a name that is not UTF-8, unless it comes as bytes."""
    import cv2

    name = str(path.resolve())
    given: Any = name if legible(name) == name else os.fsencode(name)
    return cv2.VideoCapture(given)
