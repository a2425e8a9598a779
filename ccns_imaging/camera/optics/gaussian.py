"""A Gaussian spot integrated over pixels, one axis at a time. Callable from compiled code."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ccns_core.arrays import Floats
from ccns_core.jit import helper, kernel
from ccns_imaging.vector import LANES, ZERO, aligned_zeros, borrowed, splat, store

FWHM_PER_SIGMA = 2 * math.sqrt(2 * math.log(2))

_REACH, _STEPS = 7.5, 16


def _quintic_pieces() -> Floats:
    """Polynomials that match the normal CDF and two derivatives at both ends of each step."""
    z = np.linspace(-_REACH, _REACH, round(2 * _REACH * _STEPS) + 1)
    density = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    value = np.array([math.erfc(-at / math.sqrt(2)) / 2 for at in z])
    slope, bend = density / _STEPS, -z * density / _STEPS**2 / 2
    known = [value[:-1], slope[:-1], bend[:-1]]
    gaps = [np.diff(value) - slope[:-1] - bend[:-1], np.diff(slope) - 2 * bend[:-1], np.diff(bend)]
    upper = [
        10 * gaps[0] - 4 * gaps[1] + gaps[2],
        -15 * gaps[0] + 7 * gaps[1] - 2 * gaps[2],
        6 * gaps[0] - 3 * gaps[1] + gaps[2],
    ]
    return np.column_stack(known + upper)


_PIECES = _quintic_pieces()
_LAST = len(_PIECES) - 1e-9


@helper(inline=True)
def _normal(z: float) -> tuple[float, float]:
    """The normal CDF and density, to 1e-11 and 1e-9: many times faster than erf and exp."""
    at = (z + _REACH) * _STEPS
    at = min(at, _LAST) if at > 0.0 else 0.0  # also keeps NaN out of the index
    piece, t = np.uint64(int(at)), at - int(at)  # An unsigned index is not checked for its sign.
    c0, c1, c2 = _PIECES[piece, 0], _PIECES[piece, 1], _PIECES[piece, 2]
    c3, c4, c5 = _PIECES[piece, 3], _PIECES[piece, 4], _PIECES[piece, 5]
    t2 = t * t
    value = c0 + c1 * t + t2 * (c2 + c3 * t + t2 * (c4 + c5 * t))
    slope = c1 + 2.0 * c2 * t + t2 * (3.0 * c3 + 4.0 * c4 * t + 5.0 * c5 * t2)
    return value, slope * _STEPS


@helper
def fill_profile(profile: Floats, row: int, first: int, end: int, centre: float, sigma: float) -> None:
    """Fill three rows from `row` on: `pixel_fractions`, and their derivatives by the centre and by sigma.

    They cover the pixels from `first` to before `end`, and are 0 in the rest of those pixels' vectors.
    """
    profile = borrowed(profile)
    for start in range(first & -LANES, end, LANES):
        for k in range(3):
            store(profile, row + k, start, splat(0.0))
    scale = 1.0 / sigma
    low = (first - 0.5 - centre) * scale
    below, low_density = _normal(low)
    for pixel in range(first, end):
        high = (pixel + 0.5 - centre) * scale
        above, high_density = _normal(high)
        i = np.uint64(pixel)
        profile[np.uint64(row), i] = above - below if above > below else 0.0
        profile[np.uint64(row + 1), i] = (low_density - high_density) * scale
        profile[np.uint64(row + 2), i] = (low * low_density - high * high_density) * scale
        low, below, low_density = high, above, high_density


def pixel_fractions(count: int, centres: ArrayLike, sigma: float) -> Floats:
    """Φ((i + ½ - centre) / σ) - Φ((i - ½ - centre) / σ) for `count` pixels i, along a new last axis.

    `centres` and `sigma` are in pixels. A NaN gives zeros.
    """
    places = np.array(centres, float)
    profiles = aligned_zeros(3 * places.size, count)
    _fill_profiles(profiles, count, places.ravel(), float(sigma))
    return profiles[::3, :count].reshape(*places.shape, count)


@kernel
def _fill_profiles(profiles: Floats, count: int, centres: Floats, sigma: float) -> None:
    for k in range(len(centres)):
        fill_profile(profiles, 3 * k, ZERO, count, centres[k], sigma)
