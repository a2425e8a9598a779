"""Random numbers that are a pure function of where and when they are used.

A draw is SplitMix64's output at a position of its stream, so any pixel's can be had alone, in any order.
"""

import math
import zlib
from functools import lru_cache

import numpy as np

from ccns_core.jit import helper
from ccns_imaging.vector import Singles, polynomial

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ROW_STRIDE = 16411  # a prime above the widest sensor

_LOG_SERIES = tuple(-4 / (2 * k + 1) for k in range(5))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(6))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(7))
_ROOT_HALF_BITS = 0x3F3504F3


def root_key(seed: int, purpose: str) -> np.uint64:
    """The key of one named use of a seed."""
    return np.random.SeedSequence([seed, zlib.crc32(purpose.encode())]).generate_state(1, np.uint64)[0]


@helper(inline=True)
def _mix(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@helper(inline=True)
def draw(key: np.uint64, position: int) -> np.uint64:
    """64 random bits. They also serve as the key of a sub-stream."""
    return _mix(key + np.uint64(position) * _GOLDEN)


@helper(inline=True)
def uniform(key: np.uint64, position: int) -> float:
    """A number between 0 and 1, and never either."""
    return (float(draw(key, position) >> np.uint64(12)) + 0.5) * 2.0**-52


@lru_cache(maxsize=256)
def patch_steps(rows: int, width: int) -> np.ndarray:
    """For `draw_patch`: how far along the stream each pixel of a patch lies from its first."""
    return (np.arange(rows)[:, None] * _ROW_STRIDE + np.arange(width)).ravel().astype(np.uint64) * _GOLDEN


@helper(inline=True)
def draw_patch(high: np.ndarray, low: np.ndarray, key: np.uint64, x: int, y: int, steps: np.ndarray) -> None:
    """Fill two int32 arrays with the halves of the draws of the patch of pixels that begins at (x, y)."""
    first = key + np.uint64(y * _ROW_STRIDE + x) * _GOLDEN
    for i in range(len(steps)):
        bits = _mix(first + steps[i])
        high[i], low[i] = np.int32(bits >> np.uint64(32)), np.int32(bits)


@helper
def fill_normals(high: np.ndarray, low: np.ndarray, first: Singles, second: Singles) -> None:
    """Two independent standard normals from each 64 bits, by Box and Muller, in branch-free float32.

    39 bits give the radius, so the tails are right out to 7.4 sigma; 25 bits give the angle.
    Three short loops run twice as fast as one, whose long chain of operations stalls the processor.
    """
    for i in range(len(first)):
        fine = polynomial(np.float32(np.int32(low[i] & 0xFF)), (2.0**-40, 2.0**-39))
        level = polynomial(np.float32(np.int32(high[i] & 0x7FFFFFFF)), (fine, 2.0**-31))
        bits = np.float32(level).view(np.int32)
        exponent = np.int32(np.int32(bits - _ROOT_HALF_BITS) >> 23)
        mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
        first[i], second[i] = (mantissa - np.float32(1)) / (mantissa + np.float32(1)), np.float32(exponent)
    for i in range(len(first)):
        fraction = first[i] * polynomial(first[i] * first[i], _LOG_SERIES)
        first[i] = np.sqrt(polynomial(second[i], (fraction, -2 * math.log(2))))
    for i in range(len(first)):
        angle = polynomial(np.float32(np.int32(low[i] >> 8)), (math.pi * 2.0**-25, math.pi * 2.0**-24))
        radius, square = first[i], angle * angle
        signed = -radius if high[i] < 0 else radius
        first[i], second[i] = radius * angle * polynomial(square, _SINE), signed * polynomial(square, _COSINE)
