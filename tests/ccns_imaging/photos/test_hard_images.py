"""Inputs that have broken other source finders."""

import tracemalloc
from functools import partial

import numpy as np
import pytest

from ccns_imaging.centroid import CENTROIDER_NAMES, Flag
from ccns_imaging.errors import ImagingError
from ccns_imaging.photos import bright_mask, find_sources, find_sources_fast

FWHM = 0.6 * 2.3548
SHAPE = (96, 160)

both = pytest.mark.parametrize(
    "find", [find_sources, partial(find_sources_fast, psf_sigma=0.6)], ids=["told nothing", "fast"]
)


@pytest.fixture(scope="module")
def stars(star_grid):
    return star_grid(SHAPE, 24)


@both
@pytest.mark.parametrize("side", [1024, 65])
def test_a_noise_free_star_on_the_boresight(sky, find, side):
    centre = (side - 1) / 2
    found = find(np.rint(sky([centre, centre], 5e4, (side, side)) + 100).astype(np.uint16))
    assert found.xy == pytest.approx(np.full((1, 2), centre), abs=1e-3)
    assert found.clean.all()


@pytest.mark.parametrize("sigma", [0.6, 1.0, 1.5])
def test_a_noise_free_sky_is_no_black_level(sky, stars, nearest, sigma):
    found = find_sources(np.rint(sky(stars, 5e4, SHAPE, sigma) + 100).astype(np.uint16))
    assert len(found) == len(stars)
    assert nearest(found, stars).xy == pytest.approx(stars, abs=1e-3)


@pytest.mark.parametrize("name", CENTROIDER_NAMES)
def test_every_centroider_keeps_x_and_y_apart_on_a_wide_frame(sky, name):
    found = find_sources(sky([61.3, 12.7], 5e4, (48, 80), sigma=1.2), centroider=name)
    assert found.xy == pytest.approx(np.array([[61.3, 12.7]]), abs=0.12 if name == "quadratic" else 0.005)


@both
def test_the_pixel_type_changes_nothing(sky, noisy, stars, find):
    image = np.rint(noisy(sky(stars, 400, SHAPE)) + 30).clip(0, 250)
    expected = find(image.astype(np.uint8))
    assert len(expected) == len(stars)
    for dtype in ("<i2", ">i2", "<u2", "<f4", ">f4", ">f8", "<i8"):
        for pixels in (image.astype(dtype), np.asfortranarray(image, dtype)):
            pixels.flags.writeable = False
            assert find(pixels).xy == pytest.approx(expected.xy, abs=1e-4)


@pytest.mark.parametrize("scale", [1e-22, 1e-3, 1e12])
def test_the_unit_changes_nothing(sky, noisy, stars, nearest, scale):
    image = noisy(sky(stars, 2000, SHAPE))
    plain, scaled = find_sources(image), find_sources(image * scale)
    assert len(scaled) == len(stars)
    assert nearest(scaled, stars).xy == pytest.approx(nearest(plain, stars).xy, abs=2e-3)
    assert np.median(scaled.flux) / scale == pytest.approx(2000, rel=0.03)


@both
@pytest.mark.parametrize("electrons", [1e6, 1e10])
def test_a_clipped_star_is_one_flagged_source(sky, noisy, stars, nearest, find, electrons):
    image = noisy(sky(stars, 2000, SHAPE) + sky([72.3, 47.8], electrons, SHAPE))
    found = find((image + 100).clip(0, 65535).astype(np.uint16))
    star = nearest(found, [72.3, 47.8])
    assert len(found) == len(stars) + 1
    assert star.flags[0] & Flag.SATURATED
    assert star.xy[0] == pytest.approx([72.3, 47.8], abs=0.03)


@both
def test_nan_is_flagged_and_leaves_other_sources_alone(sky, noisy, stars, nearest, find):
    image = noisy(sky(stars, 3000, SHAPE))
    before = nearest(find(image), stars)
    (x, y), (left, top) = np.rint(stars[:2]).astype(int)
    image[y, x + 1] = np.nan
    image[top - 10 : top + 10, left + 1 : left + 12] = np.nan
    found = find(image)
    after = nearest(found, stars)
    assert len(found) == len(stars)
    assert (after.flags[:2] & Flag.BAD_PIXELS).all()
    assert after.xy[:2] == pytest.approx(stars[:2], abs=0.15)
    assert after.clean[2:].all()
    assert after.xy[2:] == pytest.approx(before.xy[2:], abs=0.003)


@both
def test_noise_and_blank_frames_give_empty_tables(noisy, find):
    flat = np.zeros((300, 200))
    for image in (noisy(flat), flat, flat + np.nan, (flat + 100).astype(np.uint16), noisy(flat[:5, :9])):
        assert find(image).xy.shape == (0, 2)


@pytest.mark.parametrize("fwhm", [1.0, 1.25, 1.5])
def test_sharp_stars_are_all_found_at_every_phase(sky, noisy, nearest, fwhm):
    cells = np.stack(np.meshgrid(np.arange(11), np.arange(11)), axis=-1).reshape(-1, 2)
    truth = 8 + 14.1 * cells
    image = noisy(sky(truth, np.resize([300, 3000, 30_000], len(truth)), (160, 170), fwhm / 2.3548))
    for found in (find_sources(image), find_sources_fast(image, fwhm / 2.3548)):
        assert len(found) == len(truth)
        assert np.abs(nearest(found, truth).xy - truth).max() < 0.35
        assert found.clean.mean() > 0.98


@both
@pytest.mark.parametrize("hot", [150, 3000, 1e6])
def test_a_hot_pixel_is_no_source_and_hides_no_star(sky, noisy, stars, nearest, find, hot):
    image = noisy(sky(stars, 300, SHAPE))
    x, y = np.rint(stars).astype(int).T
    image[y[::2], x[::2] + 2] += hot
    image[y + 9, x + 9] += hot
    found = find((image + 100).clip(0, 65535).astype(np.uint16))
    assert len(found) == len(stars)
    assert np.abs(nearest(found, stars).xy - stars).max() < 0.3


def test_a_saturated_disc_is_flagged_and_the_stars_are_kept(sky, noisy, star_grid, nearest):
    shape, centre = (320, 400), np.array([190.0, 150.0])
    truth = star_grid(shape, 20)
    truth = truth[np.hypot(*(truth - centre).T) > 108]
    image = noisy(sky(truth, 1000, shape)) + 100
    rows, columns = np.indices(shape)
    image[np.hypot(columns - centre[0], rows - centre[1]) < 100] = 65535
    found = find_sources(image.astype(np.uint16))
    assert len(found) == len(truth) + 1
    assert found.flags[-1] == Flag.EXTENDED | Flag.SATURATED
    assert found.xy[-1] == pytest.approx(centre, abs=0.1)
    assert np.abs(nearest(found, truth).xy - truth).max() < 0.13


@both
def test_stars_on_the_edge_are_flagged(sky, noisy, nearest, find):
    shape = (64, 1024)
    edge = np.array([[-0.4, 20], [0, 40], [1023.4, 30], [0, 0], [1023, 63], [500, 63.3]])
    inner = np.column_stack([np.arange(20.2, 1000, 41.3), np.full(24, 30.4)])
    found = find(noisy(sky(np.vstack([edge, inner]), 2e4, shape)))
    assert len(found) == len(edge) + len(inner)
    assert (nearest(found, edge).flags == Flag.EDGE).all()
    assert nearest(found, edge).xy == pytest.approx(edge, abs=0.1)
    assert nearest(found, inner).clean.all()


@pytest.mark.parametrize("fwhms", [1, 2, 3])
def test_a_beacon_beside_a_brighter_star_is_unbiased_or_flagged(sky, noisy, star_grid, nearest, fwhms):
    shape = (256, 256)
    places = star_grid(shape, 16)
    paired = places[::3]
    beacons = paired + np.array([0.8, 0.6]) * fwhms * FWHM
    found = find_sources(noisy(sky(places, 4000, shape) + sky(beacons, 400, shape)))
    measured = nearest(found, beacons)
    errors = (measured.xy - beacons) @ [0.8, 0.6]
    if fwhms == 1:
        assert (measured.flags & (Flag.BLENDED | Flag.POOR_FIT)).all()
    else:
        assert np.abs(errors).max() < 0.3
        assert abs(errors.mean()) < 0.02


def test_a_chain_of_overlapping_stars_needs_no_more_memory_than_scattered_ones(
    sky, noisy, star_grid, nearest
):
    shape = (128, 400)
    scattered = star_grid(shape, 16)
    scattered = scattered[np.abs(scattered[:, 1] - 64) > 10]
    chain = np.column_stack([20 + 2.5 * FWHM * np.arange(100), np.full(100, 64.3)])
    peaks = []
    for truth in (both := np.vstack([scattered, chain]), scattered, both):  # The first one also imports.
        image = noisy(sky(truth, 5000, shape))
        tracemalloc.start()
        found = find_sources(image, psf_sigma=0.6, gain=1.0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]
    assert np.abs(nearest(found, chain).xy - chain).max() < 0.06


@pytest.mark.parametrize("fault", ["dead pixels", "zero padding", "1e30 for blank", "overscan"])
def test_a_dark_or_blank_part_does_not_make_the_sky_a_bright_body(sky, noisy, star_grid, nearest, fault):
    shape = (256, 320)
    truth = star_grid(shape, 20)
    truth = truth[truth[:, 0] > 100]
    image = noisy(sky(truth, 2000, shape)) + 500
    if fault == "dead pixels":
        image[::20, ::10] = 0
    else:
        image[:, :70] = {"zero padding": 0, "1e30 for blank": 1e30, "overscan": image[:, :70] - 400}[fault]
    found = find_sources(image)
    assert np.abs(nearest(found, truth).xy - truth).max() < 0.15
    assert np.sum(found.x > 100) == len(truth)
    assert found.clean.sum() <= len(truth) + 1  # This seed's noise has one peak above five sigmas.


@pytest.mark.parametrize("seed", range(3))
def test_stars_that_zero_padding_cuts_are_flagged(sky, noisy, stars, nearest, seed):
    image = noisy(sky(stars, 5000, SHAPE, 1.0), seed) + 500
    image[:, :35] = 0
    assert (nearest(find_sources(image), stars[np.abs(stars[:, 0] - 36) < 1]).flags & Flag.BAD_PIXELS).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_sky_that_fades_to_black_is_no_padding(sky, star_grid, nearest, seed):
    truth, glow = star_grid(SHAPE, 24, seed), np.maximum(np.arange(SHAPE[1]) - 60, 0) / 20
    found = find_sources(np.rint(sky(truth, 300, SHAPE, 1.0) + glow).astype(np.uint8))
    assert nearest(found, truth).xy == pytest.approx(truth, abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_noise_that_is_clipped_at_zero_is_no_padding(sky, noisy, stars, nearest, seed):
    found = find_sources(np.rint(16 * (noisy(sky(stars, 500, SHAPE, 1.0), seed) - 10)).clip(0))
    assert not (nearest(found, stars).flags & Flag.BAD_PIXELS).any()


@pytest.mark.parametrize("first", range(4))
def test_blank_columns_do_not_hide_a_body(noisy, first):
    rows, columns = np.indices((160, 200))
    is_moon = np.hypot(columns - 100, rows - 80) < 30
    image = noisy(3000 * is_moon, first)
    image[:, first::4] = np.nan
    assert bright_mask(image)[is_moon].all()


@pytest.mark.parametrize("seed", range(3))
def test_pixels_that_the_flat_shows_as_nearly_dead_give_no_sources(sky, noisy, stars, seed):
    flat = np.ones(SHAPE)
    for y, x in np.ndindex(2, 2):
        flat[y::24, x::24] = 0.01
    assert len(find_sources(noisy(flat * sky(stars, 5000, SHAPE), seed) - 7, flat=flat)) == len(stars)


@pytest.mark.parametrize("seed", range(3))
def test_stars_that_the_edge_cuts_do_not_give_the_psf(sky, noisy, stars, seed):
    cut = [(x, y) for x in range(8, SHAPE[1], 16) for y in (-1.0, SHAPE[0])]
    found = find_sources(noisy(sky(cut, 50_000, SHAPE, 1.2) + sky(stars[8:12], 5000, SHAPE, 1.2), seed))
    assert found.model.psf.gaussian_sigma == pytest.approx(1.2, rel=0.05)


@both
def test_a_mask_hides_what_it_covers(sky, noisy, stars, find):
    image, mask = noisy(sky(stars, 1000, SHAPE)), np.zeros(SHAPE, bool)
    mask[:, :72] = True
    for found in (find(image, mask=mask), find(np.ma.array(image, mask=mask))):
        assert len(found) == np.sum(stars[:, 0] > 72)


@both
@pytest.mark.parametrize(
    "bad",
    [
        {"gain": 0},
        {"gain": np.nan},
        {"threshold": 0.5},
        {"saturation": -1},
        {"psf_sigma": 99},
        {"mask": np.ones(3, bool)},
    ],
)
def test_bad_settings_are_named(find, bad):
    with pytest.raises(ImagingError, match=next(iter(bad))):
        find(np.zeros((20, 20)), **bad)
    with pytest.raises(ImagingError, match="2-D"):
        find(np.zeros((20, 20, 3)))
