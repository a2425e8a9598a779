"""From frames to camera, mounting and detector parameters."""

from calibration.stars.attitude import Attitudes, fit_attitudes
from calibration.stars.bundle import RigCalibration, calibrate_rig
from calibration.stars.field import MountingErrors, mounting_errors
from calibration.stars.identify import StarMatch, find_attitude
from calibration.stars.model import PARAMETERS, Priors
from calibration.stars.observations import StarObservations

__all__ = [
    "PARAMETERS",
    "Attitudes",
    "MountingErrors",
    "Priors",
    "RigCalibration",
    "StarMatch",
    "StarObservations",
    "calibrate_rig",
    "find_attitude",
    "fit_attitudes",
    "mounting_errors",
]
