"""Exact Poisson counts from normal deviates: the count is the Poisson quantile of Φ(deviate).

An asymptotic series gives the quantile in a vector loop. The few pixels that fall within its error
bound of a whole number are settled by summing the distribution.
"""

import math

import numpy as np

from ccns_imaging.vector import inlined, inner, polynomial

UNSETTLED = np.float32(-1)

_LEAST_SERIES_MEAN = np.float32(1)
_SURE_SERIES_MEAN = np.float32(600)  # from here on the series errs by less than float32 rounds


@inlined
def quick_count(mean: np.float32, w: np.float32) -> np.float32:
    """The count, or `UNSETTLED` if `exact_count` must give it."""
    square, root = w * w, np.sqrt(mean)
    step = np.float32(1) / root
    terms = (
        polynomial(square, (1 / 3, 1 / 6)),
        w * polynomial(square, (-1 / 36, -1 / 72)),
        polynomial(square, (-8 / 405, 7 / 810, 1 / 270)),
        w * polynomial(square, (671 / 38880, -137 / 38880, -23 / 17280)),
    )
    whole = np.floor(mean)
    rest = polynomial(root, (mean - whole + polynomial(step, terms), w))
    bound = polynomial(square, (0.02, 0.0, 0.0, 0.004)) * ((step * step) * (step * step))
    low, high = np.floor(rest - bound), np.floor(rest + bound)
    settled = ((low == high) & (mean >= _LEAST_SERIES_MEAN)) | (mean >= _SURE_SERIES_MEAN)
    count = max(whole + low, np.float32(0)) if settled else UNSETTLED
    # In the dark most pixels stay empty: 1 - Φ(w) > (1 - w/3)³ / 2 for w > 0, and P(count > 0) < mean.
    gap = min(polynomial(w, (1.0, -1 / 3)), np.float32(1))
    return np.float32(0) if mean + mean < gap * gap * gap else count


@inner
def exact_count(mean: float, w: float) -> float:
    """The least count whose cumulative probability reaches Φ(w), for a mean below 700."""
    term = math.exp(-mean)
    missing = 0.5 * math.erfc(-w * math.sqrt(0.5)) - term
    count = 0.0
    while missing > 0.0 and (count < mean or term > 1e-17):
        count += 1.0
        term *= mean / count
        missing -= term
    return count
