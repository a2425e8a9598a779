"""The layout of a message, and its encoder. docs/reference/signal.md is the specification."""

from functools import cache

import numpy as np

from ccns_core.arrays import Bits
from ccns_imaging.errors import ImagingError

ID_COUNT = 256
PAYLOAD_BITS = 174
CRC_BITS = 24
TAIL_BITS = 6
CODED_BITS = PAYLOAD_BITS + CRC_BITS + TAIL_BITS

HEADER_CHIPS = 32
SUBFRAME_CHIPS = 100
SUBFRAMES = 6
MESSAGE_CHIPS = SUBFRAMES * SUBFRAME_CHIPS
HALF_CHIPS = MESSAGE_CHIPS // 2
IS_HEADER = np.arange(MESSAGE_CHIPS) % SUBFRAME_CHIPS < HEADER_CHIPS

GENERATORS = (0o171, 0o133)
_BCH_GENERATOR = 0o5423325
_SYNC_WORD = 0x1ACFFC1D
_CRC_POLYNOMIAL = 0x1864CFB


def bits_of(value: int, count: int) -> Bits:
    """The lowest `count` bits of a number, most significant first."""
    return np.array([value >> shift & 1 for shift in reversed(range(count))], np.uint8)


def crc24(bits: Bits) -> Bits:
    """CRC-24Q: the remainder of the bits, times x²⁴, over its polynomial."""
    register = 0
    for bit in bits.tolist():
        register = register << 1 ^ bit << CRC_BITS
        if register >> CRC_BITS:
            register ^= _CRC_POLYNOMIAL
    return bits_of(register, CRC_BITS)


def checksum(beacon_id: int, payload: Bits) -> Bits:
    """The CRC covers the ID too, so a message cannot pass under another beacon's name."""
    return crc24(np.concatenate([bits_of(beacon_id, 8), payload]))


@cache
def header_chips() -> Bits:
    """(ID_COUNT, MESSAGE_CHIPS): each ID's six headers in their places, with zeros between them."""
    number = np.arange(SUBFRAMES) * ID_COUNT + np.arange(ID_COUNT)[:, None]
    shifts = np.arange(11)
    words = np.bitwise_xor.reduce((number[..., None] >> shifts & 1) * (_BCH_GENERATOR << shifts), axis=-1)
    words = (words << 1 | np.bitwise_count(words) & 1) ^ _SYNC_WORD
    chips = np.zeros((ID_COUNT, MESSAGE_CHIPS), np.uint8)
    chips[:, IS_HEADER] = (words[..., None] >> np.arange(HEADER_CHIPS)[::-1] & 1).reshape(ID_COUNT, -1)
    return chips


@cache
def scrambler() -> Bits:
    """The sequence s[n] = s[n-9] + s[n-5] from nine ones, which keeps the duty near one half."""
    sequence = [1] * 9
    while len(sequence) < 2 * CODED_BITS:
        sequence.append(sequence[-9] ^ sequence[-5])
    return np.array(sequence, np.uint8)


def encode_message(beacon_id: int, payload: Bits) -> Bits:
    """The 600 chips of one message; 1 is lit.

    The two outputs of the convolutional code go out one after the other. Either half is enough
    for a strong signal, which halves the wait for a first fix; together they correct errors.
    """
    if not 0 <= beacon_id < ID_COUNT:
        raise ImagingError(f"beacon_id: {beacon_id} is outside 0 to {ID_COUNT - 1}")
    if len(payload) != PAYLOAD_BITS:
        raise ImagingError(f"payload: has {len(payload)} bits, where {PAYLOAD_BITS} are needed")
    word = np.concatenate([payload, checksum(beacon_id, payload)])
    halves = [np.convolve(word, bits_of(generator, TAIL_BITS + 1)) & 1 for generator in GENERATORS]
    chips = header_chips()[beacon_id].copy()
    chips[~IS_HEADER] = np.concatenate(halves) ^ scrambler()
    return chips
