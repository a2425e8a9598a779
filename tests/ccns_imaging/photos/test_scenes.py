"""Each kind of scene for which the finder has a rule, on several photos drawn without our renderer."""

from dataclasses import replace
from functools import partial

import cv2
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import cKDTree

from benchmarks.kinds import clean_pulls, points_of, score
from benchmarks.photo_kinds import HARDER_KINDS, KINDS
from benchmarks.photos import BIAS, PhotoKind, draw_photo
from ccns_imaging import Flag, find_sources

SEEDS = (7, 8, 9)
SHAPE = (240, 320)
Y, X = np.indices(SHAPE)
small = partial(PhotoKind, shape=SHAPE, stars=30)


def named(name, **changes):
    kind = (KINDS | HARDER_KINDS)[name]
    return replace(kind, **{"shape": SHAPE, "stars": 30} | changes)


def lit_by(light, pixels, random):
    return np.minimum(pixels + random.poisson(light), 65535)


def spots(random, count, flux, sigma):
    light = np.zeros(SHAPE)
    light.flat[random.integers(0, light.size, count)] = flux
    return ndimage.gaussian_filter(light, sigma)


def line(start, end, electrons, sigma=0.8):
    """With so many electrons for each pixel of its length."""
    start, end = complex(*start), complex(*end)
    along = (X + 1j * Y - start) / (end - start)
    distance = np.abs(along - along.real.clip(0, 1)) * abs(end - start)
    return electrons / (2.5 * sigma) * np.exp(-0.5 * (distance / sigma) ** 2)


def glare(pixels, random):
    return lit_by(1500 * np.exp(-((X - 300) ** 2 + (Y - random.uniform(0, 240)) ** 2) / 8000), pixels, random)


def moon(pixels, random, radius=18, electrons=3000):
    return lit_by(electrons * (np.hypot(X - random.uniform(50, 270), Y - 100) < radius), pixels, random)


def glowing_moon(pixels, random):
    height = np.hypot(X - random.uniform(100, 220), Y - 120) - 45
    return lit_by(np.where(height < 0, 3000, 1000 * np.exp(-np.abs(height) / 3)), pixels, random)


def sun(pixels, random):
    return moon(pixels, random, 8, 1e5).astype(np.uint16)


def branches(pixels, random):
    shade = sum(line((x, 240), (x + random.uniform(-30, 30), 90), 3, 1.0) for x in range(20, 320, 50))
    return BIAS + random.binomial(np.maximum(pixels.astype(int) - BIAS, 0), 1 - shade.clip(0, 1))


def trees(pixels, random):
    top = 170 + 40 * np.clip(2 * ndimage.gaussian_filter1d(random.normal(size=SHAPE[1]), 1.5), -1, 1)
    return lit_by(ndimage.gaussian_filter(400.0 * (top > Y), 0.8), pixels, random)


def galaxies(pixels, random):
    return lit_by(spots(random, 20, 40_000, 2.5), pixels, random)


def satellites(pixels, random, count=1, electrons=300):
    for _ in range(count):
        pixels = lit_by(
            line((20, random.uniform(0, 240)), (300, random.uniform(0, 240)), electrons), pixels, random
        )
    return pixels


def upright_satellite(pixels, random):
    x = random.uniform(50, 270)
    return lit_by(line((x, -9), (x, 250), 300), pixels, random)


def blotches(pixels, random):
    return pixels + spots(random, 60, 130, 0.8) - spots(random, 60, 130, 0.8)


def soft_saturation(pixels, _):
    return np.rint(5000 * np.tanh(pixels / 5000)).clip(max=4095).astype(np.uint16)


def odd_columns(pixels, _):
    return pixels + 4 * (X % 2)


def nebula(pixels, random):
    return lit_by(3000 * np.exp(60 * ndimage.gaussian_filter(random.normal(size=SHAPE), 22)), pixels, random)


def town(pixels, random):
    light = np.zeros(SHAPE)
    light[130::20, 8:160:20] = 80_000 * random.uniform(1, 2, (6, 8))
    return lit_by(ndimage.gaussian_filter(light, 1.3), pixels, random)


def cirrus(pixels, random):
    return lit_by(line((0, random.uniform(0, 240)), (320, 120), 500, 5.0), pixels, random)


def uneven_pixels(pixels, random):
    return BIAS + (pixels - BIAS * 1.0) * random.normal(1, 0.06, SHAPE)


def leaking_hot_pixels(pixels, random):
    return lit_by(spots(random, 5, 30_000, 0.36), pixels, random)


def resampled(pixels, _):
    return cv2.GaussianBlur(pixels.astype(float), (3, 3), 0)


def coarse_counts(pixels, _):
    return np.rint(pixels / 8.56).astype(np.uint16)


class Scene:
    """A kind of photo, what is done to its pixels, and the limits that differ from `USUAL`."""

    def __init__(self, kind, retouch=None, **limits):
        self.kind, self.retouch, self.limits = kind, retouch, USUAL | limits


def most(limit):
    return 0, limit


def least(limit):
    return limit, np.inf


ANY, ONE = least(0), (1, 1)
# Of `figures`. Two of the three skies hold a double star that no fit can resolve.
USUAL = {
    "found": least(0.94),
    "rows": ANY,
    "clean": least(0.55),
    "false": most(1.1),
    "wrong": most(0.7),
    "stray": most(1.7),
    "error": most(1.45),
    "pull": (0.75, 1.3),
    "shift": most(2.5),
    "flux": (0.96, 1.04),
    "streaks": most(0),
    "bodies": most(0.7),
}
JPEG = {"pull": (0.4, 1), "flux": (0.25, 0.4)}  # It has three electrons to a count.
BAYER = {"error": most(1.7), "flux": (0.72, 0.8)}  # The colours pass three quarters of the light.
LEAVES = {"found": least(0.9), "stray": ANY, "pull": (0.4, 1), "bodies": ANY}
BROAD = {"clean": least(0.15), "pull": (0.3, 1.3)}  # Such stars blend, and steps widen their error bars.
UNJUDGED = dict.fromkeys(USUAL, ANY)  # For scenes that the manual names as limits.

SCENES = {
    **{name: Scene(named(name)) for name in ("round", "ring", "sigma 0.2", "horizon", "short exposure")},
    "rolling": Scene(named("rolling"), clean=least(0.72)),
    "satellite": Scene(named("satellite"), streaks=ONE),
    "limb": Scene(named("limb"), bodies=ONE),
    "tracked": Scene(named("tracked"), false=(3, 3)),  # The targets are no stars.
    "trail 60": Scene(named("trail 60", stars=15), clean=least(0.5), error=most(1.5), pull=(0.75, 1.35)),
    "coma": Scene(named("coma", stars=60), error=most(1.1)),
    "field coma": Scene(named("field coma", stars=70), error=most(1.75), pull=(0.4, 1)),
    "spikes": Scene(named("spikes", stars=50)),
    "bleeding": Scene(named("bleeding", stars=40), clean=least(0.35), error=most(2), flux=(1, 1.3)),
    "hot columns": Scene(named("hot columns", stars=50), streaks=most(0.4)),
    "charge tails": Scene(named("charge tails", stars=120), false=most(1.7), stray=most(2.1)),
    "crowd": Scene(
        named("crowd", stars=120, crowd=3500),
        rows=least(0.4),
        clean=least(0.16),
        false=ANY,
        wrong=most(3),
        stray=most(5),
        error=most(3.5),
        pull=(0.3, 1),
        bodies=most(25),
    ),
    "leaves": Scene(named("leaves", leaves=160), false=most(35), streaks=most(0.4), **LEAVES),
    "tree": Scene(
        named("leaves", leaves=500, stars=25), false=most(40), wrong=most(3), shift=ANY, flux=ANY, **LEAVES
    ),
    "town": Scene(small(stars=60), town, bodies=(47, 48)),
    "jump": Scene(named("jump", stars=40)),
    "slew": Scene(named("slew", stars=40), false=most(2.1), stray=most(2.1), error=most(4)),
    "cloud": Scene(named("cloud", sky_e=900, faintest_e=8000)),
    "cloud and few stars": Scene(named("cloud", sky_e=900, faintest_e=8000, stars=10)),
    "field stop": Scene(named("field stop", sky_e=420)),
    "black level": Scene(small(black_level=1.3)),
    "JPEG": Scene(named("JPEG"), clean=least(0.45), error=most(2.2), **JPEG),
    "clipped JPEG": Scene(
        small(jpeg_quality=80, sigma=1.0, faintest_e=20_000), clean=ANY, error=most(4), **JPEG
    ),
    "few stars in a JPEG": Scene(named("JPEG", grid_step=80, faintest_e=3000), error=most(2), **JPEG),
    "clipped coma in a JPEG": Scene(
        small(jpeg_quality=94, coma=2.5, faintest_e=17_000, sky_e=300), **UNJUDGED | {"shift": most(3)}
    ),
    "coarse counts": Scene(
        small(grid_step=30, faintest_e=190),
        coarse_counts,
        **UNJUDGED | {"clean": (0.96, 1), "false": most(0)},
    ),
    "resampled": Scene(small(faintest_e=1000), resampled),
    "blotches": Scene(small(), blotches),
    "uneven pixels": Scene(small(sigma=1.0, faintest_e=30_000), uneven_pixels, error=most(2.9)),
    "odd columns": Scene(small(sigma=0.3, faintest_e=5000), odd_columns),
    "soft saturation": Scene(small(sigma=1.0, stars=80, faintest_e=8000), soft_saturation, flux=(0.8, 1)),
    "clipped trails": Scene(
        small(trail=(0, 12), full_scale=4095, faintest_e=100_000), clean=ANY, error=most(1.3), shift=most(0.5)
    ),
    "Bayer": Scene(small(bayer=True, sigma=1.1, sky_e=200, faintest_e=5000, hot_pixels=60), **BAYER),
    "dark Bayer": Scene(small(bayer=True, sigma=1.1, sky_e=0, faintest_e=5000), **BAYER),
    "coma under Bayer": Scene(
        small(bayer=True, sigma=1.0, coma=2, sky_e=200, faintest_e=10_000), shift=most(1.1), **BAYER
    ),
    "saturated Bayer": Scene(
        named("saturated Bayer"), clean=ANY, error=most(2.1), pull=(0.4, 1), flux=(0.65, 0.8)
    ),
    "glare": Scene(small(faintest_e=4000), glare, bodies=most(0)),
    "moon": Scene(small(), moon, bodies=ONE),
    "glowing moon": Scene(small(), glowing_moon, found=least(0.8), bodies=ONE),
    "sun": Scene(small(), sun, bodies=ONE),
    "cirrus": Scene(small(), cirrus, false=most(2), stray=most(2.5)),
    "nebula": Scene(
        small(faintest_e=20_000),
        nebula,
        found=least(0.85),
        false=most(6),
        stray=most(6),
        error=most(2.2),
        bodies=most(7),
    ),
    "trees": Scene(small(faintest_e=5000), trees, clean=least(0.85), false=most(3), stray=most(3)),
    "branches": Scene(named("horizon"), branches, found=least(0.9), pull=(0.4, 1.3)),
    "galaxies": Scene(small(), galaxies, clean=least(0.45), false=most(3), stray=most(3), bodies=(18, 20)),
    "rings and cloud": Scene(named("cloud", ring=6, faintest_e=20_000), found=least(0.9), **BROAD),
    "ring and slew": Scene(
        small(ring=4, slew=(5, 4), late_share=0.4, faintest_e=20_000, stars=12),
        **UNJUDGED | {"shift": most(3)},
    ),
    "trailed rings": Scene(
        small(ring=3.5, trail=(6, 36), sky_e=50, faintest_e=12_000, stars=35),
        clean=least(0.4),
        error=most(1.25),
    ),
    "faint trailed rings": Scene(
        small(ring=7, trail=(-43, -27), faintest_e=7000, sky_e=60, stars=20),
        found=least(0.6),
        stray=most(3),
        flux=(0.9, 1.1),
        **BROAD,
    ),
    "trailed rings and a horizon": Scene(
        named("horizon", ring=7, trail=(7, -4), faintest_e=12_000, stars=20), flux=(0.8, 1), **BROAD
    ),
    "trailed rings and a limb": Scene(
        named("limb", ring=7, trail=(-25, 2), faintest_e=16_000, stars=20),
        found=least(0.7),
        error=most(2.2),
        flux=(0.73, 1),
        bodies=ONE,
        **BROAD,
    ),
    "faint wide stars": Scene(
        small(grid_step=60, sigma=5.0, faintest_e=1150), **UNJUDGED | {"rows": (0.9, 1.1), "shift": most(2.5)}
    ),
    "soft corners": Scene(small(sigma=0.9, softening=0.5, faintest_e=5000)),
    "spikes on few stars": Scene(
        small(spikes=0.06, grid_step=150, faintest_e=400_000, sigma=1.1, sky_e=100),
        **UNJUDGED | {"wrong": most(4)},
    ),
    "hot pixels": Scene(small(stars=8, sigma=1.2, hot_pixels=150)),
    "leaking hot pixels": Scene(
        small(grid_step=150, sigma=1.0), leaking_hot_pixels, false=most(5), stray=ANY, shift=ANY, flux=ANY
    ),
    "hot pixels and sharp trails": Scene(small(sigma=0.2, trail=(6, 3), faintest_e=5000, hot_pixels=15)),
    "long, thin trails": Scene(
        small(sigma=0.22, trail=(3, -45), roll=0.02, stars=20, faintest_e=6000), shift=ANY
    ),
    "wide-angle trails": Scene(small(fov_deg=70, trail=(20, 5), faintest_e=10_000)),
    "fisheye trails": Scene(
        small(fov_deg=120, projection="equidistant", trail=(20, 5), faintest_e=10_000), error=most(1.6)
    ),
    "rich trails": Scene(
        small(trail=(24, 2), stars=170, faintest_e=25_000),
        found=least(0.9),
        clean=least(0.35),
        false=most(0.7),
        wrong=most(1.4),
        stray=most(3),
    ),
    "one trail": Scene(small(grid_step=400, trail=(-6, 14), faintest_e=20_000), pull=most(2)),
    "one uneven trail": Scene(
        small(grid_step=400, slew=(9, 4), late_share=0.7, faintest_e=50_000), **UNJUDGED | {"stray": most(0)}
    ),
    "faint satellite": Scene(small(), partial(satellites, electrons=42), found=least(0.88), streaks=ONE),
    "three satellites": Scene(
        small(),
        partial(satellites, count=3),
        **UNJUDGED | {"false": most(14), "wrong": most(0.7), "streaks": (2, 2.7)},
    ),
    "upright satellite": Scene(small(), upright_satellite, streaks=ONE),
}


def photos_of(scene, seeds):
    for seed in seeds:
        photo = draw_photo(scene.kind, seed)
        pixels = scene.retouch(photo.pixels, np.random.default_rng(seed)) if scene.retouch else photo.pixels
        yield replace(photo, pixels=pixels)


def figures(scene, seeds=SEEDS):
    """How the finder did.

    found : the share of the measurable stars.
    rows, clean : all rows, and those without a flag, for each star.
    false, streaks, bodies : how many in a photo.
    wrong, stray : the clean points, and all points, beyond five sigma in a photo.
    error, pull : the typical error over the bound, and over the error bar.
    shift : the bright stars' common error over what the model admits. flux : measured over true.
    """
    found = {photo: find_sources(photo.pixels) for photo in photos_of(scene, seeds)}
    result, count = score(found, lambda photo: points_of(found[photo])), len(found)
    pulls, stray, shifts, fluxes = [], 0, [], []
    for photo, sources in found.items():
        pulls += list(clean_pulls(photo, sources))
        points = sources[sources.flags & (Flag.EXTENDED | Flag.FAILED) == 0]
        stray += np.count_nonzero(clean_pulls(photo, replace(points, flags=0 * points.flags)) > 5)
        if len(points := points[:10]):
            nearest = cKDTree(photo.xy).query(points.xy)[1]
            error = np.hypot(np.median(points.sigma_x), sources.model.shared_error)
            shifts.append(np.hypot(*np.median(points.xy - photo.xy[nearest], axis=0)) / error)
            fluxes += list(points.flux / photo.flux[nearest])
    flags = np.concatenate([sources.flags for sources in found.values()])
    return {
        "found": result.completeness,
        "rows": len(flags) / (stars := sum(len(photo.xy) + len(photo.crowd) for photo in found)),
        "clean": len(pulls) / stars,
        "false": result.false / count,
        "wrong": np.count_nonzero(np.greater(pulls, 5)) / count,
        "stray": stray / count,
        "error": np.median(np.abs(result.excess)) / 0.6745 if len(result.excess) else np.inf,
        "pull": np.median(np.abs(result.pulls)) / 0.6745 if len(result.excess) else np.inf,
        "shift": max(shifts, default=0),
        "flux": np.median(fluxes) if fluxes else 0,
        "streaks": np.count_nonzero(flags & Flag.STREAK) / count,
        "bodies": np.count_nonzero(flags & (Flag.EXTENDED | Flag.STREAK) == Flag.EXTENDED) / count,
    }


def beyond_limits(scene, values):
    return {
        name: value
        for name, value in values.items()
        if not scene.limits[name][0] <= value <= scene.limits[name][1]
    }


def test_rings_that_overlap_do_not_spoil_the_psf():
    photos = photos_of(Scene(small(ring=6, stars=90, faintest_e=10_000)), range(5))
    assert sum(find_sources(photo.pixels).model.misfit > 0 for photo in photos) <= 1


def test_a_tree_that_the_map_of_the_sky_follows_gives_no_clean_rows():
    photos = photos_of(Scene(named("leaves", leaves=170, scenery="overscan")), range(4))
    assert sum(np.isinf(clean_pulls(photo, find_sources(photo.pixels))).sum() for photo in photos) <= 3


def test_thin_trails_that_are_clipped_all_along_are_listed():
    kind = small(sigma=0.3, trail=(0, 8), faintest_e=20_000, jpeg_quality=90, stars=20)
    assert sum(len(find_sources(photo.pixels)) for photo in photos_of(Scene(kind), range(4))) >= 48


@pytest.mark.parametrize("name", SCENES)
def test_a_scene_is_within_its_limits(name):
    assert not beyond_limits(SCENES[name], figures(SCENES[name]))
