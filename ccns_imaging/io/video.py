"""Videos: SER files, and the containers that OpenCV opens."""

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccns_imaging.errors import ImagingError
from ccns_imaging.io.image import Image, check_plane_size, grey_image

_SER_START = b"LUCAM-RECORDER"
_SER_HEADER = struct.Struct("<14s 7i 120s 2q")
_SER_COLOUR_IDS = (100, 101)  # RGB and BGR. The others are one plane, grey or mosaic.
_SER_TICKS_A_MICROSECOND = 10
# Only true containers are opened: FFmpeg would follow a playlist to other files, or to the network.
_CONTAINER_STARTS = (b"RIFF", b"\x1a\x45\xdf\xa3", b"\x00\x00\x01\xba", b"FLV", b"OggS", b"\x30\x26\xb2\x75")
_MP4_BOXES = (b"ftyp", b"moov", b"mdat", b"wide", b"free")


@dataclass(frozen=True)
class SerVideo:
    """A SER file: raw frames one after another, and perhaps a UTC time for each."""

    path: Path
    count: int
    shape: tuple[int, ...]
    sample_bytes: int

    @classmethod
    def open(cls, path: Path) -> "SerVideo":
        with path.open("rb") as file:
            header = file.read(_SER_HEADER.size)
        if len(header) < _SER_HEADER.size:
            raise ImagingError("truncated: its header is not whole")
        colour, _, width, height, bits, count = _SER_HEADER.unpack(header)[2:8]
        check_plane_size(max(height, 0), width)
        if not 1 <= bits <= 16:
            raise ImagingError(f"PixelDepthPerPlane: must be from 1 to 16 bits, not {bits}")
        shape = (height, width, 3) if colour in _SER_COLOUR_IDS else (height, width)
        video = cls(path, count, shape, 1 if bits <= 8 else 2)
        stored = (path.stat().st_size - _SER_HEADER.size) // video.frame_bytes
        # A recording that was cut short has a count of 0, or one too large: the first lost frame is named.
        return replace(video, count=min(count, stored + 1) if count > 0 else stored)

    @property
    def frame_bytes(self) -> int:
        return math.prod(self.shape) * self.sample_bytes

    def frames(self, first: int) -> Iterator[Image]:
        size = self.frame_bytes
        with self.path.open("rb") as samples, self.path.open("rb") as stamps:
            samples.seek(_SER_HEADER.size + first * size)
            stamps.seek(_SER_HEADER.size + self.count * size + 8 * first)
            for _ in range(first, self.count):
                stored = samples.read(size)
                if len(stored) < size:
                    raise ImagingError("truncated: the file ends before this frame does")
                pixels = np.frombuffer(stored, f"<u{self.sample_bytes}").reshape(self.shape)
                image = grey_image(_smoother_byte_order(pixels))
                if date := _ser_date(stamps.read(8)):
                    image.header["DATE-OBS"] = date
                yield image


@dataclass(frozen=True)
class CompressedVideo:
    """A video that OpenCV decodes, to 8 bits. Its count of frames is what the container claims."""

    path: Path
    count: int

    @classmethod
    def open(cls, path: Path) -> "CompressedVideo":
        import cv2

        capture = cv2.VideoCapture(str(path.resolve()))
        opened, count = capture.isOpened(), capture.get(cv2.CAP_PROP_FRAME_COUNT)
        size = int(capture.get(cv2.CAP_PROP_FRAME_HEIGHT)), int(capture.get(cv2.CAP_PROP_FRAME_WIDTH))
        capture.release()
        if not opened:
            raise ImagingError("damaged, or a video of a kind that OpenCV cannot decode")
        check_plane_size(*size)
        return cls(path, max(int(count), 1))

    def frames(self, first: int) -> Iterator[Image]:
        import cv2

        capture = cv2.VideoCapture(str(self.path.resolve()))
        capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)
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
    if start.startswith(_SER_START):
        return SerVideo.open(path)
    is_container = start.startswith(_CONTAINER_STARTS) or start[4:8] in _MP4_BOXES
    return CompressedVideo.open(path) if is_container else None


def _ser_date(stamp: bytes) -> str | None:
    """A frame's time in ISO form, if it has one."""
    microseconds = int.from_bytes(stamp, "little") // _SER_TICKS_A_MICROSECOND
    if len(stamp) < 8 or not 0 < microseconds < (datetime.max - datetime.min).total_seconds() * 1e6:
        return None
    return (datetime.min + timedelta(microseconds=microseconds)).isoformat()


def _smoother_byte_order(pixels: NDArray[Any]) -> NDArray[Any]:
    """Programs disagree on what SER's flag for the byte order means, but a swapped picture is far rougher."""

    def roughness(candidate: NDArray[Any]) -> float:
        sample = candidate[::8].astype(float)
        return float(np.abs(sample[:, 2:] - sample[:, :-2]).sum())

    return min(pixels, pixels.byteswap(), key=roughness)
