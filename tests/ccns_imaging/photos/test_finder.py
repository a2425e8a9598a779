import galsim
import numpy as np
import pytest
from photutils import detection
from scipy import ndimage

from benchmarks.galsim_frames import draw_field, excess_over_bound
from ccns_imaging.centroid import Flag, centroid_bound
from ccns_imaging.centroid.peaks import find_peaks
from ccns_imaging.io.reading import read_image
from ccns_imaging.photos import balance_mosaic, bright_mask, find_sources, find_sources_fast

SHAPE = (256, 320)


@pytest.mark.parametrize(
    "psf",
    [
        galsim.Gaussian(sigma=0.6),
        galsim.Moffat(2.5, fwhm=1.8),
        galsim.Gaussian(sigma=0.8).shear(q=0.6, beta=30 * galsim.degrees),
    ],
    ids=["gaussian", "moffat", "elliptical"],
)
def test_an_unknown_psf_is_fitted_near_its_bound(psf):
    field = draw_field(psf, across=18)
    found = find_sources(field.counts)
    assert len(found) == len(field.xy)
    assert not found.trail.any()
    ratios, pulls = excess_over_bound(field, found)
    assert np.sqrt(np.mean(ratios**2)) < 1.15
    assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=0.12)
    assert found.model.gain == pytest.approx(field.gain, rel=0.25)
    assert found.model.noise * field.gain == pytest.approx(np.sqrt(43), rel=0.1)


def test_both_finders_are_at_the_bound_on_a_sloping_sky(sky, noisy, star_grid, nearest):
    truth = star_grid(SHAPE, 12)
    slope = 100 + 0.5 * np.arange(SHAPE[1]) + 0.2 * np.arange(SHAPE[0])[:, None]
    image = (noisy(sky(truth, 1000, SHAPE)) + slope) / 4
    for found in (find_sources(image, gain=4), find_sources_fast(image, 0.6, gain=4)):
        assert len(found) == len(truth)
        assert (np.diff(found.flux) <= 0).all()
        assert np.mean(found.flux) == pytest.approx(250, rel=0.03)
        assert np.median(found.background - (107 + 0.5 * found.x + 0.2 * found.y) / 4) == pytest.approx(
            0, abs=0.3
        )
        assert np.std(nearest(found, truth).xy - truth) < 1.1 * centroid_bound(1000, 0.6, 43)


def test_correlated_noise_gives_no_flood_of_sources(noisy):
    assert len(find_sources(ndimage.gaussian_filter(noisy(np.zeros(SHAPE)), 1.0))) <= 1


@pytest.mark.parametrize("seed", range(3))
def test_whole_counts_of_a_grey_sky_are_no_mosaic(seed):
    counts = np.rint(np.random.default_rng(seed).normal(100.5, 3, SHAPE)).astype(np.float32)
    assert not balance_mosaic(counts, np.zeros(SHAPE, bool), 0.3)


@pytest.mark.parametrize("phase", [0.0, 0.1, 0.2])
def test_a_target_of_sharp_stars_that_all_favour_one_colour_is_no_mosaic(sky, noisy, star_grid, phase):
    counts = noisy(sky(np.rint(star_grid(SHAPE, 24)) + phase, 5000, SHAPE, 0.45)).astype(np.float32)
    assert not balance_mosaic(counts, np.zeros(SHAPE, bool), 0.3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("flux", [600, 2500])
def test_a_crowd_does_not_raise_the_noise(sky, noisy, flux, seed):
    places = np.random.default_rng(seed).uniform(0, 159, (150, 2))
    found = find_sources(noisy(sky(places, flux, (160, 160), 0.8), seed))
    assert found.model.noise == pytest.approx(np.sqrt(43), rel=0.025)


@pytest.mark.parametrize("seed", range(3))
def test_the_error_bars_of_a_resolved_pair_allow_for_each_other(sky, noisy, star_grid, nearest, seed):
    places = star_grid(SHAPE, 28, seed)
    pairs = np.vstack([places[::8], np.add(places[::8], (2.0, 0))])
    truth = np.vstack([pairs, np.delete(places, np.s_[::8], axis=0)])
    found = nearest(find_sources(noisy(sky(truth, 5000, SHAPE, 0.8), seed), psf_sigma=0.8, gain=1), pairs)
    assert np.median(found.sigma_x / found.sigma_y) > 1.25  # Along the pair. The true ratio is 1.5.


@pytest.mark.parametrize("seed", range(3))
def test_an_oval_that_all_stars_share_is_no_sign_of_a_companion(sky, noisy, star_grid, seed):
    places = star_grid((128, 160), 24, seed)
    ovals = sum(sky(np.add(places, (side, 0)), 10_000, (128, 160), 0.8) for side in (-0.3, 0.3))
    assert np.median(find_sources(noisy(ovals, seed), psf_sigma=0.83).sigma_x) < 0.015


@pytest.mark.parametrize("seed", range(3))
def test_a_lone_streak_or_two_tracks_are_not_the_trails_of_stars(sky, noisy, seed):
    along = np.linspace(-1, 1, 80)[:, None]
    streak = find_sources(noisy(sky((80, 60) + along * (20, 3 * seed), 500, (128, 160), 0.8), seed))
    assert streak.flags.tolist() == [Flag.EXTENDED | Flag.STREAK]
    tracks = np.vstack([(30, 60) + along * (5, 3), (46 + seed, 60) + along * (5, -3)])
    assert find_sources(noisy(sky(tracks, 80, SHAPE, 0.8), seed)).model.psf.longest_trail < 80


@pytest.mark.parametrize("seed", range(3))
def test_the_mask_of_a_limb_leaves_out_its_glow(sky, noisy, star_grid, seed):
    rows = np.indices(SHAPE)[0]
    earth = np.where(rows > 220, 2500, 1000 * np.exp((rows - 220) / 7))
    mask = bright_mask(noisy(earth + sky(star_grid((150, 320), 40, seed), 2000, SHAPE), seed))
    assert mask[221:].all()
    assert not mask[:214].any()


@pytest.mark.parametrize("seed", range(3))
def test_a_streak_that_runs_into_the_moon_is_masked(sky, noisy, seed):
    rows, columns = np.indices(SHAPE)
    path = np.column_stack([np.linspace(110, 160, 100), np.linspace(150 + 5 * seed, 145, 100)])
    mask = bright_mask(noisy(3000 * (np.hypot(columns - 190, rows - 130) < 34) + sky(path, 300, SHAPE), seed))
    assert mask[tuple(np.rint(path).astype(int).T[::-1])].all()


@pytest.mark.parametrize("seed", range(3))
def test_trails_that_hide_one_another_are_all_found(sky, noisy, star_grid, nearest, seed):
    lone = star_grid((128, 200), 40, seed)
    truth = np.vstack([lone, lone[7] + (6, 2), lone[7] + (12, 4)])
    fluxes = [*[60_000] * len(lone), 15_000, 4000]
    light = sum(
        sky(np.add(truth, (x, 0)), np.divide(fluxes, 30), (128, 200), 0.8) for x in np.linspace(-10, 10, 30)
    )
    assert nearest(find_sources(noisy(light, seed)), truth).xy == pytest.approx(truth, abs=1)


@pytest.mark.parametrize("radius", [5.0, 7.0])
def test_a_disc_with_a_sharp_rim_is_fitted_as_one(noisy, star_grid, nearest, radius):
    truth, image = star_grid((128, 160), 32), galsim.ImageF(160, 128, scale=1, xmin=0, ymin=0)
    disc = galsim.Convolve(galsim.TopHat(radius), galsim.Gaussian(sigma=0.5)).withFlux(2e5)
    for xy in truth:
        stamp = disc.drawImage(nx=25, ny=25, scale=1, center=tuple(xy))
        image[stamp.bounds] += stamp
    found = find_sources(noisy(image.array.clip(0)))
    assert len(found) == len(truth)
    assert np.std(nearest(found, truth).xy - truth) < 0.008
    assert np.median(found.flux) == pytest.approx(2e5, rel=0.02)


def test_the_peaks_are_photutils(noisy):
    response = ndimage.gaussian_filter(noisy(np.zeros((70, 90))) - 7, 0.8).astype(np.float32)
    variance = np.linspace(1, 9, response.size, dtype=np.float32).reshape(response.shape)
    table = detection.find_peaks(response, 2.0 * np.sqrt(variance), box_size=3)
    theirs = np.column_stack([table["x_peak"], table["y_peak"]])
    assert len(theirs) > 20
    np.testing.assert_array_equal(find_peaks(response, variance, 2.0), theirs)


@pytest.mark.parametrize("degrees", [0, 17, 45, 100])
@pytest.mark.parametrize("electrons_per_px", [70, 5000])
def test_a_streak_is_masked_and_counted_once(sky, noisy, star_grid, degrees, electrons_per_px):
    direction = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    path = np.arange(-90, 90, 0.5)[:, None] * direction + (150.3, 125)
    stars = star_grid(SHAPE, 20)
    image = noisy(sky(stars, 1000, SHAPE) + sky(path, electrons_per_px / 2, SHAPE))
    mask = bright_mask(image)
    assert mask[tuple(np.rint(path).astype(int).T[::-1])].all()
    assert mask.sum() < 200 * 16
    found = find_sources(image)
    assert np.count_nonzero(found.flags & Flag.EXTENDED) == 1
    assert len(stars) - 12 < len(found) <= len(stars) + 1


def test_a_lit_body_is_masked_but_not_stars_crowds_or_glare(sky, noisy):
    random = np.random.default_rng(5)
    crowd = sky(random.uniform(0, 255, (1500, 2)), 90 / random.random(1500), SHAPE) + sky(
        [99, 99], 1e9, SHAPE
    )
    rows, columns = np.indices(SHAPE)
    glare = 400 * np.exp(-((columns - 300) ** 2 + rows**2) / 2e4)
    assert not bright_mask(noisy(crowd + glare).clip(max=65535)).any()
    body = np.hypot(columns - 330, rows - 260) < 120
    mask = bright_mask(noisy(crowd + 3000 * body).clip(max=65535))
    assert mask[body].all()
    assert mask.sum() < 1.15 * body.sum()


@pytest.mark.parametrize(
    ("name", "least", "streaks", "terms"),
    [("Alt40_Azi-135", 90, 0, 3), ("Alt40_Azi45", 250, 0, 3), ("Alt60_Azi-135", 100, 1, 1)],
)
def test_sources_on_real_frames_are_catalogue_stars(reference, name, least, streaks, terms):
    from calibration.stars.solve import solve_image
    from ccns_imaging.sky import load_catalog

    pixels = read_image(reference / f"stars/tetra3/2019-07-29T204726_{name}_Try1.tiff").pixels
    found, catalog = find_sources(pixels), load_catalog(2019.57)
    solution = solve_image(pixels, np.radians(11.4), catalog)
    directions = catalog.directions @ solution.sensor_from_inertial.T
    stars = solution.camera.project(directions[directions[:, 2] > 0.99])
    points = found[(found.flags & Flag.EXTENDED) == 0]
    offsets = np.linalg.norm(points.xy[:, None] - stars, axis=-1).min(axis=1)
    assert len(found) - len(points) == streaks
    assert len(points) > least
    assert np.mean(offsets < 1) > 0.95
    assert np.median(offsets) < 0.2
    assert len(found.model.psf.detail) >= terms  # The lens's coma shows in spite of many faint stars.


def test_a_table_for_a_sharp_airy_disc_adds_no_pixel_phase_bias():
    field = draw_field(galsim.Airy(lam_over_diam=1.5), across=20, seed=52)
    found = find_sources(field.counts)
    errors = (excess_over_bound(field, found)[0] * field.bound)[field.flux == field.flux.max()]
    phases = 2 * np.pi * field.xy[field.flux == field.flux.max()]
    assert found.model.psf.detail.size
    assert len(found) == len(field.xy)  # Its rings are no sources.
    assert abs(2 * np.mean(errors * np.sin(phases))) < 0.003


def test_the_outer_rings_of_airy_discs_are_no_sources():
    fields = [draw_field(galsim.Airy(lam_over_diam=1.5), across=24, seed=seed) for seed in range(3)]
    assert [len(find_sources(field.counts)) for field in fields] == [len(field.xy) for field in fields]


@pytest.mark.parametrize("seed", range(3))
def test_the_error_bars_cover_what_a_table_misses_of_a_very_sharp_star(seed):
    field = draw_field(galsim.Moffat(2.5, fwhm=0.8), across=10, seed=seed)
    pulls = excess_over_bound(field, find_sources(field.counts))[1][field.flux == field.flux.max()]
    assert np.sqrt(np.mean(pulls**2)) < 1.4


@pytest.mark.parametrize("spacing", [3.3, 3.6, 3.9])
def test_a_beaded_row_of_stars_is_no_streak(sky, noisy, spacing):
    row = (30.2, 20.4) + spacing * np.arange(10)[:, None] * (0.8, 0.6)
    assert not bright_mask(noisy(sky(row, 5000, (80, 100), 0.9))).any()


def test_a_companion_too_close_for_chi_square_widens_the_error_bar(sky, noisy, star_grid, nearest):
    places = star_grid(SHAPE, 16)
    paired, fluxes = places[::5], np.random.default_rng(0).uniform(6000, 10_000, len(places))
    companions = sky(paired + np.array([1.2, 0.9]), 0.09 * fluxes[::5], SHAPE, 1.0)
    pairs = nearest(find_sources(noisy(sky(places, fluxes, SHAPE, 1.0) + companions)), paired)
    pulls = np.hypot(*(pairs.xy - paired).T) / pairs.sigma_x
    assert pairs.clean.mean() > 0.4
    assert np.mean(pulls[pairs.clean] > 5) < 0.65  # The fit's own error bars leave nearly all beyond that.


@pytest.mark.parametrize("radius", [4.0, 6.0])
def test_oval_defocused_discs_are_no_trails_and_keep_their_wings(noisy, star_grid, nearest, radius):
    blur = 0.85 * galsim.Gaussian(sigma=1.3) + 0.15 * galsim.Gaussian(sigma=radius)
    disc = galsim.Convolve(galsim.TopHat(radius), blur).shear(q=0.82, beta=80 * galsim.degrees)
    truth, image = star_grid(SHAPE, 64), galsim.ImageF(*SHAPE[::-1], scale=1, xmin=0, ymin=0)
    fluxes = np.geomspace(2e5, 1e4, len(truth))
    for xy, flux in zip(truth, fluxes, strict=True):
        stamp = disc.withFlux(flux).drawImage(nx=55, ny=55, scale=1, center=tuple(xy))
        image[stamp.bounds] += stamp
    found = find_sources(noisy(image.array.clip(0)))
    stars = nearest(found, truth)
    assert len(found) == len(truth)
    assert not found.trail.any()
    assert np.median(stars.flux / fluxes) == pytest.approx(1, abs=0.025)
    assert np.sqrt(np.mean(((stars.xy - truth) / stars.sigma_x[:, None]) ** 2)) < 1.3
