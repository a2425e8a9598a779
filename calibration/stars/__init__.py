"""Attitude, lenses and mountings from the stars."""

from calibration.stars.aberration import IN_ORBIT, ON_GROUND
from calibration.stars.alignment import SWINGS, Alignment, AlignmentFilter, StarMeans
from calibration.stars.blends import isolated_stars
from calibration.stars.bundle import RigCalibration
from calibration.stars.field import common_turn
from calibration.stars.identify import can_survey
from calibration.stars.model import LENS_PARAMETERS, lens_values
from calibration.stars.search import FOV_TOLERANCE
from calibration.stars.solve import check_hints
from calibration.stars.survey import observe_stars
from calibration.stars.triangles import NEAR_RADIUS

__all__ = [
    "FOV_TOLERANCE",
    "IN_ORBIT",
    "LENS_PARAMETERS",
    "NEAR_RADIUS",
    "ON_GROUND",
    "SWINGS",
    "Alignment",
    "AlignmentFilter",
    "RigCalibration",
    "StarMeans",
    "can_survey",
    "check_hints",
    "common_turn",
    "isolated_stars",
    "lens_values",
    "observe_stars",
]
