import cv2
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy.spatial.transform import Rotation

from ccns_imaging.camera.projection import Camera
from ccns_imaging.io.wcs import wcs_header
from ccns_imaging.sky.catalog import aberrate, direction_of

LENS = Camera(800, 480, 1500.0, 1503.0, 410.3, 231.8, (-0.12, 0.05, 4e-4, -7e-4, 0.01))


@pytest.mark.parametrize("side", [1024, 1023])
def test_the_boresight_is_the_centre_of_the_frame(side):
    attitude = Rotation.random(rng=1).as_matrix()
    header = wcs_header(Camera.from_fov(side, side, 0.5), attitude)
    assert header["CTYPE1"] == "RA---TAN"
    centre = (side - 1) / 2
    ra, dec = np.radians(WCS(header).all_pix2world(centre, centre, 0))
    np.testing.assert_allclose(direction_of(ra, dec), attitude[2], atol=1e-12)


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("velocity", [None, np.array([2e4, -2.5e4, 1e4])])
@pytest.mark.parametrize("attitude", [np.eye(3), Rotation.random(rng=2).as_matrix()], ids=["pole", "any"])
def test_astropy_puts_stars_where_opencv_does(attitude, velocity, mirrored):
    header = wcs_header(LENS, attitude, velocity, mirrored=mirrored)
    fits.PrimaryHDU(np.zeros((480, 800), np.uint8), header).verify("exception")
    wcs = WCS(fits.Header.fromstring(header.tostring()))
    pixels = np.random.default_rng(0).uniform(0, [799, 479], (200, 2))
    stars = direction_of(*np.radians(wcs.all_pix2world(pixels, 0)).T)
    seen = (stars if velocity is None else aberrate(stars, velocity)) @ attitude.T
    matrix = np.array([[LENS.fx, 0, LENS.cx], [0, LENS.fy, LENS.cy], [0, 0, 1]])
    expected = cv2.projectPoints(seen, np.zeros(3), np.zeros(3), matrix, np.array(LENS.distortion))[0][:, 0]
    if mirrored:
        expected[:, 0] = 799 - expected[:, 0]
    np.testing.assert_allclose(pixels, expected, atol=2e-4)
    np.testing.assert_allclose(wcs.sip_foc2pix(wcs.sip_pix2foc(pixels, 1), 1), pixels, atol=3e-4)


def test_a_fisheye_has_a_wcs_beyond_the_hemisphere():
    camera = Camera(800, 600, 240.0, 240.0, 401.0, 297.0, (-0.01, 0.001, 0.0, 0.0), "fisheye")
    attitude = Rotation.random(rng=1).as_matrix()
    pixels = np.random.default_rng(0).uniform((0, 0), (799, 599), (200, 2))
    seen = WCS(wcs_header(camera, attitude)).pixel_to_world(*pixels.T).cartesian.xyz.value.T @ attitude.T
    assert seen[:, 2].min() < -0.2
    np.testing.assert_allclose(camera.project(seen), pixels, atol=0.02)
