import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from calibration import Chessboard, calibrate_chessboard, read_opencv_camera
from calibration.stars.model import lens_values
from ccns_imaging.camera.projection import Camera
from ccns_imaging.errors import ImagingError

BOARD = Chessboard(9, 6)
CAMERA = Camera(640, 480, 540.0, 540.0, 330.0, 236.0, (-0.25, 0.08, 0.001, -0.0005, 0.0))


def exact_views(count, tilt):
    rng = np.random.default_rng(0)
    views = {}
    for index in range(count):
        turn = Rotation.from_rotvec(rng.uniform(-1, 1, 3) * [tilt, tilt, 0.5])
        place = rng.uniform([-2, -2, 12], [2, 2, 16])
        views[str(index)] = CAMERA.project(turn.apply(BOARD.points - [4, 2.5, 0]) + place)
    return views


@pytest.mark.parametrize("square_pixels", [True, False])
def test_uncertainties_match_monte_carlo(square_pixels):
    rng, exact = np.random.default_rng(1), exact_views(5, 0.6)
    scores = []
    for _ in range(60):
        views = {name: rng.normal(corners, 0.1) for name, corners in exact.items()}
        fit = calibrate_chessboard(views, BOARD, 640, 480, square_pixels=square_pixels)
        sigmas = np.array(list(fit.sigmas.values()))
        scores.append((lens_values(fit.camera) - lens_values(CAMERA))[sigmas > 0] / sigmas[sigmas > 0])
    assert len(scores[0]) == 9 - square_pixels
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(scores), axis=0)), 1, atol=0.25)


def test_too_few_or_parallel_views_are_refused():
    with pytest.raises(ImagingError, match="shows in 2"):
        calibrate_chessboard(exact_views(2, 0.5), BOARD, 640, 480)
    with pytest.raises(ImagingError, match="parallel"):
        calibrate_chessboard(exact_views(5, 0.0), BOARD, 640, 480)


@pytest.mark.parametrize("image", [np.zeros((200, 300)), np.full((200, 300), np.nan), np.ones((3, 3))])
def test_no_board_is_found_in_a_blank_image(image):
    assert BOARD.find(image) is None


def test_real_photographs_give_the_camera_of_opencvs_windowless_finder(reference):
    folder = reference / "checkerboard"
    views = {path.name: cv2.imread(path, cv2.IMREAD_GRAYSCALE) for path in folder.glob("*.jpg")}
    fit = calibrate_chessboard({name: BOARD.find(image) for name, image in views.items()}, BOARD, 640, 480)
    assert len(fit.views) == 13
    assert fit.rms_px < 0.2
    assert read_opencv_camera(folder / "left_intrinsics.yml").fx == pytest.approx(535.9157, abs=1e-4)
    # That published value, from a window of 11 px, has twice the residuals.
    found = (cv2.findChessboardCornersSB(image, (9, 6), cv2.CALIB_CB_ACCURACY) for image in views.values())
    theirs = [corners for is_whole, corners in found if is_whole]
    matrix = cv2.calibrateCamera([BOARD.points] * len(theirs), theirs, (640, 480), None, None)[1]
    assert fit.camera.fx == pytest.approx(matrix[0, 0], abs=1.0)


def test_small_squares_do_not_bias_the_focal_length():
    squares = np.kron(np.indices((7, 10)).sum(axis=0) % 2, np.ones((40, 40)))[20:-20, 20:-20]  # trimmed
    board = cv2.GaussianBlur(np.pad(squares, 60, constant_values=1), (0, 0), 2)
    matrix, views = np.array([[500, 0, 322], [0, 500, 236], [0, 0, 1.0]]), {}
    for turn in (0.6, 0, 0), (0, 0.6, 0.2), (-0.5, 0.3, 0), (0.3, -0.5, -0.2), (-0.4, -0.4, 0.3):
        axes = cv2.Rodrigues(np.array(turn, float))[0][:, :2]
        warp = matrix @ np.column_stack([axes, [300 * turn[1], 200 * turn[0], 1000] - axes @ [240, 180]])
        views[str(turn)] = BOARD.find(cv2.warpPerspective(board, warp, (640, 480), borderValue=0.8))
    fit = calibrate_chessboard(views, BOARD, 640, 480)
    assert fit.rms_px < 0.1
    assert abs(fit.camera.fx - 500) < 3 * fit.sigmas["focal"] < 10


def test_a_view_of_a_bent_board_is_left_out():
    rng = np.random.default_rng(2)
    views = {name: rng.normal(corners, 0.1) for name, corners in exact_views(8, 0.6).items()}
    views["3"][:, 1] += 0.3 * (BOARD.points[:, 0] - 4) ** 2
    fit = calibrate_chessboard(views, BOARD, 640, 480)
    assert set(views) - set(fit.views) == {"3"}
    assert abs(fit.camera.fx - CAMERA.fx) < 3 * fit.sigmas["focal"]
