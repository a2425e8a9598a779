import math

import cv2
import galsim
import numpy as np
import pytest

from ccns_imaging.camera.detector.model import Detector
from ccns_imaging.camera.optics.psf import Airy, Gaussian, Moffat, Optics, Sampled
from ccns_imaging.camera.projection import Camera
from ccns_imaging.errors import ImagingError
from ccns_imaging.render.fixed_scene import FixedScene
from ccns_imaging.sky.catalog import StarCatalog

EXACT = galsim.GSParams(maxk_threshold=1e-5, folding_threshold=1e-3, kvalue_accuracy=1e-6)
FWHM = 0.6 * 2.35482
PLACES = [(40.0, 24.0), (40.5, 23.5), (39.27, 24.81)]


def drawn(profile, x, y, method="fft"):
    image = galsim.ImageD(80, 48, xmin=0, ymin=0, scale=1)
    return profile.withGSParams(EXACT).drawImage(image, center=(x, y), method=method).array


def assert_matches(render, profile, method="fft", electrons=1e4, **settings):
    for x, y in PLACES:
        ours = render([(x, y, electrons)], **settings).expected_electrons(0, 0)
        theirs = electrons * drawn(profile, x, y, method)
        assert np.abs(ours - theirs).max() < 1e-3 * theirs.max()


@pytest.mark.parametrize(("sigma", "electrons"), [(0.3, 1e4), (0.6, 20), (0.6, 1e6), (3.0, 1e4)])
def test_gaussian_stars_match_galsim(render, sigma, electrons):
    assert_matches(render, galsim.Gaussian(sigma=sigma), electrons=electrons, sigma=sigma)


@pytest.mark.parametrize(
    ("psf", "profile"),
    [
        (
            Gaussian(ellipticity=0.4, angle=0.5),
            galsim.Gaussian(sigma=0.6).shear(q=0.6, beta=0.5 * galsim.radians),
        ),
        (Moffat(2.5), galsim.Moffat(2.5, fwhm=FWHM)),
        (
            Moffat(4, ellipticity=0.2, angle=2),
            galsim.Moffat(4, fwhm=FWHM).shear(q=0.8, beta=2 * galsim.radians),
        ),
        (Airy(), galsim.Airy(FWHM / 1.028994)),
    ],
    ids=["elliptical", "moffat", "elliptical moffat", "airy"],
)
def test_other_shapes_match_galsim(render, psf, profile):
    assert_matches(render, profile, optics=Optics(psf), sigma=0.6 * psf.matched_sigma)


def test_defocused_airy_matches_galsim(render):
    psf, zernike = Airy(0.5), 0.5 / (2 * math.sqrt(3))
    profile = galsim.OpticalPSF(FWHM / 1.028994, defocus=zernike, pad_factor=2, oversampling=2)
    ours = render([(39.27, 24.81, 1e5)], optics=Optics(psf), sigma=0.6 * psf.matched_sigma)
    theirs = (
        1e5 * profile.drawImage(galsim.ImageD(80, 48, xmin=0, ymin=0, scale=1), center=(39.27, 24.81)).array
    )
    # GalSim samples the pupil on a grid, which limits the agreement.
    assert np.abs(ours.expected_electrons(0, 0) - theirs).max() < 5e-3 * theirs.max()


def test_defocus_dims_the_centre_as_the_closed_form_says():
    centre = np.zeros(1)
    assert Airy(0.3).density(centre, centre) / Airy().density(centre, centre) == pytest.approx(
        np.sinc(0.3) ** 2
    )


def test_a_sampled_psf_keeps_its_orientation(render):
    profile = galsim.Gaussian(sigma=0.7) * 0.8 + galsim.Gaussian(sigma=0.6).shift(1.5, -0.75) * 0.2
    psf = Sampled.of(7 * profile.drawImage(nx=51, ny=40, scale=0.25, method="no_pixel").array)
    assert_matches(render, profile, optics=Optics(psf), sigma=psf.matched_sigma / 4)


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (np.ones((2, 9)), "samples a side"),
        (np.full((5, 5), np.nan), "NaN"),
        (np.zeros((5, 5)), "positive sum"),
    ],
)
def test_an_impossible_psf_image_is_refused(image, cause):
    with pytest.raises(ImagingError, match=cause):
        Sampled.of(image)


def test_fill_factor_as_geometry_matches_galsim(render):
    profile = galsim.Convolve(galsim.Gaussian(sigma=0.35), galsim.Pixel(math.sqrt(0.44)))
    assert_matches(
        render, profile, "no_pixel", sigma=0.35, detector=Detector(dark_e_per_s=0, subpixel_fill=True)
    )


@pytest.mark.parametrize("psf", [Gaussian(), Moffat(4)])
def test_the_psf_grows_towards_the_corners(render, psf):
    for x, y in [(39.5, 23.5), (20.2, 30.9), (70.4, 8.1)]:
        fwhm = FWHM * (1 + 0.3 * ((x - 39.5) ** 2 + (y - 23.5) ** 2) / (40**2 + 24**2))
        theirs = 1e4 * drawn(
            galsim.Gaussian(fwhm=fwhm) if psf == Gaussian() else galsim.Moffat(4, fwhm=fwhm), x, y
        )
        ours = render([(x, y, 1e4)], optics=Optics(psf, corner_growth=0.3), sigma=0.6 * psf.matched_sigma)
        assert np.abs(ours.expected_electrons(0, 0) - theirs).max() < 1e-3 * theirs.max()


def test_a_distorted_star_lands_where_opencv_puts_it_and_dims_by_the_cosine(render, moments):
    camera = Camera(80, 48, 90.0, 95.0, 41.0, 22.0, (-0.2, 0.05, 0.003, -0.002, 0.01))
    direction = np.array([[0.3, -0.15, 1.0]]) / math.hypot(0.3, 0.15, 1)
    matrix = np.array([[90.0, 0, 41], [0, 95, 22], [0, 0, 1]])
    expected = cv2.projectPoints(direction, np.zeros(3), np.zeros(3), matrix, np.array(camera.distortion))[0]
    sky = {"catalog": StarCatalog(np.array([1]), direction, np.zeros(1))}
    flux, centre, _ = moments(render(camera=camera, sigma=0.9, sky=sky).expected_electrons(0, 0))
    assert centre == pytest.approx(expected.ravel(), abs=1e-5)
    assert flux == pytest.approx(8.94e5 * direction[0, 2], rel=0.005)


def test_distortion_that_folds_the_image_is_refused(render):
    with pytest.raises(ImagingError, match="folds"):
        render(camera=Camera(80, 48, 50.0, 50.0, 39.5, 23.5, (-1.0, 0, 0, 0, 0)))


def test_vignetting_dims_stars_and_sky_but_not_the_dark_current(render):
    settings = {"optics": Optics(vignetting=0.4), "detector": Detector(dark_e_per_s=100)}
    y, x = np.indices((48, 80))
    passed = 1 - 0.4 * ((x - 39.5) ** 2 + (y - 23.5) ** 2) / (40**2 + 24**2)
    assert render(background_e=50, **settings).expected_electrons(0, 0) == pytest.approx(
        50 * passed + 2, rel=1e-5
    )
    star = render([(70, 40, 1e4)], **settings)
    assert (star.expected_electrons(0, 0) - 2).sum() == pytest.approx(1e4 * passed[40, 70], rel=1e-3)
    assert star.sources(0, 0).electrons == pytest.approx(1e4 * passed[40, 70])


@pytest.mark.parametrize("size", [(1024, 1024), (81, 47), (80, 47)])
def test_a_star_on_the_boresight_is_at_the_centre(render, moments, size):
    sky = {"catalog": StarCatalog(np.array([1]), np.array([[0.0, 0, 1]]), np.array([5.0]))}
    renderer = render(camera=Camera.from_fov(*size, 0.5), sky=sky, scene=FixedScene(np.eye(3)))
    assert moments(renderer.expected_electrons(0, 0))[1] == pytest.approx((np.array(size) - 1) / 2, abs=1e-6)
