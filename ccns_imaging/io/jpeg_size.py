"""The size that a JPEG stream claims. Decoders trust it, and fill with grey what the data do not cover."""

import re
import struct

from ccns_imaging.errors import ImagingError

_SEGMENT = re.compile(rb"\xff([^\x00\x01\xd0-\xd9\xff])(..)", re.DOTALL)  # a marker that has a length
_HUFFMAN_FRAMES = b"\xc0\xc1\xc2\xc3\xc5\xc6\xc7"
_ARITHMETIC_FRAMES = b"\xc9\xca\xcb\xcd\xce\xcf"
_FRAME = struct.Struct(">xHH")  # after the precision, the height and the width
_MOST_PIXELS_A_BYTE = 8 * 64  # A Huffman code spends at least a bit on each block of 8 x 8.


def check_jpeg_size(stream: bytes, most_pixels: int) -> None:
    """Refuse a stream that claims more pixels than it should have, or than its bytes can hold."""
    place = 0
    while segment := _SEGMENT.search(stream, place):
        marker, place = segment[1], segment.start(2) + int.from_bytes(segment[2])
        if marker in _HUFFMAN_FRAMES + _ARITHMETIC_FRAMES:
            height, width = _FRAME.unpack_from(stream, segment.end())
            if marker in _HUFFMAN_FRAMES:
                most_pixels = min(most_pixels, _MOST_PIXELS_A_BYTE * len(stream))
            if height * width > most_pixels:
                raise ImagingError(f"damaged: its JPEG data claim {width} x {height} pixels, and hold fewer")
            return
