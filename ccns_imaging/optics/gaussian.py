"""A Gaussian spot integrated over pixels, one axis at a time. Callable from compiled code."""

import math

import numpy as np

from ccns_imaging.arrays import Floats
from ccns_imaging.jit import kernel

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
    return np.column_stack(known + upper).ravel()


_PIECES = _quintic_pieces()
_LAST = len(_PIECES) / 6 - 1e-9


@kernel
def _normal(z: float) -> tuple[float, float]:
    """The normal CDF and density, to 1e-11 and 1e-9: several times faster than erf and exp."""
    at = (z + _REACH) * _STEPS
    at = at if at > 0.0 else 0.0  # also keeps NaN out of the index
    at = at if at < _LAST else _LAST
    piece = np.uint32(at)
    t, i = at - piece, np.uint64(6 * piece)
    c0, c1, c2 = _PIECES[i], _PIECES[i + np.uint64(1)], _PIECES[i + np.uint64(2)]
    c3, c4, c5 = _PIECES[i + np.uint64(3)], _PIECES[i + np.uint64(4)], _PIECES[i + np.uint64(5)]
    t2 = t * t
    value = c0 + c1 * t + t2 * (c2 + c3 * t + t2 * (c4 + c5 * t))
    slope = c1 + 2.0 * c2 * t + t2 * (3.0 * c3 + 4.0 * c4 * t + 5.0 * c5 * t2)
    return value, slope * _STEPS


@kernel
def pixel_fractions(fractions: Floats, centre: float, sigma: float) -> None:
    """Fill `fractions[i]` with Φ((i + ½ - centre) / σ) - Φ((i - ½ - centre) / σ).

    `centre` and `sigma` are in pixels, with the centre of element 0 at 0. A NaN gives zeros.
    """
    scale = 1.0 / sigma
    below, _ = _normal((-0.5 - centre) * scale)
    for i in range(len(fractions)):
        above, _ = _normal((i + 0.5 - centre) * scale)
        fractions[i] = max(above - below, 0.0)
        below = above


@kernel
def pixel_fractions_and_slopes(
    fractions: Floats, by_centre: Floats, by_sigma: Floats, centre: float, sigma: float
) -> None:
    """`pixel_fractions`, with their derivatives in the centre and in sigma."""
    scale = 1.0 / sigma
    low = (-0.5 - centre) * scale
    below, low_density = _normal(low)
    for i in range(len(fractions)):
        high = (i + 0.5 - centre) * scale
        above, high_density = _normal(high)
        fractions[i] = max(above - below, 0.0)
        by_centre[i] = (low_density - high_density) * scale
        by_sigma[i] = (low * low_density - high * high_density) * scale
        low, below, low_density = high, above, high_density
