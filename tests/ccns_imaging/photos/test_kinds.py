"""Fresh photos of each awkward kind, drawn without our renderer. The finder is told nothing."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import cKDTree

from benchmarks.kinds import grid_of, score
from benchmarks.photo_kinds import KINDS
from benchmarks.photos import PhotoKind, draw_photo
from ccns.support.statistics import rms
from ccns_imaging import Flag, find_sources

SEED, SEEDS = 7, (7, 8, 9)


def small(kind):
    return replace(kind, shape=(240, 320), stars=min(kind.stars, 10 if max(kind.trail) > 40 else 30))


@pytest.mark.parametrize("name", ["trail 5", "trail 20", "ring", "coma", "sigma 0.25"])
def test_errors_are_at_the_bound_along_and_across(name):
    result = score([draw_photo(grid_of(name), SEED)])
    assert (result.completeness, result.false) == (1, 0)
    assert max(map(rms, result.excess.T)) < 1.25
    assert [rms(axis) for axis in result.pulls.T] == pytest.approx([1.025, 1.025], abs=0.225)


def test_a_satellite_among_trails_is_a_streak_with_two_ends():
    photo = draw_photo(small(KINDS["satellite"]), SEED)
    found = find_sources(photo.pixels)
    streak = found[found.flags & Flag.STREAK != 0]
    assert len(streak) == 1
    ends = streak.xy + np.array([[-0.5], [0.5]]) * streak.trail
    assert ends[np.argsort(ends[:, 0])] == pytest.approx(photo.streak, abs=1.5)


@pytest.mark.parametrize("name", ["saturated", "saturated Bayer"])
def test_every_clipped_star_is_flagged(name):
    photo = draw_photo(small(KINDS[name]), SEED)
    found = find_sources(photo.pixels)
    assert len(found) >= photo.in_view.sum()
    assert (found.flags[found.flags & Flag.EDGE == 0] & Flag.SATURATED).all()


def pulls_from_the_nearest_star(found, photo):
    errors = found.xy - photo.xy[cKDTree(photo.xy).query(found.xy)[1]]
    return np.sqrt(np.einsum("ni,nij,nj->n", errors, np.linalg.inv(found.covariance), errors))


@pytest.mark.parametrize(("ring", "trail"), [(0, (7, 4)), (4, (13, 7))])
def test_a_lone_trailed_star_is_one_source(ring, trail):
    photo = draw_photo(PhotoKind(shape=(160, 200), stars=1, ring=ring, trail=trail, faintest_e=20_000), 0)
    found = find_sources(photo.pixels)
    assert len(found) == 1
    assert pulls_from_the_nearest_star(found, photo) < 4
    assert np.abs(found.trail) == pytest.approx(np.abs(photo.trail), abs=1)


def test_a_lone_pair_of_stars_is_not_taken_for_a_trail():
    y, x = np.indices((60, 80))
    stars = sum(2000 * np.exp(-((x - middle) ** 2 + (y - 30.2) ** 2) / 2) for middle in (38.0, 42.5))
    found = find_sources(np.random.default_rng(0).poisson(stars + 50))
    assert np.sort(found.x) == pytest.approx([38.0, 42.5], abs=0.1)


def test_a_model_serves_the_next_frame_until_the_stars_change():
    model = find_sources(draw_photo(small(KINDS["round"]), SEED).pixels).model
    pixels = draw_photo(small(KINDS["round"]), SEED + 1).pixels
    reused = find_sources(pixels, model=model)
    assert reused.model.psf is model.psf
    assert np.sort(reused.x) == pytest.approx(np.sort(find_sources(pixels).x), abs=0.02)
    trailed = find_sources(draw_photo(small(KINDS["trail 20"]), SEED).pixels, model=model)
    assert trailed.model.psf.longest_trail == pytest.approx(20, abs=1)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_bright_satellite_in_a_sky_with_steps_stays_one_streak_under_a_reused_model(seed):
    photo = draw_photo(small(replace(KINDS["overscan"], satellite=True, faintest_e=9000)), seed)
    first = find_sources(photo.pixels)
    again = find_sources(photo.pixels, model=first.model)
    assert (again.flags & Flag.STREAK).any()
    assert len(again) <= len(first) + 2


def test_gaussian_stars_get_no_wings_or_table_and_faint_ones_count_where_few_are_bright():
    kind = PhotoKind(shape=(160, 200), stars=16, faintest_e=170)
    models = [find_sources(draw_photo(kind, seed).pixels).model for seed in SEEDS]
    assert all(model.psf.shares == (1.0,) and not model.psf.detail.size for model in models)
    assert sum(model.psf_stars for model in models) > 24


@pytest.mark.parametrize("seed", SEEDS)
def test_trails_that_fill_the_frame_do_not_spoil_the_gain(seed):
    kind = PhotoKind(shape=(160, 200), trail=(18, 10), grid_step=24, faintest_e=5000)
    assert find_sources(draw_photo(kind, seed).pixels).model.gain == pytest.approx(1, abs=0.5)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_shot_noise_of_stars_on_a_black_sky_gives_them_no_companions(seed):
    kind = PhotoKind(shape=(160, 200), grid_step=12, sigma=0.6, faintest_e=300, sky_e=0, read_noise_e=1)
    photo = draw_photo(kind, seed)
    assert len(find_sources(photo.pixels)) == pytest.approx(len(photo.xy), abs=1)


@pytest.mark.parametrize(
    "changes", [{"fits": False}, {"psf_stars": 3}, {}], ids=["unfit", "few stars", "size"]
)
def test_a_doubtful_model_is_not_reused(changes):
    pixels = draw_photo(small(KINDS["round"]), SEED).pixels
    model = replace(find_sources(pixels).model, **changes)
    assert find_sources(pixels if changes else pixels[20:], model=model).model.psf is not model.psf


@pytest.mark.parametrize("seed", SEEDS)
def test_trails_that_the_edge_cuts_are_within_their_error_bars(seed):
    """Two faint, whole trails must tell the length of the bright ones, of which only one end shows."""
    kind = PhotoKind(shape=(100, 200), trail=(30, 0), grid_step=45, faintest_e=3000)
    faint, bright = (draw_photo(replace(kind, faintest_e=flux), seed) for flux in (3000, 50_000))
    found = find_sources(np.hstack([bright.pixels[:, 20:46], faint.pixels[:, 46:95]]))
    found = found[found.x < 20]
    assert len(found) == 2
    assert pulls_from_the_nearest_star(replace(found, x=found.x + 20), faint).max() < 4


@pytest.mark.parametrize("seed", SEEDS)
def test_trails_whose_middles_are_outside_are_not_listed(seed):
    photo = draw_photo(PhotoKind(shape=(100, 200), trail=(30, 0), grid_step=45, faintest_e=20_000), seed)
    assert len(find_sources(photo.pixels[:, 33:])) == np.count_nonzero(photo.xy[:, 0] > 33)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_trail_of_comatic_stars_is_within_its_error(seed):
    kind = PhotoKind(shape=(120, 160), coma=4, trail=(10, 0), grid_step=30, faintest_e=100_000)
    model = find_sources(draw_photo(kind, seed).pixels).model
    assert abs(model.psf.trails(kind.centre[None])[0, 0]) == pytest.approx(10, abs=3 * model.trail_error)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_second_image_of_a_star_beyond_the_edge_is_not_clean(seed):
    photo = draw_photo(PhotoKind(shape=(240, 320), jump=(12, 3), stars=45, faintest_e=5000), seed)
    found = find_sources(photo.pixels[:, (left := round(np.sort(photo.xy[:, 0])[5]) + 4) :])
    clean = found[found.clean & (found.x < 20)]
    assert cKDTree(photo.xy).query(np.add(clean.xy, (left, 0)))[0].max(initial=0) < 1


@pytest.mark.parametrize("name", ["trail 20", "ring"])
def test_another_centroider_has_honest_error_bars_on_what_is_no_point(name):
    photo = draw_photo(replace(grid_of(name), shape=(160, 200)), SEED)
    assert rms(pulls_from_the_nearest_star(find_sources(photo.pixels, centroider="quadratic"), photo)) < 2
