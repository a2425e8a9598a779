"""The solver on photos of awkward kinds, drawn without the renderer."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.photos import KINDS, draw_photo, random_kind
from benchmarks.plate_solving import trial
from calibration import NoSolutionError
from calibration.stars import solve
from calibration.stars.stacking import stacked_offset
from ccns_imaging import find_sources

FOV_DEG = 24
solve_image = partial(solve.solve_image, velocity=np.zeros(3))  # the photos are drawn without aberration


def photo_of(name, seed=0, **changes):
    small = {"shape": (192, 256), "fov_deg": FOV_DEG, "stars": 25}
    return draw_photo(replace(KINDS[name], **small | changes), seed)


def errors_in_sigmas(solution, photo):
    error = Rotation.from_matrix(solution.image_from_inertial @ photo.sensor_from_inertial.T).as_rotvec()
    return np.abs(error) / np.sqrt(np.diag(solution.covariance))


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


def test_a_shift_of_all_sources_is_seen_in_the_pixels(monkeypatch):
    photo = photo_of("ring")
    found = find_sources(photo.pixels)
    monkeypatch.setattr(solve, "find_sources", lambda *_, **__: replace(found, x=found.x + 3, y=found.y - 4))
    solution = solve_image(photo.pixels, np.radians(FOV_DEG))
    assert any("from where they were found" in note for note in solution.notes)
    assert np.hypot(*errors_in_sigmas(solution, photo)[:2]) == pytest.approx(1, abs=0.1)


def test_the_last_solution_spares_the_search_but_is_no_evidence(monkeypatch):
    photo, elsewhere = photo_of("round"), photo_of("round", seed=1)
    last = solve_image(np.roll(photo.pixels, 2, axis=1), np.radians(FOV_DEG))
    assert errors_in_sigmas(solve_image(elsewhere.pixels, previous=last), elsewhere).max() < 4
    with pytest.raises(NoSolutionError):
        solve_image(photo_of("cloud", stars=0).pixels, previous=last)
    monkeypatch.setattr("calibration.stars.search.match_patterns", lambda *_: [])
    assert errors_in_sigmas(solve_image(photo.pixels, previous=last), photo).max() < 4


def test_scenery_around_the_stars_is_not_taken_for_a_shift():
    photo = draw_photo(random_kind(113), 113)  # trails in a Bayer frame, behind a field stop
    assert stacked_offset(photo.pixels, photo.xy[photo.in_view], photo.flux[photo.in_view], 17.0) == 0


def test_coma_that_hides_in_a_colour_pattern_is_within_the_error_bars():
    assert max(np.abs(trial(seed).attitude_errors).max() for seed in (2317, 3665)) < 3.5
