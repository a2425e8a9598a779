"""Thresholds for the χ² tests that screen measurements."""

import numpy as np
from scipy.special import chdtri

FALSE_ALARM = 1e-6
"""How often a test rejects a good measurement."""


def outlier_threshold(chi_square: np.ndarray, freedom: int) -> float:
    """The χ² that marks an outlier, raised as far as the median of the values exceeds its expectation."""
    return chdtri(freedom, FALSE_ALARM) * max(float(np.median(chi_square) / chdtri(freedom, 0.5)), 1.0)
