"""Fresh photos of each awkward kind, drawn without our renderer. The finder is told nothing."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import cKDTree

from benchmarks.kinds import grid_of, score
from benchmarks.photo_kinds import KINDS, random_kind
from benchmarks.photos import PhotoKind, draw_photo
from ccns.support.statistics import rms
from ccns_imaging import Flag, find_sources

SEED = 7
# Their pixels have lost what the bound counts on, or the PSF must be learnt across the field from few stars.
ABOVE_THE_BOUND = {"JPEG": 3.0, "saturated Bayer": 2.5, "field coma": 2.5}


def small(kind):
    return replace(kind, shape=(240, 320), stars=min(kind.stars, 10 if max(kind.trail) > 40 else 30))


@pytest.mark.parametrize("name", [name for name in KINDS if name != "trail 100"])
def test_each_star_is_one_source_within_its_error_bars(name):
    kind = KINDS[name] if name == "field coma" else small(KINDS[name])
    result = score([draw_photo(kind, SEED)])
    assert result.completeness >= 0.95
    assert result.false <= 1
    assert np.median(np.abs(result.excess)) / 0.6745 < ABOVE_THE_BOUND.get(name, 1.6)
    assert rms(result.pulls) < 1.4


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


def test_the_ringing_of_a_jpeg_around_its_stars_gives_no_sources():
    result = score(draw_photo(KINDS["JPEG"], seed) for seed in range(SEED, SEED + 5))
    assert result.completeness > 0.95
    assert result.false <= 1


def test_faint_rings_are_not_taken_for_trails():
    result = score([draw_photo(random_kind(16), 16)])
    assert result.completeness > 0.6
    assert result.false == 0


def pulls_from_the_nearest_star(found, photo):
    errors = found.xy - photo.xy[cKDTree(photo.xy).query(found.xy)[1]]
    return np.sqrt(np.einsum("ni,nij,nj->n", errors, np.linalg.inv(found.covariance), errors))


@pytest.mark.parametrize(("ring", "trail"), [(0, (7, 4)), (0, (-6, 14)), (4, (13, 7))])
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


def test_the_pieces_of_trails_that_no_psf_explains_have_errors_that_reach_their_stars():
    photo = draw_photo(random_kind(371), 371)  # Faint, trailed rings, of which only three make blobs.
    found = find_sources(photo.pixels)
    stars = found[found.flags & (Flag.EXTENDED | Flag.FAILED) == 0]
    assert not found.model.fits
    assert pulls_from_the_nearest_star(stars, photo).max() < 4


def test_hot_pixels_that_a_jpeg_has_blurred_do_not_replace_rings_as_the_stars():
    assert score([draw_photo(random_kind(292), 292)]).completeness > 0.8


@pytest.mark.parametrize("seed", [320, 364], ids=["trails", "rings"])
def test_stars_that_clip_in_a_jpeg_are_not_split(seed):
    result = score([draw_photo(random_kind(seed), seed)])
    assert result.completeness > 0.9
    assert result.false <= 3


def test_coma_that_clipping_hides_is_within_the_shared_error():
    photo = draw_photo(random_kind(272), 272)
    found = find_sources(photo.pixels)
    errors = found.xy - photo.xy[cKDTree(photo.xy).query(found.xy)[1]]
    assert np.abs(np.median(errors, axis=0)).max() < 3 * found.model.shared_error


def test_a_model_serves_the_next_frame_until_the_stars_change():
    model = find_sources(draw_photo(small(KINDS["round"]), SEED).pixels).model
    pixels = draw_photo(small(KINDS["round"]), SEED + 1).pixels
    reused = find_sources(pixels, model=model)
    assert reused.model.psf is model.psf
    assert np.sort(reused.x) == pytest.approx(np.sort(find_sources(pixels).x), abs=0.02)
    trailed = find_sources(draw_photo(small(KINDS["trail 20"]), SEED).pixels, model=model)
    assert trailed.model.psf.longest_trail == pytest.approx(20, abs=1)


@pytest.mark.parametrize("seed", [526, 528])
def test_a_bright_satellite_in_a_sky_with_steps_stays_one_streak_under_a_reused_model(seed):
    photo = draw_photo(random_kind(seed), seed)
    first = find_sources(photo.pixels)
    again = find_sources(photo.pixels, model=first.model)
    assert (again.flags & Flag.STREAK).any()
    assert len(again) <= len(first) + 2
