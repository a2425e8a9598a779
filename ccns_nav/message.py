"""The navigation message: a count, which gives the time, and a state vector, most significant bit first."""

import numpy as np
from numpy.typing import ArrayLike

from ccns_nav.errors import NavError

COUNT_BITS = 18
_STATE_BITS = (30, 30, 30, 22, 22, 22)
_STATE_UNITS = np.repeat([0.125, 2.0**-8], 3)  # m and m/s, in GCRF
PAYLOAD_BITS = COUNT_BITS + sum(_STATE_BITS)


def encode_ephemeris(count: int, state: ArrayLike) -> np.ndarray:
    """The `PAYLOAD_BITS` bits of a message: the count modulo 2¹⁸, then the state in two's complement."""
    steps = np.rint(np.asarray(state, float) / _STATE_UNITS)
    if not np.all(np.abs(steps) < 2.0 ** (np.array(_STATE_BITS) - 1)):
        raise NavError("a broadcast state must be within ±67,108 km and ±8192 m/s on each axis")
    word = int(count) % 2**COUNT_BITS
    for value, width in zip(steps, _STATE_BITS, strict=True):
        word = word << width | int(value) % 2**width
    return np.frombuffer(f"{word:0{PAYLOAD_BITS}b}".encode(), np.uint8) & 1


def decode_ephemeris(bits: ArrayLike, near_count: float) -> tuple[int, np.ndarray]:
    """A message's count and state. Of the counts that fit the bits, it takes that nearest `near_count`."""
    bits = np.asarray(bits)
    if bits.shape != (PAYLOAD_BITS,):
        raise NavError(f"a message has {PAYLOAD_BITS} bits, not {bits.size}")
    word = int.from_bytes(np.packbits(bits != 0).tobytes()) >> -PAYLOAD_BITS % 8
    steps = []
    for width in reversed(_STATE_BITS):
        word, value = divmod(word, 2**width)
        steps.append(_nearest(value, 0, width))
    return _nearest(word, round(near_count), COUNT_BITS), np.array(steps[::-1]) * _STATE_UNITS


def _nearest(remainder: int, near: int, width: int) -> int:
    half = 2 ** (width - 1)
    return near + (remainder - near + half) % 2**width - half
