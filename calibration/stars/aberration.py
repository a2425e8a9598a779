"""The errors that an unknown velocity leaves. It shifts all the stars smoothly, so no residual shows it."""

import math

import numpy as np
from scipy.constants import speed_of_light

from ccns_core.arrays import Floats
from ccns_imaging.errors import ImagingError
from ccns_imaging.sky import direction_of

# Covariances of the barycentric velocity, in m²/s², for a speed that is known and a direction that is not.
ON_GROUND = 465.0**2 / 3 * np.eye(3)
IN_ORBIT = 7700.0**2 / 3 * np.eye(3)
_ECLIPTIC_POLE = direction_of(math.radians(270.0), math.radians(66.56))
_UNDATED = IN_ORBIT + 29_800.0**2 / 2 * (np.eye(3) - np.outer(_ECLIPTIC_POLE, _ECLIPTIC_POLE))


def velocity_errors(velocity: Floats | None, covariance: Floats | None) -> Floats:
    """Rows (k, 3), in m/s, that are one sigma of each independent error of a velocity.

    By default a given velocity is exact, and a missing one is that of any low orbit on any day of the year.
    """
    if covariance is None and velocity is not None:
        return np.zeros((0, 3))
    covariance = _UNDATED if covariance is None else covariance
    if np.shape(covariance) != (3, 3) or not np.isfinite(covariance).all():
        raise ImagingError("velocity_covariance: must be finite, with shape (3, 3)")
    variances, axes = np.linalg.eigh(covariance)
    return axes.T[variances > 0] * np.sqrt(variances[variances > 0, None])


def aberration_turns(boresights: Floats, attitudes: Floats, errors: Floats) -> Floats:
    """(..., k, 3) b x v / c: the turn that carries a direction b (..., 3) as each velocity error does.

    Both are in the axes that `attitudes` (..., 3, 3) lead to.
    """
    return np.cross(boresights[..., None, :], errors @ attitudes.mT) / speed_of_light
