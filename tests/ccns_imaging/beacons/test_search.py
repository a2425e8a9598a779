import numpy as np
import pytest

from ccns_imaging.beacons import find_candidates
from ccns_imaging.stars import AttitudePath

BURST = range(38, 50)


def candidates(camera):
    """Their pixels, had the camera not shaken."""
    found = find_candidates(camera, camera.rig, 0, BURST, camera.attitude(0), false_alarm=1e-7)
    return camera.rig.sensors[0].camera.project(found.directions)


@pytest.mark.parametrize(("shake_px", "least_found"), [(0.0, 17), (1.0, 14)])
def test_a_faint_beacon_stands_out_among_brighter_stars(plain_camera, star_field, shake_px, least_found):
    found = 0
    for seed in range(20):
        camera = plain_camera(
            seed=seed, first_phase=23.3 * seed, electrons=200.0, stars=star_field(seed), shake_px=shake_px
        )
        pixels = candidates(camera)
        assert len(pixels) <= 2
        found += any(np.linalg.norm(pixels - camera.position(0.88), axis=1) < 1.2)
    assert found >= least_found


@pytest.mark.parametrize("shake_px", [0.0, 2.0])
def test_stars_hot_pixels_hits_and_saturation_do_not_blink(plain_camera, star_field, shake_px):
    stars = [*star_field(0), (50.0, 20.0, 3e4), (100.0, 30.0, 1e6)]
    flaws = {"hot_pixels": [(9, 9, 5000), (150, 12, 300)], "hits": {43: (70, 40, 3000)}}
    assert len(candidates(plain_camera(electrons=0.0, stars=stars, shake_px=shake_px, **flaws))) == 0


def test_stars_that_drift_far_in_a_steady_turn_do_not_blink(plain_camera, star_field, monkeypatch):
    monkeypatch.setattr(AttitudePath, "is_steady", lambda path, focal_px: True)  # as with finer pixels
    camera = plain_camera(
        stars=star_field(0), star_speed=(-20.0, 0.0), speed=(-17.0, 0.0), start=(42.3, 20.6)
    )
    rate = np.array([0, 20 / camera.rig.lenses[0, 0], 0])
    turning = AttitudePath.uniform(0.5, np.eye(3), rate)
    assert len(find_candidates(camera, camera.rig, 0, BURST, turning, false_alarm=1e-7).strengths) == 1


def test_lost_frames_are_skipped(plain_camera):
    assert len(candidates(plain_camera(lost=(40, 45)))) == 1
    assert len(candidates(plain_camera(lost=tuple(BURST)))) == 0
