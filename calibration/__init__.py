"""From frames to camera, mounting and detector parameters."""

from calibration.applying import apply_calibration, correct_frames, read_calibrated_rig
from calibration.chessboard import Chessboard, ChessboardCalibration, calibrate_chessboard
from calibration.detector.fit import DetectorCalibration, Exposure, calibrate_detector
from calibration.opencv_files import read_opencv_camera, write_opencv_camera
from calibration.stars.attitude import Attitudes, fit_attitudes
from calibration.stars.blends import isolated_stars
from calibration.stars.bundle import RigCalibration, calibrate_rig
from calibration.stars.field import MountingErrors, mounting_errors
from calibration.stars.identify import StarMatch, find_attitude
from calibration.stars.model import PARAMETERS, Priors
from calibration.stars.observations import StarObservations
from calibration.stars.solve import NoSolutionError, Solution, calibrate_camera, solve_image
from calibration.stars.survey import StarSurvey, observe_stars
from calibration.writing import (
    write_chessboard_calibration,
    write_detector_calibration,
    write_rig_calibration,
)

__all__ = [
    "PARAMETERS",
    "Attitudes",
    "Chessboard",
    "ChessboardCalibration",
    "DetectorCalibration",
    "Exposure",
    "MountingErrors",
    "NoSolutionError",
    "Priors",
    "RigCalibration",
    "Solution",
    "StarMatch",
    "StarObservations",
    "StarSurvey",
    "apply_calibration",
    "calibrate_camera",
    "calibrate_chessboard",
    "calibrate_detector",
    "calibrate_rig",
    "correct_frames",
    "find_attitude",
    "fit_attitudes",
    "isolated_stars",
    "mounting_errors",
    "observe_stars",
    "read_calibrated_rig",
    "read_opencv_camera",
    "solve_image",
    "write_chessboard_calibration",
    "write_detector_calibration",
    "write_opencv_camera",
    "write_rig_calibration",
]
