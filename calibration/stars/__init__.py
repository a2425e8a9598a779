"""Attitude, lenses and mountings from the stars."""

from calibration.stars.blends import isolated_stars
from calibration.stars.bundle import RigCalibration
from calibration.stars.field import common_turn
from calibration.stars.model import LENS_PARAMETERS, lens_values
from calibration.stars.search import FOV_TOLERANCE
from calibration.stars.solve import check_hints
from calibration.stars.survey import observe_stars
from calibration.stars.triangles import NEAR_RADIUS

__all__ = [
    "FOV_TOLERANCE",
    "LENS_PARAMETERS",
    "NEAR_RADIUS",
    "RigCalibration",
    "check_hints",
    "common_turn",
    "isolated_stars",
    "lens_values",
    "observe_stars",
]
