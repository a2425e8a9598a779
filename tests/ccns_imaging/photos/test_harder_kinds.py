"""What shares a photo with the stars: satellites, bodies, lamps and hits."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.spatial import cKDTree

from benchmarks.kinds import points_of, score
from benchmarks.photo_kinds import HARDER_KINDS
from benchmarks.photos import PhotoKind, draw_photo
from ccns_imaging import Flag, Sources, find_sources, find_sources_fast, read_image
from ccns_imaging.photos.prepare.columns import level_bad_lines

SEEDS = (7, 8)


def measured(kind, seeds=SEEDS):
    """The photos' sources, and their score."""
    found = {photo: find_sources(photo.pixels) for photo in (draw_photo(kind, seed) for seed in seeds)}
    return found, score(found, lambda photo: points_of(found[photo]))


def streaks_of(found):
    return found[found.flags & Flag.STREAK != 0]


def test_tracked_satellites_are_points_among_the_trails():
    for photo, found in measured(replace(HARDER_KINDS["tracked"], stars=60))[0].items():
        points = found[found.flags & Flag.UNTRAILED != 0]
        assert len(points) == len(photo.targets)
        assert cKDTree(points.xy).query(photo.targets)[0].max() < 0.3
        assert not points.trail.any()


def test_a_real_streak_that_wavers_is_one_source(reference):
    streak = streaks_of(find_sources(read_image(reference / "fits/satellite_streak.fits").pixels))
    ends = streak.xy + np.array([[-0.5], [0.5]]) * streak.trail
    assert ends[np.argsort(ends[:, 0])] == pytest.approx(np.array([[22, 338], [338, 309]]), abs=3)


def test_the_oval_stars_of_a_real_telescope_are_no_halos_hot_pixels_or_bad_columns(reference):
    pixels = read_image(reference / "fits/HATP-32171220013343.FITS").pixels
    found = find_sources(pixels)
    assert len(found) > 1950
    assert np.count_nonzero(found.flags & Flag.BAD_PIXELS) < 55
    assert level_bad_lines(pixels.astype(np.float32), 0.3) is None


def test_proxima_is_at_its_published_place_among_the_hits_of_a_real_frame(reference, nearest):
    found = find_sources(read_image(reference / "fits/lor_0449855930_0x633_pwcs2.fits").pixels)
    star = nearest(found, [144.738, 116.979])
    assert star.clean.all()
    assert star.xy[0] == pytest.approx([144.738, 116.979], abs=0.15)


@pytest.mark.parametrize("name", ["jump", "charge tails"])
def test_the_next_frame_of_stars_with_halos_is_not_left_to_the_fast_finder(name):
    first, second = (
        draw_photo(replace(HARDER_KINDS[name], shape=(240, 320), stars=50), seed) for seed in SEEDS
    )
    assert isinstance(find_sources_fast(second.pixels, model=find_sources(first.pixels).model), Sources)


def test_a_clipped_lamp_with_a_glow_is_one_source_in_a_jpeg(nearest):
    photo = draw_photo(PhotoKind(shape=(240, 320), stars=30, sigma=1.0), SEEDS[0])
    lamps, (y, x) = np.array([[40.3, 30.6], [160.0, 200.4], [270.7, 90.2]]), np.indices((240, 320))
    glow = sum(3000 / (1 + ((x - at[0]) ** 2 + (y - at[1]) ** 2) / 4) ** 2.5 for at in lamps)
    grey = (photo.pixels / 3 + glow).clip(0, 255).astype(np.uint8)
    found = find_sources(cv2.imdecode(cv2.imencode(".jpg", grey, [cv2.IMWRITE_JPEG_QUALITY, 80])[1], 0))
    assert cKDTree(found.xy).query_ball_point(lamps, 6, return_length=True).tolist() == [1, 1, 1]
    assert nearest(found, lamps).xy == pytest.approx(lamps, abs=0.5)
