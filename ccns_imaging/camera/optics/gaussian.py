"""A Gaussian spot integrated over pixels, one axis at a time. Callable from compiled code."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ccns_core.arrays import Floats
from ccns_core.jit import helper, kernel
from ccns_imaging.doubles import (
    EIGHT,
    Doubles,
    aligned_zeros,
    counting,
    floor,
    following,
    look_up,
    maximum,
    store,
    where,
)
from ccns_imaging.vector import ZERO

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
    return np.pad(np.column_stack(known + upper), ((0, 0), (0, EIGHT - 6)))


_PIECES = _quintic_pieces()
_LAST = len(_PIECES) - 1e-9


@helper(inline=True)
def _normal(z: Doubles) -> tuple[Doubles, Doubles]:
    """The normal CDF and density, to 1e-11 and 1e-9: many times faster than erf and exp."""
    at = (z + _REACH) * _STEPS
    at = maximum(at, 0.0)  # also keeps NaN out of the index
    at = where(at < _LAST, at, _LAST)
    piece = floor(at)
    c0, c1, c2, c3, c4, c5, _, _ = look_up(_PIECES, piece)
    t = at - piece
    t2 = t * t
    value = c0 + c1 * t + t2 * (c2 + c3 * t + t2 * (c4 + c5 * t))
    slope = c1 + 2.0 * c2 * t + t2 * (3.0 * c3 + 4.0 * c4 * t + 5.0 * c5 * t2)
    return value, slope * _STEPS


@helper
def fill_profile(profile: Floats, row: int, first: int, end: int, centre: float, sigma: float) -> None:
    """Fill three rows from `row` on: `pixel_fractions`, and their derivatives by the centre and by sigma.

    They cover the pixels from `first` to before `end`, and are 0 in the rest of those pixels' eights.
    """
    scale = 1.0 / sigma
    for start in range(first & -EIGHT, end, EIGHT):
        pixels = counting() + start
        low, high = (pixels - 0.5 - centre) * scale, (pixels + 0.5 - centre) * scale
        below, low_density = _normal(low)
        if end - start < EIGHT:
            above, high_density = following(below), following(low_density)
        else:
            above, high_density = _normal(high)
        is_wanted = (pixels > first - 1) & (pixels < end)
        store(profile, row, start, where(is_wanted & (above > below), above - below, 0.0))
        store(profile, row + 1, start, where(is_wanted, (low_density - high_density) * scale, 0.0))
        store(
            profile, row + 2, start, where(is_wanted, (low * low_density - high * high_density) * scale, 0.0)
        )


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
