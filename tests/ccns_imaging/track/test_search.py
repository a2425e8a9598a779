import numpy as np

from ccns_imaging.track.search import find_blinkers

BURST = range(38, 50)


def test_a_faint_beacon_stands_out_among_brighter_stars(plain_camera, star_field):
    found = 0
    for seed in range(20):
        camera = plain_camera(seed=seed, first_phase=23.3 * seed, electrons=200.0, stars=star_field(seed))
        blinkers = find_blinkers(camera, camera.rig, 0, BURST)
        assert len(blinkers.pixels) <= 2
        found += any(np.linalg.norm(blinkers.pixels - camera.position(0.88), axis=1) < 1.2)
    assert found >= 17


def test_stars_hot_pixels_hits_and_saturation_do_not_blink(plain_camera, star_field):
    stars = [*star_field(0), (50.0, 20.0, 3e4), (100.0, 30.0, 1e6)]
    camera = plain_camera(electrons=0.0, stars=stars, hot_pixels=[(9, 9, 5000)], hits={43: (70, 40, 3000)})
    assert len(find_blinkers(camera, camera.rig, 0, BURST).pixels) == 0


def test_lost_frames_are_skipped(plain_camera):
    camera = plain_camera(lost=(40, 45))
    assert len(find_blinkers(camera, camera.rig, 0, BURST).pixels) == 1
    camera = plain_camera(lost=tuple(BURST))
    assert len(find_blinkers(camera, camera.rig, 0, BURST).pixels) == 0
