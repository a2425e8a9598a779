"""Photon transfer: shot noise makes the variance of the counts rise with their mean, by 1 / gain."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import gammaincinv

from calibration.robust import inflation
from ccns_core.arrays import Bools, Floats

BLOCK = 8
_FREEDOM = BLOCK**2 - 1
_MAX_POINTS_PER_PAIR = 24
_MIN_BLOCKS_PER_POINT = 20  # gives each point's variance to 4%
_LINEAR_SHARE = 0.7
"""Where the variance turns over at the full well, only this share of the range below it is fitted."""


@dataclass(frozen=True, eq=False)
class TransferCurve:
    """The photon-transfer curve, and the straight line through it.

    Attributes
    ----------
    levels, variances, sigmas : (k,) each point's mean in ADU, its temporal variance in ADU², and the
        standard error of that variance.
    used : (k,) which points lie below the full well, and were fitted.
    slope, slope_sigma : 1 / gain in ADU per e-, and its error; NaN if fewer than two points are usable.
    intercept : of the line at a level of zero, in ADU².
    """

    levels: Floats
    variances: Floats
    sigmas: Floats
    used: Bools
    slope: float
    slope_sigma: float
    intercept: float


def pair_points(first: np.ndarray, second: np.ndarray, saturation: float, *, lit: bool) -> Floats:
    """Rows of (level, variance, its relative error) from two frames under the same light.

    The difference cancels every fixed pattern, and taking its variance in small blocks cancels drift of the
    lamp. So the light need not be uniform: an uneven pair gives a whole curve by itself. An unlit pair
    gives one point, since its levels differ by fixed offsets that carry no shot noise.
    """
    blocks = (sliding_window_view(frame, (BLOCK, BLOCK))[::BLOCK, ::BLOCK] for frame in (first, second))
    a, b = (each.reshape(-1, BLOCK**2) for each in blocks)
    whole = (np.maximum(a, b) < saturation).all(axis=1) & np.isfinite(a + b).all(axis=1)
    a, b = a[whole], b[whole]
    if not len(a):
        return np.zeros((0, 3))
    levels, variances = (a + b).mean(axis=1, dtype=float) / 2, (a - b).var(axis=1, ddof=1, dtype=float) / 2
    count = np.clip(len(levels) // _MIN_BLOCKS_PER_POINT, 1, _MAX_POINTS_PER_PAIR if lit else 1)
    # Blocks with a cosmic ray lie beyond where one in a million should.
    limit = gammaincinv(_FREEDOM / 2, 1 - 1e-6) / gammaincinv(_FREEDOM / 2, 0.5)
    points = []
    for group in np.array_split(np.argsort(levels), count):
        group = group[variances[group] <= limit * np.quantile(variances[group], 0.75)]
        mean = variances[group].mean()
        if mean > 0:
            # Blocks at different levels scatter more than their number alone would say.
            shares = np.sum(variances[group] ** 2) / variances[group].sum() ** 2
            points.append((levels[group].mean(), mean, np.sqrt(2 * shares / (_FREEDOM + 2))))
    return np.reshape(points, (-1, 3))


def fit_transfer(points: Floats) -> TransferCurve:
    """The weighted straight line through the rows of `pair_points`, below the full well."""
    levels, variances, relative = points[np.argsort(points[:, 0])].T
    used, peak = np.ones(len(levels), bool), int(variances.argmax())
    if variances[peak:].min() < variances[peak] * (0.9 - 6 * relative.max()):
        used = levels <= levels[0] + _LINEAR_SHARE * (levels[peak] - levels[0])
    if used.sum() < 2 or np.ptp(levels[used]) == 0:
        return TransferCurve(levels, variances, variances * relative, used, np.nan, np.nan, np.nan)
    # Weights from the measured variances favour low points, so a second pass takes them from the line.
    sigmas = variances * relative
    for _ in range(2):
        line, covariance = np.polyfit(levels[used], variances[used], 1, w=1 / sigmas[used], cov="unscaled")
        sigmas = np.clip(np.polyval(line, levels), variances / 2, variances * 2) * relative
    chi2 = (((variances - np.polyval(line, levels)) / sigmas)[used] ** 2).sum()
    slope_sigma = float(np.sqrt(covariance[0, 0] * inflation(chi2, used.sum() - 2.0)))
    return TransferCurve(levels, variances, sigmas, used, float(line[0]), slope_sigma, float(line[1]))
