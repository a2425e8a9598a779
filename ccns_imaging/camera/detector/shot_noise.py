"""Exact Poisson counts from normal deviates: the count is the Poisson quantile of Φ(deviate).

An asymptotic series gives the quantile in a vector loop. The few pixels that fall within its error
bound of a whole number are settled by summing the distribution: in a vector loop too if they are faint,
since the series is poor there, and else one by one.
"""

import math

import numpy as np

from ccns_core.jit import helper
from ccns_imaging.vector import RUN, Singles, negative_span, polynomial

_UNSETTLED = np.float32(-1)
_LEAST_SERIES_MEAN = np.float32(1)
_SURE_SERIES_MEAN = np.float32(600)  # from here on the series errs by less than float32 rounds

_FAINT_MEAN, _FAINT_TERMS = np.float32(4), 13  # three in 10,000 such pixels have more electrons than that
_FAINT_ERROR = np.float32(2e-5)  # several times that of the float32 probabilities
_NEGLIGIBLE = np.float32(1e-12)  # keeps terms from becoming subnormal, which is slow
_EXPONENTIAL = tuple(1 / math.factorial(k) for k in range(7))
# Abramowitz and Stegun, 26.2.19: 1 - Φ(x) is half of this polynomial's power -16, to 1.5e-7.
_NORMAL_TAIL = 1.0, 0.0498673470, 0.0211410061, 0.0032776263, 0.0000380036, 0.0000488906, 0.0000053830


@helper
def fill_counts(means: Singles, most: np.float32, deviates: Singles, counts: Singles, spare: Singles) -> None:
    """Fill `counts` from `means`, each taken as between 0 and `most`. `spare` is 3 rows of scratch space."""
    clipped, steps, error_scales = spare[0], spare[1], spare[2]
    any_faint: np.bool_ = np.False_
    for i in range(len(means)):
        mean = means[i] if means[i] > np.float32(0) else np.float32(0)
        clipped[i] = mean = mean if mean < most else most
        any_faint |= mean < _FAINT_MEAN
        counts[i] = np.sqrt(mean)
        steps[i] = step = np.float32(1) / counts[i]
        error_scale = (step * step) * (step * step) if mean < _SURE_SERIES_MEAN else np.float32(0)
        error_scales[i] = error_scale if mean >= _LEAST_SERIES_MEAN else np.float32(np.nan)
    for i in range(len(means)):
        counts[i] = _series_count(clipped[i], counts[i], steps[i], error_scales[i], deviates[i])
    if any_faint:
        for i in range(len(means)):
            count = _faint_count(clipped[i], deviates[i])
            counts[i] = count if (counts[i] < 0) & (clipped[i] < _FAINT_MEAN) else counts[i]
    for start in range(0, len(means), RUN):
        first, end = negative_span(counts, start) if start + RUN <= len(means) else (start, len(means))
        for i in range(first, end):
            if counts[i] < 0:
                counts[i] = _summed_count(np.float64(clipped[i]), np.float64(deviates[i]))


@helper(inline=True)
def _series_count(
    mean: np.float32, root: np.float32, step: np.float32, error_scale: np.float32, w: np.float32
) -> np.float32:
    """The series in `step` = 1 / `root` = 1 / √mean, with errors of `error_scale`; negative if unsettled."""
    square = w * w
    terms = (
        polynomial(square, (1 / 3, 1 / 6)),
        w * polynomial(square, (-1 / 36, -1 / 72)),
        polynomial(square, (-8 / 405, 7 / 810, 1 / 270)),
        w * polynomial(square, (671 / 38880, -137 / 38880, -23 / 17280)),
    )
    whole = np.floor(mean)
    rest = polynomial(root, (mean - whole + polynomial(step, terms), w))
    bound = polynomial(square * square * square, (0.02, 0.004)) * error_scale
    highest = np.floor(rest + bound)
    return whole + highest if rest - bound >= highest else _UNSETTLED


@helper(inline=True)
def _faint_count(mean: np.float32, w: np.float32) -> np.float32:
    """`_summed_count` in float32 and without a branch; negative if rounding could have decided it."""
    one, half = np.float32(1), np.float32(0.5)
    tail, term = one / polynomial(abs(w), _NORMAL_TAIL), one / polynomial(mean / np.float32(16), _EXPONENTIAL)
    for _ in range(4):
        tail, term = tail * tail, term * term
    missing = half * tail if w < 0 else one - half * tail
    count, nearest = np.float32(0), one
    for k in range(1, _FAINT_TERMS + 1):
        missing -= term
        count += np.float32(missing > 0)
        nearest = min(nearest, abs(missing))
        term = max(term * (mean * np.float32(1 / k)), _NEGLIGIBLE)
    return count if (nearest > _FAINT_ERROR) & (missing < 0) else _UNSETTLED


@helper
def _summed_count(mean: float, w: float) -> float:
    """The least count whose cumulative probability reaches Φ(w), for a mean below 700."""
    term, tail, count = math.exp(-mean), 0.5 * math.erfc(abs(w) * math.sqrt(0.5)), 0.0
    if w < 4:
        missing = (tail if w < 0 else 1 - tail) - term
        while missing > 0:
            count += 1
            term *= mean / count
            missing -= term
        return count
    # Near 1 a sum from below has too few digits left, so the far tail is summed from above.
    while count < mean or term > 1e-24:
        count += 1
        term *= mean / count
    while count > 0 and tail > term:
        tail -= term
        term *= count / mean
        count -= 1
    return count
