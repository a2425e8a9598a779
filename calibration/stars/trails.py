"""How far a camera turned during its exposure, from the trails of its stars."""

import math
from typing import NamedTuple

import numpy as np

from calibration.stars.model import pixel_jacobians
from ccns_core.arrays import Floats
from ccns_imaging.camera import Camera

# A trail shorter than either of these cannot be told from an oval PSF.
_SHORTEST_TRAIL_PX = 4.0
_SHORTEST_TRAIL_SIGMAS = 2.0


class ExposureTurn(NamedTuple):
    """A rotation vector (3,) in radians, known but for its sign, and its covariance (3, 3)."""

    vector: Floats
    covariance: Floats


def fit_turn(
    camera: Camera, pixels: Floats, trails: Floats, error_px: float, psf_sigma_px: float
) -> ExposureTurn | None:
    """The turn, in the camera's axes, that draws these trails (n, 2); None if they are too short to tell.

    The trails come from one smooth field, so they share their sign and their error, which does not shrink
    with their number. Whatever part of them no rotation can draw is added to that error.
    """
    rms_length = math.sqrt(2 * np.mean(trails**2))
    if rms_length < max(_SHORTEST_TRAIL_PX, _SHORTEST_TRAIL_SIGMAS * psf_sigma_px):
        return None
    design = pixel_jacobians(camera, camera.unproject(pixels))[:, :, :3].reshape(-1, 3)
    vector = np.linalg.pinv(design) @ trails.ravel()
    unexplained_px = math.sqrt(np.mean((trails.ravel() - design @ vector) ** 2))
    covariance = np.linalg.inv(design.T @ design / len(pixels)) * (error_px**2 + unexplained_px**2)
    return ExposureTurn(vector, covariance)
