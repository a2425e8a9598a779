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


def test_real_photographs_give_the_published_camera(reference):
    folder = reference / "checkerboard"
    views = {path.name: BOARD.find(cv2.imread(path, cv2.IMREAD_GRAYSCALE)) for path in folder.glob("*.jpg")}
    camera = calibrate_chessboard(views, BOARD, 640, 480).camera
    published = read_opencv_camera(folder / "left_intrinsics.yml")
    assert published.fx == pytest.approx(535.9157, abs=1e-4)
    np.testing.assert_allclose(camera.lens[:4], published.lens[:4], atol=1.0)
