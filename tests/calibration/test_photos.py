"""The solver on photos of awkward kinds, drawn without the renderer."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from astropy.wcs import WCS
from scipy.spatial.transform import Rotation

from benchmarks.photo_kinds import HARDER_KINDS, KINDS, LENSES, harder_kind, random_kind
from benchmarks.photos import PhotoKind, draw_photo
from benchmarks.plate_solving import true_view
from calibration import NoSolutionError
from calibration.stars import solve
from calibration.stars.stacking import symmetry_error
from ccns_imaging.sky import direction_of, load_catalog

FOV_DEG = 24
solve_image = partial(solve.solve_image, velocity=np.zeros(3))  # the photos are drawn without aberration


def photo_of(name, seed=0, **changes):
    small = {"shape": (192, 256), "fov_deg": FOV_DEG, "stars": 25}
    return draw_photo(replace((KINDS | HARDER_KINDS)[name], **small | changes), seed)


def errors_in_sigmas(solution, photo):
    """About x, y and z, and of the width."""
    axes, fov = true_view(photo.kind)
    turn = Rotation.from_matrix(solution.image_from_inertial @ (axes @ photo.sensor_from_inertial).T)
    sigmas = [*np.sqrt(np.diag(solution.covariance)), solution.fov_sigma]
    return np.abs([*turn.as_rotvec(), solution.fov - fov]) / sigmas


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("trail 20", {}),
        ("trail 60", {"stars": 18}),
        ("ring", {}),
        ("saturated", {}),
        ("black level", {}),
        ("overscan", {}),
        ("field stop", {"stars": 40}),
        ("horizon", {"jpeg_quality": 85, "faintest_e": 8000, "shape": (256, 192)}),
    ],
)
def test_each_kind_is_solved_within_small_error_bars(name, changes):
    photo = photo_of(name, **changes)
    solution = solve_image(photo.pixels, np.radians(FOV_DEG))
    assert errors_in_sigmas(solution, photo).max() < 4
    assert np.sqrt(solution.covariance[:2, :2].max()) * photo.kind.focal_px < 0.25
    assert len(solution.sources) >= 0.6 * photo.in_view.sum()
    assert (solution.turn is not None) == name.startswith("trail")


@pytest.fixture
def no_finder(monkeypatch):
    monkeypatch.setattr(solve, "find_sources", lambda *_, **__: pytest.fail("a plain photo needs no list"))


@pytest.mark.parametrize("name", LENSES)
def test_the_wcs_of_any_lens_holds_to_the_edges(name):
    photo = draw_photo(kind := LENSES[name], 0)
    solution = solve_image(photo.pixels, true_view(kind)[1], pixel_aspect=kind.pixel_aspect)
    assert errors_in_sigmas(solution, photo).max() < 4
    assert (solution.camera.projection == "pinhole") == (kind.projection == "pinhole")
    xy = photo.xy[photo.in_view]
    found = direction_of(*np.radians(WCS(solution.wcs()).all_pix2world(xy, 0)).T)
    assert np.abs(found - kind.unproject(xy) @ photo.sensor_from_inertial).max() * kind.focal_px < 0.1
    assert len(solution.sources) > 0.75 * len(xy)


@pytest.mark.parametrize("name", ["leaves", "spikes", "hot columns", "charge tails", "crowd"])
def test_clutter_costs_nothing(name, no_finder):
    photo = draw_photo(HARDER_KINDS[name], 0)
    assert errors_in_sigmas(solve_image(photo.pixels, np.radians(14)), photo).max() < 4


@pytest.mark.parametrize("blank", [np.nan, np.inf, 1e30, -1e30])
def test_blank_pixels_and_the_unit_of_light_change_nothing(blank, no_finder):
    photo = draw_photo(KINDS["round"], 0)
    pixels = photo.pixels / 65535
    pixels[:, :30] = pixels[100:103, 200:203] = blank
    assert errors_in_sigmas(solve_image(pixels, np.radians(14)), photo).max() < 4


@pytest.mark.parametrize("flaw", [{"coma": 3.0}, {"field_coma": 4.0}])
def test_coma_too_slight_to_need_a_model_is_within_the_error_bars(flaw, no_finder):
    photo = draw_photo(replace(KINDS["round"], faintest_e=20_000, **flaw), 0)
    assert errors_in_sigmas(solve_image(photo.pixels, np.radians(14)), photo).max() < 4


@pytest.mark.parametrize("motion", [{"trail": (12, -5)}, {"trail": (0, 0), "roll": 0.1}])
def test_trails_give_the_turn_that_drew_them(motion):
    photo = photo_of("trail 20", **motion)
    solution = solve_image(photo.pixels, np.radians(FOV_DEG))
    np.testing.assert_allclose(solution.turn, photo.kind.turn, atol=0.05 * np.abs(photo.kind.turn).max())


@pytest.mark.parametrize("seed", [1_200_058, 1_200_888])
def test_a_loose_match_goes_on_to_an_axis_that_is_far_off_the_frame(seed):
    photo = draw_photo(harder_kind(seed), seed)
    assert solve_image(photo.pixels, true_view(photo.kind)[1]).fit.excess_px[0] < 0.1


def test_the_last_solution_spares_the_search_but_is_no_evidence(monkeypatch):
    photo, elsewhere = photo_of("round"), photo_of("round", seed=1)
    last = solve_image(np.roll(photo.pixels, 2, axis=1), np.radians(FOV_DEG))
    assert errors_in_sigmas(solve_image(elsewhere.pixels, previous=last), elsewhere).max() < 4
    with pytest.raises(NoSolutionError):
        solve_image(photo_of("cloud", stars=0).pixels, previous=last)
    monkeypatch.setattr("calibration.stars.search.match_patterns", lambda *_: [])
    assert errors_in_sigmas(solve_image(photo.pixels, previous=last), photo).max() < 4


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_frame_that_has_shifted_is_followed_and_loses_no_star(monkeypatch, mirrored):
    photo = draw_photo(replace(KINDS["round"], stars=150, faintest_e=600), 0)
    pixels = photo.pixels[:, ::-1] if mirrored else photo.pixels
    alone, last = (solve_image(each, np.radians(14)) for each in (pixels, np.roll(pixels, (-7, 12), (0, 1))))
    monkeypatch.setattr(solve.Peaks, "brightest", lambda _: pytest.fail("no peaks need be sought"))
    followed = solve_image(pixels, previous=last)
    assert errors_in_sigmas(followed, photo).max() < 4
    assert len(followed.sources) >= 0.97 * len(alone.sources)


def test_unrelated_light_at_the_last_solutions_places_is_not_followed():
    last = solve_image(draw_photo(KINDS["round"], 0).pixels, np.radians(14))
    search = solve.FieldSearch((384, 512), load_catalog(2016.0), np.zeros(3))
    search.first = solve.Candidate(last.camera, last.sensor_from_inertial, False)
    rng = np.random.default_rng(0)
    for _ in range(5):  # a source within a pixel or two of each place, but unrelated to it
        x, y = (last.fit.observations.pixels + rng.uniform(-1.2, 1.2, (len(last.sources), 2))).T
        across, down = (np.exp(-((np.arange(n) - at[:, None]) ** 2) / 2) for n, at in ((512, x), (384, y)))
        peaks = solve.Peaks(rng.poisson(100 + 2000 * down.T @ across), None, None)
        assert search.followed(peaks, last) is None


@pytest.mark.parametrize("seed", range(3))
def test_twins_that_clipping_makes_alike_are_within_the_error_bars(seed):
    photo = photo_of(
        "jump", seed, jump=(7, 18), late_share=0.45, sigma=0.4, faintest_e=30_000, jpeg_quality=95
    )
    solution = solve_image(photo.pixels, np.radians(FOV_DEG))
    assert errors_in_sigmas(solution, photo).max() < 4
    assert np.sqrt(solution.covariance[1, 1]) * photo.kind.focal_px > 5


@pytest.mark.parametrize("flaw", [{"trail": (9, 3)}, {"ring": 4.0}])
def test_peaks_solve_what_the_finder_has_lost(monkeypatch, flaw):
    photo = draw_photo(replace(KINDS["round"], faintest_e=8000, **flaw), 0)
    finder = solve.find_sources
    monkeypatch.setattr(solve, "find_sources", lambda image, **_: finder(image[:40, :40])[:0])
    solution = solve_image(photo.pixels, np.radians(14))
    assert errors_in_sigmas(solution, photo).max() < 4
    assert any("does not fit" in note for note in solution.notes)


def test_a_psf_that_was_learnt_from_a_crowd_is_within_the_error_bars():
    photo = draw_photo(replace(KINDS["round"], crowd=3000, coma=5.5, stars=25, faintest_e=4000), 0)
    assert errors_in_sigmas(solve_image(photo.pixels, np.radians(14)), photo).max() < 4


@pytest.mark.parametrize("seed", [2317, 3665])
def test_coma_that_hides_in_a_colour_pattern_is_within_the_error_bars(seed):
    photo = draw_photo(random_kind(seed), seed)
    assert errors_in_sigmas(solve_image(photo.pixels, np.radians(photo.kind.fov_deg)), photo)[:3].max() < 3.5


SHAPES = {
    "point": {},
    "long trail": {"trail": (55.0, -20.0)},
    "trailed ring": {"ring": 6.0, "trail": (0.0, 12.0)},
    "ring that slews late": {"ring": 5.0, "slew": (5.0, 4.0), "late_share": 0.4},
    "ring that jumps": {"ring": 5.0, "jump": (-6.0, 1.0), "late_share": 0.3},
}


@pytest.mark.parametrize("shape", SHAPES)
def test_places_that_all_lie_aside_get_an_error_and_right_ones_none(shape):
    photo = draw_photo(kind := PhotoKind(stars=30, faintest_e=2e4, **SHAPES[shape]), 1)
    places = photo.xy[photo.in_view]
    assert symmetry_error(photo.pixels, places) < 0.05
    # A fit to a lopsided star finds its centre of light.
    to_centre_of_light = kind.late_share * (np.divide(kind.slew, 2) + kind.jump)
    for offset in [to_centre_of_light] if to_centre_of_light.any() else [(0.5, 0.7), (2, 4)]:
        assert 0.25 < symmetry_error(photo.pixels, places + offset) / np.hypot(*offset) < 2.5


@pytest.mark.parametrize("flaw", [{"slew": (0, 7), "late_share": 0.35, "sigma": 0.3}, {"coma": 6.0}])
def test_a_tail_that_clipping_hides_is_within_the_error_bars(flaw):
    photo = photo_of("round", faintest_e=20_000, jpeg_quality=90, **flaw)
    assert errors_in_sigmas(solve_image(photo.pixels, np.radians(FOV_DEG)), photo).max() < 4
