"""Ground calibration of one camera from photographs of a chessboard, by OpenCV."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress

import cv2
import numpy as np

from calibration.stars.model import LENS_PARAMETERS, Priors, lens_derivatives
from ccns_core.arrays import Floats
from ccns_imaging.camera import Camera
from ccns_imaging.errors import ImagingError

MIN_VIEWS = 3  # the fewest planes that determine all of a camera matrix
MAX_VIEWS = 500
MAX_CORNERS = 100
_MIN_TILT_SPREAD = math.radians(5)  # boards that are nearer to parallel leave the focal length open
_WINDOW_SHARE = 0.25  # of the smallest square; from 0.4 on, other edges pull on the corners
_LEAST_WINDOW_PX = 2
_WORST_VIEW = 3.0  # times the median view's RMS
_EXACT_PX = 0.01  # smaller residuals say nothing against a view


@dataclass(frozen=True)
class Chessboard:
    """A calibration target.

    Attributes
    ----------
    columns, rows : the number of inner corners, where four squares meet, along each side.
    """

    columns: int
    rows: int

    def __post_init__(self) -> None:
        if not 3 <= min(self.columns, self.rows) <= max(self.columns, self.rows) <= MAX_CORNERS:
            raise ImagingError(f"corners: {self.columns}x{self.rows} is outside 3 to {MAX_CORNERS} a side")

    @property
    def points(self) -> np.ndarray:
        """(corners, 3) in units of one square, whose size has no bearing on the lens."""
        return np.array([(x, y, 0) for y in range(self.rows) for x in range(self.columns)], np.float32)

    def find(self, image: np.ndarray, window_px: int | None = None) -> Floats | None:
        """Locate the board's corners.

        Parameters
        ----------
        image : (height, width) grey levels.
        window_px : int, optional
            The half-width within which each corner is refined; by default a quarter of the smallest square.

        Returns
        -------
        ndarray or None : (corners, 2) pixels (x, y), or None if the whole board does not show.
        """
        grey = np.nan_to_num(np.asarray(image, np.float32), posinf=0.0, neginf=0.0)
        if min(grey.shape) < 2 * (window_px or _LEAST_WINDOW_PX) + 16:
            return None
        low, high = np.percentile(grey, [0.1, 99.9])
        levels = (np.clip((grey - low) / max(high - low, 1e-30), 0, 1) * 255).astype(np.uint8)
        flags = cv2.CALIB_CB_ADAPTIVE_THRESH | cv2.CALIB_CB_NORMALIZE_IMAGE | cv2.CALIB_CB_FAST_CHECK
        found, corners = cv2.findChessboardCorners(levels, (self.columns, self.rows), flags=flags)
        if not found:
            return None
        grid = corners.reshape(self.rows, self.columns, 2)
        square_px = min(np.linalg.norm(np.diff(grid, axis=axis), axis=2).min() for axis in (0, 1))
        window_px = window_px or max(int(_WINDOW_SHARE * square_px), _LEAST_WINDOW_PX)
        criteria = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 30, 1e-4)
        refined = cv2.cornerSubPix(grey, corners, (window_px, window_px), (-1, -1), criteria)
        return refined.reshape(-1, 2).astype(float)


@dataclass(frozen=True, eq=False)
class ChessboardCalibration:
    """A camera fitted to v views of n corners.

    Attributes
    ----------
    camera : the fitted lens.
    views : the names of the views that were used.
    sigmas : the standard error of each lens parameter, taking the corners' errors as independent.
    undetermined : the parameters that are known no better than for a lens not yet calibrated.
    corners, residuals_px : (v, n, 2) measured, and measured minus modelled.
    """

    camera: Camera
    sigmas: dict[str, float]
    undetermined: tuple[str, ...]
    views: tuple[str, ...]
    corners: Floats
    residuals_px: Floats

    @property
    def view_rms_px(self) -> Floats:
        """(v,) the root mean square length of each view's residuals."""
        return np.sqrt((self.residuals_px**2).sum(axis=2).mean(axis=1))

    @property
    def rms_px(self) -> float:
        """The root mean square length of all the residuals."""
        return float(np.sqrt(np.mean(self.view_rms_px**2)))


def calibrate_chessboard(
    views: Mapping[str, Floats], board: Chessboard, width: int, height: int, *, square_pixels: bool = True
) -> ChessboardCalibration:
    """Fit a camera to views of a chessboard.

    A view whose RMS residual is over three times the median view's would bias the lens, and is left out.

    Parameters
    ----------
    views : the corners that `Chessboard.find` gave, under a name for each view.
    board : the target.
    width, height : of the images, in pixels.
    square_pixels : hold fx equal to fy.

    Returns
    -------
    ChessboardCalibration : the camera, with its errors and residuals.

    Raises
    ------
    ImagingError : for under three views, or boards so nearly parallel that the focal length is open.

    Examples
    --------
    >>> import cv2
    >>> board, camera = Chessboard(9, 6), Camera(640, 480, 500.0, 500.0, 320.0, 240.0)
    >>> tilts = {"a": (0.5, 0.0, 0.0), "b": (0.0, 0.5, 0.0), "c": (-0.3, -0.3, 0.0)}
    >>> posed = {name: board.points @ cv2.Rodrigues(np.array(tilt))[0] for name, tilt in tilts.items()}
    >>> views = {name: camera.project(points + (-4, -3, 14)) for name, points in posed.items()}
    >>> round(calibrate_chessboard(views, board, 640, 480).camera.fx)
    500
    """
    if not MIN_VIEWS <= len(views) <= MAX_VIEWS:
        raise ImagingError(
            f"images: a board of {board.columns}x{board.rows} inner corners shows in {len(views)}, "
            f"and {MIN_VIEWS} to {MAX_VIEWS} are needed"
        )
    corners = np.array(list(views.values()))
    targets, seen = [board.points] * len(corners), list(corners.astype(np.float32))
    flags = cv2.CALIB_FIX_ASPECT_RATIO if square_pixels else 0
    try:
        result = cv2.calibrateCamera(targets, seen, (width, height), np.eye(3), np.zeros(5), flags=flags)
    except cv2.error as error:
        raise ImagingError(f"images: these views determine no camera: {error.err}") from None
    matrix, distortion, turns, shifts = result[1:]
    normals = np.array([cv2.Rodrigues(turn)[0][:, 2] for turn in turns])
    if not np.abs(normals @ normals.T).min() < math.cos(_MIN_TILT_SPREAD):
        raise ImagingError("images: the boards are nearly parallel, so the focal length is open; tilt them")
    (fx, _, cx), (_, fy, cy), _ = matrix.tolist()
    camera = Camera(width, height, fx, fy, cx, cy, tuple(distortion.ravel().tolist()))
    poses = zip(turns, shifts, strict=True)
    projections = [cv2.projectPoints(board.points, *pose, matrix, distortion) for pose in poses]
    residuals = corners - np.reshape([pixels for pixels, _ in projections], corners.shape)
    errors = _standard_errors([jacobian for _, jacobian in projections], residuals, camera, square_pixels)
    sigmas = dict(zip(LENS_PARAMETERS, errors.tolist(), strict=True))
    prior_sigmas = Priors().lens_sigmas(camera)
    weak = np.array(LENS_PARAMETERS)[~((errors > 0) & (errors < prior_sigmas / 2))].tolist()
    fit = ChessboardCalibration(camera, sigmas, tuple(weak), tuple(views), corners, residuals)
    is_sound = fit.view_rms_px <= _WORST_VIEW * max(np.median(fit.view_rms_px), _EXACT_PX)
    if is_sound.all() or is_sound.sum() < MIN_VIEWS:
        return fit
    others = dict(compress(views.items(), is_sound))
    return calibrate_chessboard(others, board, width, height, square_pixels=square_pixels)


def _standard_errors(
    jacobians: list[np.ndarray], residuals: Floats, camera: Camera, square_pixels: bool
) -> Floats:
    """From OpenCV's Jacobians, whose columns are a view's pose, fx, fy, cx, cy and the distortion."""
    free = np.array([name != "aspect" or not square_pixels for name in LENS_PARAMETERS])
    rows = []
    for jacobian in jacobians:
        pose, lens = np.linalg.qr(jacobian[:, :6])[0], jacobian[:, 6:] @ lens_derivatives(camera)[:, free]
        rows.append(lens - pose @ (pose.T @ lens))
    variance = (residuals**2).sum() / (residuals.size - 6 * len(jacobians) - free.sum())
    errors = np.zeros(len(free))
    errors[free] = math.sqrt(variance) * np.linalg.norm(np.linalg.pinv(np.vstack(rows)), axis=1)
    return errors
