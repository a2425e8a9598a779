"""Statistics of two-axis residuals that are robust to outliers."""

import math

import numpy as np

from ccns_core.arrays import Bools, Floats, Ints

GATE = -2 * math.log(1e-4)
"""The chi-square, on two axes, that one good measurement in 10,000 exceeds."""

MEDIAN_CHI2 = 2 * math.log(2)
"""The median of the chi-square on two axes."""

_EXCESS_ITERATIONS = 6  # the start at the median is close, so a few are enough


def group_medians(values: Floats, groups: Ints, count: int) -> Floats:
    """The lower median of the non-negative values in each of `count` groups; zero for an empty one."""
    if not len(values):
        return np.zeros(count)
    sizes = np.bincount(groups, minlength=count)
    # One plain sort of a combined key is ten times faster than a sort on two keys.
    # The logarithm of any float is below 1024, so the fraction never reaches the next group.
    order = np.argsort(groups + np.log1p(values) / 1024)
    middles = np.cumsum(sizes) - sizes // 2 - 1
    return np.where(sizes > 0, values[order[middles]], 0.0)


def excess_variances(squares: Floats, variances: Floats, groups: Ints, count: int) -> tuple[Floats, Bools]:
    """The variance per axis that each group shows beyond its stated errors, and which members pass the gate.

    Bright stars have tiny formal errors, but share with all others the errors of the pixel response and of
    the model. The excess φ² is the maximum-likelihood solution of Σ (r²/2 - σ² - φ²) / (σ² + φ²)² = 0 over
    the inliers, reached from the median. NaN in `squares` marks an outlier.
    """
    squares = np.nan_to_num(squares, nan=1e30)
    excess = group_medians(squares, groups, count) / MEDIAN_CHI2
    for _ in range(_EXCESS_ITERATIONS):
        total = variances + excess[groups]
        weights = (squares < GATE * total) / total**2
        surplus = np.bincount(groups, weights * (squares / 2 - variances), count)
        excess = np.maximum(surplus, 0.0) / np.maximum(np.bincount(groups, weights, count), 1e-300)
    return excess, squares < GATE * (variances + excess[groups])


def inflation(chi2: Floats, freedom: Floats) -> Floats:
    """The factor on a covariance: the reduced chi-square where that is three sigma too large, and else 1."""
    freedom = np.maximum(freedom, 1.0)
    return np.where(chi2 > freedom + 3 * np.sqrt(2 * freedom) + 4, chi2 / freedom, 1.0)
