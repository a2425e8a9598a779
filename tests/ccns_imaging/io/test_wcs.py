import cv2
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy.spatial.transform import Rotation

from ccns_imaging.camera.projection import Camera
from ccns_imaging.io.wcs import wcs_values
from ccns_imaging.sky.catalog import aberrate, direction_of, ra_dec_of

LENS = Camera(800, 480, 1500.0, 1503.0, 410.3, 231.8, (-0.12, 0.05, 4e-4, -7e-4, 0.01))


@pytest.mark.parametrize("side", [1024, 1023])
def test_the_boresight_is_the_centre_of_the_frame(side):
    attitude = Rotation.random(rng=1).as_matrix()
    header = fits.Header(wcs_values(Camera.from_fov(side, side, 0.5), attitude))
    assert header["CTYPE1"] == "RA---TAN"
    centre = (side - 1) / 2
    ra, dec = np.radians(WCS(header).all_pix2world(centre, centre, 0))
    np.testing.assert_allclose(direction_of(ra, dec), attitude[2], atol=1e-12)


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("velocity", [None, np.array([2e4, -2.5e4, 1e4])])
@pytest.mark.parametrize("attitude", [np.eye(3), Rotation.random(rng=2).as_matrix()], ids=["pole", "any"])
def test_astropy_puts_stars_where_opencv_does(attitude, velocity, mirrored):
    header = fits.Header(wcs_values(LENS, attitude, velocity, mirrored))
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


WIDE_LENSES = {
    "barrel": Camera(752, 480, 460.0, 460.0, 375.5, 239.5, (-0.28, 0.07, 0, 0, 0)),
    "decentred barrel": Camera(752, 480, 458.6, 457.3, 367.2, 248.4, (-0.283, 0.074, 2e-4, -5e-4, 0)),
    "folding barrel": Camera(752, 480, 460.0, 460.0, 375.5, 239.5, (-0.3, 0, 0, 0, 0)),
    "pincushion": Camera(752, 480, 300.0, 300.0, 375.5, 239.5, (0.3, 0.1, 0, 0, 0)),
    "equidistant": Camera.from_fov(1024, 1024, np.pi, "fisheye"),
    "past the hemisphere": Camera(800, 600, 240.0, 240.0, 401.0, 297.0, (-0.01, 0.001, 0, 0), "fisheye"),
    "equisolid": Camera(1024, 1024, 362.0, 362.0, 511.5, 511.5, (-1 / 24, 1 / 1920, 0, 0), "fisheye"),
    "all round": Camera.from_fov(1920, 1080, 2 * np.pi * 0.9, "fisheye"),
    "image circle": Camera(1920, 1080, 400.0, 401.0, 950.0, 545.0, (-0.06, -0.004, 0, 0), "fisheye"),
}


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("name", WIDE_LENSES)
def test_a_wide_lens_has_a_true_wcs_wherever_light_falls(name, mirrored):
    camera, attitude = WIDE_LENSES[name], Rotation.random(rng=1).as_matrix()
    velocity = np.array([2e4, -2.5e4, 1e4])
    header = fits.Header(wcs_values(camera, attitude, velocity, mirrored))
    wcs = WCS(fits.Header.fromstring(header.tostring()))
    stars = Rotation.random(20_000, rng=0).apply([0, 0, 1])
    pixels = camera.project(aberrate(stars, velocity) @ attitude.T)
    # Where a lens model folds back, a pixel no longer tells one direction from the next.
    is_lit = camera.contains(pixels) & np.isfinite(camera.project(stars @ attitude.T - [0, 0, 0.02])[:, 0])
    stars, pixels = stars[is_lit], pixels[is_lit]
    stored = pixels * [1 - 2 * mirrored, 1] + [mirrored * (camera.width - 1), 0]
    seen = aberrate(direction_of(*np.radians(wcs.all_pix2world(stored, 0)).T), velocity) @ attitude.T
    np.testing.assert_allclose(camera.project(seen), pixels, atol=0.01)
    np.testing.assert_allclose(wcs.all_world2pix(*np.degrees(ra_dec_of(stars)), 0), stored.T, atol=0.01)
