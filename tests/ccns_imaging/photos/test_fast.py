"""`find_sources_fast` with the model of an earlier image."""

from dataclasses import replace

import galsim
import pytest

from benchmarks.galsim_frames import draw_field, excess_over_bound
from benchmarks.photo_kinds import KINDS
from benchmarks.photos import draw_photo
from ccns.support.statistics import rms
from ccns_imaging import ImagingError, Sources, find_sources, find_sources_fast


@pytest.mark.parametrize(
    "psf",
    [galsim.Moffat(2.5, fwhm=1.8), galsim.Gaussian(sigma=0.8).shear(q=0.6, beta=30 * galsim.degrees)],
    ids=["moffat", "elliptical"],
)
def test_the_next_frame_is_fitted_near_its_bound_and_within_its_error_bars(psf):
    earlier, field = (draw_field(psf, across=14, seed=seed) for seed in (1, 2))
    found = find_sources_fast(field.counts, model=find_sources(earlier.counts).model)
    ratios, pulls = excess_over_bound(field, found)
    assert not isinstance(found, Sources)
    assert len(found) == len(field.xy)
    assert rms(ratios) < 1.15
    assert 0.8 < rms(pulls) < 1.15


@pytest.fixture(scope="module")
def model():
    return find_sources(draw_field(galsim.Gaussian(sigma=0.6), across=8).counts).model


@pytest.mark.parametrize("sigma", [0.45, 0.57, 0.59, 0.63, 0.7, 0.9, 2.0])
def test_the_error_bars_hold_when_the_focus_changes(model, sigma):
    field = draw_field(galsim.Gaussian(sigma=sigma), across=12, seed=2)
    found = find_sources_fast(field.counts, model=model)
    assert rms(excess_over_bound(field, found)[1][field.flux > 1000]) < 1.2


@pytest.mark.parametrize(
    ("earlier", "later"),
    [("round", later) for later in ("trail 5", "trail 20", "ring")]
    + [(kind, kind) for kind in ("ring", "overscan", "black level", "JPEG")],
)
def test_all_but_points_on_a_plain_sky_is_left_to_the_full_finder(earlier, later):
    before, image = (
        draw_photo(replace(KINDS[name], shape=(240, 320), stars=30), seed).pixels
        for name, seed in ((earlier, 7), (later, 8))
    )
    model = find_sources(before).model
    assert find_sources_fast(image, model=model).xy == pytest.approx(find_sources(image, model=model).xy)


def test_the_psf_is_given_once():
    image = draw_field(galsim.Gaussian(sigma=0.6), across=4).counts
    for arguments in ({}, {"psf_sigma": 0.6, "model": find_sources(image).model}):
        with pytest.raises(ImagingError, match="one of the two"):
            find_sources_fast(image, **arguments)
