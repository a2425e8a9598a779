"""Attitude, lenses and mountings from the stars."""

from calibration.stars.aberration import IN_ORBIT as IN_ORBIT, ON_GROUND as ON_GROUND
from calibration.stars.alignment import (
    SWINGS as SWINGS,
    Alignment as Alignment,
    AlignmentFilter as AlignmentFilter,
    StarMeans as StarMeans,
)
from calibration.stars.blends import isolated_stars as isolated_stars
from calibration.stars.field import common_turn as common_turn
from calibration.stars.identify import can_survey as can_survey
from calibration.stars.model import LENS_PARAMETERS as LENS_PARAMETERS, lens_values as lens_values
from calibration.stars.search import FOV_TOLERANCE as FOV_TOLERANCE
from calibration.stars.solve import check_hints as check_hints
from calibration.stars.survey import observe_stars as observe_stars
from calibration.stars.triangles import NEAR_RADIUS as NEAR_RADIUS
