"""A row without a flag is a real source with a true error bar, whatever else is in the photo."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import cKDTree

from benchmarks.kinds import clean_pulls, points_of, score
from benchmarks.photo_kinds import HARDER_KINDS, KINDS
from benchmarks.photos import PhotoKind, draw_photo
from ccns_imaging import Flag, find_sources, find_sources_fast, read_image

SEEDS = (7, 8)


def measured(kind, seeds=SEEDS):
    """The photos' sources, the pulls of their clean rows, and their score."""
    found = {photo: find_sources(photo.pixels) for photo in (draw_photo(kind, seed) for seed in seeds)}
    pulls = np.concatenate([clean_pulls(*each) for each in found.items()])
    return found, pulls, score(found, lambda photo: points_of(found[photo]))


def streaks_of(found):
    return found[found.flags & Flag.STREAK != 0]


@pytest.mark.parametrize("name", HARDER_KINDS)
def test_clean_rows_are_stars_within_their_error_bars(name):
    found, pulls, result = measured(HARDER_KINDS[name], SEEDS[:1] if name == "crowd" else SEEDS)
    assert len(pulls) > 0.35 * result.stars
    assert np.isinf(pulls).mean() < 0.02
    assert np.mean(np.isfinite(pulls) & (pulls > 5)) < 0.015
    assert 0.4 < np.median(pulls) < 1.4  # It is 1.18 for Gaussian errors.
    assert result.completeness > 0.9
    assert name in ("leaves", "crowd") or result.false < 0.05 * result.stars
    assert not any(len(streaks_of(each)) for each in found.values())


def test_tracked_satellites_are_points_among_the_trails():
    for photo, found in measured(replace(HARDER_KINDS["tracked"], stars=60))[0].items():
        points = found[found.flags & Flag.UNTRAILED != 0]
        assert len(points) == len(photo.targets)
        assert cKDTree(points.xy).query(photo.targets)[0].max() < 0.3
        assert not points.trail.any()


def test_hot_pixels_among_sharp_trails_are_no_satellites():
    assert measured(PhotoKind(sigma=0.2, trail=(6, 3), faintest_e=5000, hot_pixels=30))[2].false <= 2


def test_chains_of_trails_in_a_rich_field_are_no_streaks():
    found = measured(PhotoKind(shape=(240, 320), trail=(24, 2), stars=160, faintest_e=8000))[0]
    assert not any(len(streaks_of(each)) for each in found.values())


def test_a_real_streak_that_wavers_is_one_source(reference):
    streak = streaks_of(find_sources(read_image(reference / "fits/satellite_streak.fits").pixels))
    ends = streak.xy + np.array([[-0.5], [0.5]]) * streak.trail
    assert ends[np.argsort(ends[:, 0])] == pytest.approx(np.array([[22, 338], [338, 309]]), abs=3)


def test_proxima_is_at_its_published_place_among_the_hits_of_a_real_frame(reference, nearest):
    found = find_sources(read_image(reference / "fits/lor_0449855930_0x633_pwcs2.fits").pixels)
    star = nearest(found, [144.738, 116.979])
    assert star.clean.all()
    assert star.xy[0] == pytest.approx([144.738, 116.979], abs=0.15)


def test_the_next_frame_of_a_jumping_mount_is_not_left_to_the_fast_finder():
    first, second = (draw_photo(HARDER_KINDS["jump"], seed) for seed in SEEDS)
    assert len(find_sources_fast(second.pixels, model=find_sources(first.pixels).model)) < 1.1 * len(
        second.xy
    )


def test_a_lit_limb_is_one_body():
    found, _, result = measured(replace(KINDS["limb"], trail=(20, 10), faintest_e=10_000, hot_pixels=30))
    assert [np.count_nonzero(each.flags & Flag.EXTENDED) for each in found.values()] == [1, 1]
    assert result.false <= 1


@pytest.mark.parametrize("sky_e", range(260, 460, 40))
def test_the_sky_inside_a_field_stop_is_no_body_however_bright(sky_e):
    found, _, result = measured(replace(KINDS["field stop"], sky_e=sky_e), SEEDS[:1])
    assert not any(each.model.extended.any() for each in found.values())
    assert result.completeness > 0.9


def test_a_few_stars_among_many_hot_pixels_give_the_psf():
    for found in measured(PhotoKind(stars=8, sigma=1.2, hot_pixels=300))[0].values():
        assert found.model.psf.sigma == pytest.approx(1.2, abs=0.05)


def test_stars_that_are_all_faint_and_wide_give_the_psf():
    for found in measured(PhotoKind(grid_step=60, sigma=3.0, faintest_e=1000))[0].values():
        assert found.model.psf.sigma == pytest.approx(3.0, abs=0.4)


def test_rough_ground_gives_no_sources(noisy):
    random = np.random.default_rng(0)
    ground = (
        ndimage.gaussian_filter(random.normal(size=(240, 320)), 1.5) * 200 * (np.arange(240) > 200)[:, None]
    )
    photo = draw_photo(PhotoKind(shape=(240, 320), stars=40, sky_e=300, faintest_e=4000), SEEDS[0])
    assert np.isinf(clean_pulls(photo, find_sources(photo.pixels + ground))).sum() <= 1


def test_a_clipped_lamp_with_a_glow_is_one_source_in_a_jpeg(nearest):
    photo = draw_photo(PhotoKind(shape=(240, 320), stars=30, sigma=1.0), SEEDS[0])
    lamps, (y, x) = np.array([[40.3, 30.6], [160.0, 200.4], [270.7, 90.2]]), np.indices((240, 320))
    glow = sum(3000 / (1 + ((x - at[0]) ** 2 + (y - at[1]) ** 2) / 4) ** 2.5 for at in lamps)
    grey = (photo.pixels / 3 + glow).clip(0, 255).astype(np.uint8)
    found = find_sources(cv2.imdecode(cv2.imencode(".jpg", grey, [cv2.IMWRITE_JPEG_QUALITY, 80])[1], 0))
    assert cKDTree(found.xy).query_ball_point(lamps, 6, return_length=True).tolist() == [1, 1, 1]
    assert nearest(found, lamps).xy == pytest.approx(lamps, abs=0.5)
