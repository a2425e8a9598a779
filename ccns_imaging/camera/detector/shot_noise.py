"""Exact Poisson counts from normal deviates: the count is the Poisson quantile of Φ(deviate).

A first pass settles nearly all pixels: an asymptotic series or, under an even, dark sky, the deviates at
which that sky's count steps up. Those that it leaves are gathered, and settled by summing the distribution:
in a vector loop if they are faint, since the series is poor there, and else one by one.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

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

_UNROLLED = 32  # pixels that the compiler's vector loops take at once; a remainder goes one by one
_SKY_STEPS, _BRIGHTEST_SKY = 16, 8.0  # under 1% of such a sky's pixels have more electrons than that
_SKY_SAMPLE, _LEAST_SKY_SHARE = 509, 0.8


class EvenSky(NamedTuple):
    """The mean that most pixels share, or else -1, and the deviates above which its count steps up."""

    mean: np.float32
    steps: Singles


_NO_SKY = EvenSky(np.float32(-1), np.zeros(_SKY_STEPS, np.float32))


def even_sky(means: Singles) -> EvenSky:
    """That of some pixels, if they are many. It changes no count, and saves half of a dark frame's time."""
    if len(means) < _SKY_SAMPLE**2:
        return _NO_SKY
    sample = np.sort(means[:: len(means) // _SKY_SAMPLE])
    mean = sample[len(sample) // 2]
    if not 0 < mean < _BRIGHTEST_SKY or np.mean(sample == mean) < _LEAST_SKY_SHARE:
        return _NO_SKY
    exact = -special.ndtri(special.pdtrc(np.arange(_SKY_STEPS), float(mean)))
    steps = exact.astype(np.float32)
    return EvenSky(mean, np.where(steps > exact, np.nextafter(steps, -np.inf), steps))


@helper
def fill_counts(
    means: Singles, most: np.float32, sky: EvenSky, deviates: Singles, spare: Singles, places: np.ndarray
) -> None:
    """Fill `spare[0]` with counts, from `means` taken as between 0 and `most`.

    `spare` has 7 rows of finite numbers. They, and the int32 `places`, are longer than `means` by `RUN`.
    """
    counts, left_means, left_deviates, left_counts = spare[0], spare[1], spare[2], spare[3]
    if sky.mean < 0:
        _fill_by_series(means, most, deviates, counts, spare[4:], means[0] < _LEAST_SERIES_MEAN)
    else:
        for i in range(len(means)):
            count = np.int32(0)
            for k in range(_SKY_STEPS):
                count = np.int32(count + (deviates[i] > sky.steps[k]))
            counts[i] = np.float32(count) if (means[i] == sky.mean) & (count < _SKY_STEPS) else _UNSETTLED
    left, any_faint = 0, np.False_
    for start in range(0, len(means), RUN):
        first, end = negative_span(counts, start)
        for i in range(first, min(end, len(means))):
            places[np.uint64(left)] = i  # The next overwrites a settled one: a branch would be slower.
            left += counts[np.uint64(i)] < 0
    for j in range(left):
        left_means[j], left_deviates[j] = _clipped(means[places[j]], most), deviates[places[j]]
        left_counts[j], any_faint = _UNSETTLED, any_faint | (left_means[j] < _FAINT_MEAN)
    if any_faint or sky.mean >= 0:
        padded = left_means[: left + -left % _UNROLLED]
        _fill_by_series(padded, most, left_deviates, left_counts, spare[4:], any_faint)
    for j in range(left):
        if left_counts[j] < 0:
            left_counts[j] = _summed_count(np.float64(left_means[j]), np.float64(left_deviates[j]))
        counts[places[j]] = left_counts[j]


@helper(inline=True)
def _clipped(mean: np.float32, most: np.float32) -> np.float32:
    mean = mean if mean > np.float32(0) else np.float32(0)
    return mean if mean < most else most


@helper
def _fill_by_series(
    means: Singles, most: np.float32, deviates: Singles, counts: Singles, spare: Singles, sums_faint: np.bool_
) -> None:
    clipped, steps, error_scales = spare[0], spare[1], spare[2]
    for i in range(len(means)):
        clipped[i] = mean = _clipped(means[i], most)
        counts[i] = np.sqrt(mean)
        steps[i] = step = np.float32(1) / counts[i]
        error_scale = (step * step) * (step * step) if mean < _SURE_SERIES_MEAN else np.float32(0)
        error_scales[i] = error_scale if mean >= _LEAST_SERIES_MEAN else np.float32(np.nan)
    for i in range(len(means)):
        counts[i] = _series_count(clipped[i], counts[i], steps[i], error_scales[i], deviates[i])
    if sums_faint:
        for i in range(len(means)):
            count = _faint_count(clipped[i], deviates[i])
            counts[i] = count if (counts[i] < 0) & (clipped[i] < _FAINT_MEAN) else counts[i]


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
