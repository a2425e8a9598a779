"""Wahba's problem: the attitude that best carries inertial directions onto those measured in the body.

It stands here because star fitting and positioning both need it, and their packages share nothing else.
"""

from typing import NamedTuple

import numpy as np

_LEAST_INFORMATION_SHARE = 1e-9  # below this, rounding decides the roll about a lone direction


class WahbaSolution(NamedTuple):
    """One solution for each attitude profile matrix."""

    body_from_inertial: np.ndarray  # (..., 3, 3)
    covariance: np.ndarray  # (..., 3, 3) of the error's turn in body axes, for weights of 1/σ² in rad⁻²
    determined: np.ndarray  # (...) whether the directions fix all three axes; if not, the covariance is zero


def solve_wahba(profiles: np.ndarray) -> WahbaSolution:
    """Minimise Σ w |b − A r|² by Markley's SVD method, from profile matrices Σ w b rᵀ (..., 3, 3)."""
    left, singular, right = np.linalg.svd(profiles)
    handedness = np.sign(np.linalg.det(left @ right))
    left[..., 2] *= handedness[..., None]
    singular[..., 2] *= handedness

    # The information about each left singular vector is the sum of the other two singular values.
    information = singular.sum(axis=-1, keepdims=True) - singular
    determined = information[..., 0] > _LEAST_INFORMATION_SHARE * singular[..., 0]
    information[~determined] = np.inf
    covariance = (left / information[..., None, :]) @ left.mT
    return WahbaSolution(left @ right, covariance, determined)
