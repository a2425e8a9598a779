from .applying import apply_calibration, read_calibrated_rig
from .chessboard import Chessboard, calibrate_chessboard
from .detector.fit import Exposure, calibrate_detector
from .opencv_files import read_opencv_camera, write_opencv_camera
from .stars.attitude import fit_attitudes
from .stars.bundle import calibrate_rig
from .stars.field import mounting_errors
from .stars.identify import find_attitude
from .stars.model import PARAMETERS, Priors
from .stars.observations import StarObservations
from .stars.solve import NoSolutionError, calibrate_camera, solve_image

__all__ = [
    "PARAMETERS",
    "Chessboard",
    "Exposure",
    "NoSolutionError",
    "Priors",
    "StarObservations",
    "apply_calibration",
    "calibrate_camera",
    "calibrate_chessboard",
    "calibrate_detector",
    "calibrate_rig",
    "find_attitude",
    "fit_attitudes",
    "mounting_errors",
    "read_calibrated_rig",
    "read_opencv_camera",
    "solve_image",
    "write_opencv_camera",
]
