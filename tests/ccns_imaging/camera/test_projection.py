import math

import cv2
import numpy as np
import pytest
from astropy.wcs import WCS

from ccns_imaging.camera.projection import Camera
from ccns_imaging.errors import ImagingError
from ccns_imaging.sky.catalog import ra_dec_of

CAMERA = Camera(640, 480, 535.9, 530.0, 342.3, 235.6, (-0.266, -0.0386, 0.00178, -0.00028, 0.238))
PIXELS = np.random.default_rng(0).uniform(-0.5, [639.5, 479.5], (500, 2))


def test_projection_and_its_inverse_match_opencv():
    matrix = np.array([[535.9, 0, 342.3], [0, 530, 235.6], [0, 0, 1]])
    directions = CAMERA.unproject(PIXELS)
    theirs = cv2.projectPoints(directions, np.zeros(3), np.zeros(3), matrix, np.array(CAMERA.distortion))[0][
        :, 0
    ]
    assert theirs == pytest.approx(PIXELS, abs=1e-9)
    assert CAMERA.project(5 * directions) == pytest.approx(theirs, abs=1e-9)
    assert np.linalg.norm(directions, axis=1) == pytest.approx(1)


def test_the_pinhole_is_astropys_tangent_projection():
    camera, wcs = Camera.from_fov(640, 480, math.radians(30)), WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [320.5, 240.5]
    wcs.wcs.cdelt = [math.degrees(math.tan(math.radians(15)) / 320)] * 2
    ra, dec = np.degrees(ra_dec_of(camera.unproject(PIXELS)[:, [2, 0, 1]]))
    assert np.column_stack(wcs.wcs_world2pix(ra, dec, 0)) == pytest.approx(PIXELS, abs=1e-8)
    assert math.tan(camera.corner_angle) == pytest.approx(400 / camera.fx)


def test_sky_behind_the_camera_or_past_the_fold_of_its_distortion_is_never_on_the_frame():
    barrel = Camera(640, 480, 500.0, 500.0, 319.5, 239.5, (-0.1, 0, 0, 0, 0))
    assert np.isnan(barrel.project(np.array([[0, 0, -1.0], [1, 0, 0], [3.16, 0, 1]]))).all()
    assert np.isnan(barrel.unproject(np.array([5000.0, 0]))).all()


def test_the_frame_ends_half_a_pixel_beyond_the_outer_centres():
    places = np.array([[-0.5, 0], [-0.51, 0], [639.5, 479.5], [0, 479.6], [np.nan, 0]])
    assert CAMERA.contains(places).tolist() == [True, False, True, False, False]


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"width": 0}, "width"),
        ({"fy": -1.0}, "fy"),
        ({"cx": math.nan}, "cx"),
        ({"distortion": (0, 0)}, "distortion"),
    ],
)
def test_an_impossible_camera_is_refused(change, field):
    with pytest.raises(ImagingError, match=field):
        Camera(**{"width": 9, "height": 9, "fx": 1.0, "fy": 1.0, "cx": 0.0, "cy": 0.0, **change})


FISHEYE = Camera(1280, 960, 380.0, 382.0, 630.2, 485.7, (-0.02, 0.004, -0.001, 0.0001), "fisheye")


def test_a_fisheye_agrees_with_opencv():
    directions = np.random.default_rng(0).normal(size=(500, 3))
    directions[:, 2] = np.abs(directions[:, 2])
    directions[0] = 0, 0, 1
    matrix = np.array([[FISHEYE.fx, 0, FISHEYE.cx], [0, FISHEYE.fy, FISHEYE.cy], [0, 0, 1]])
    terms = np.array(FISHEYE.distortion)
    theirs = cv2.fisheye.projectPoints(directions[:, None], np.zeros(3), np.zeros(3), matrix, terms)[0][:, 0]
    np.testing.assert_allclose(FISHEYE.project(directions), theirs, atol=1e-9)
    units = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    np.testing.assert_allclose(FISHEYE.unproject(theirs), units, atol=1e-12)


def test_a_fisheye_sees_behind_itself():
    camera = Camera.from_fov(1000, 1000, math.radians(200), "fisheye")
    behind = [math.sin(math.radians(100)), 0, math.cos(math.radians(100))]
    np.testing.assert_allclose(camera.project(behind), [999.5, 499.5])
    np.testing.assert_allclose(camera.unproject([999.5, 499.5]), behind, atol=1e-12)
    assert math.degrees(camera.corner_angle) == pytest.approx(100 * math.sqrt(2))
    assert np.isnan(camera.project([0, 0, -1])).all() and np.isnan(camera.unproject([2000, 500])).all()
