import numpy as np
import pytest
from scipy.special import ndtr

from ccns_core.jit import kernel
from ccns_imaging.camera.optics.gaussian import fill_profile, pixel_fractions


@kernel
def filled(profile, centre, sigma):
    fill_profile(profile, 0, 0, 15, centre, sigma)


def reference(centre, sigma):
    return np.diff(ndtr((np.arange(16) - 0.5 - centre) / sigma))


@pytest.mark.parametrize(("centre", "sigma"), [(7.3, 0.6), (0.0, 0.15), (-2.5, 4.0), (14.9, 1.1), (1e9, 1.0)])
def test_fractions_and_slopes_match_the_error_function(centre, sigma):
    alone, profile = pixel_fractions(15, centre, sigma), np.ones((3, 16))
    filled(profile, centre, sigma)
    fractions, by_centre, by_sigma = profile[:, :15]
    assert not profile[:, 15].any()
    assert alone == pytest.approx(reference(centre, sigma), abs=1e-11)
    assert (fractions == alone).all()
    h = 1e-6
    assert by_centre == pytest.approx(
        (reference(centre + h, sigma) - reference(centre - h, sigma)) / (2 * h), abs=1e-7
    )
    assert by_sigma == pytest.approx(
        (reference(centre, sigma + h) - reference(centre, sigma - h)) / (2 * h), abs=1e-7
    )


def test_nan_gives_no_light():
    assert pixel_fractions(5, np.nan, 0.6).tolist() == [0] * 5
