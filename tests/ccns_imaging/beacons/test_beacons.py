import numpy as np
import pytest

from ccns_imaging.beacons.measurements import UNUSABLE, Quality
from ccns_imaging.centroid import get_centroider

BOUND_PX = 0.0547 / 5  # 400 e- in each of 25 lit frames


def tracked(plain_camera, seeds, blocks, stars=lambda seed: [], **options):
    runs = []
    for seed in seeds:
        camera = plain_camera(seed=seed, first_phase=97.13 * seed % 500 + 2, stars=stars(seed), **options)
        runs.append((camera, camera.track(blocks)[1]))
    return runs


def test_a_lone_beacon_is_measured_at_the_bound_with_honest_errors(plain_camera):
    runs = tracked(plain_camera, range(6), 50)
    assert all(len(rows) >= 49 and set(rows["beacon_id"]) == {41} for _, rows in runs)
    errors = np.concatenate([camera.errors(rows) for camera, rows in runs])
    assert np.sqrt(np.mean(errors**2)) < 1.15 * BOUND_PX
    assert np.abs(errors.mean(axis=0)).max() < 0.002
    assert np.concatenate([camera.nees(rows) for camera, rows in runs]).mean() == pytest.approx(2, abs=0.35)


def test_among_stars_the_errors_stay_small_and_honest(plain_camera, star_field):
    runs = tracked(plain_camera, range(6), 50, star_field)
    usable = [(camera, rows[rows["flags"] & UNUSABLE == 0]) for camera, rows in runs]
    assert sum(len(rows) for _, rows in usable) > 0.97 * 300
    assert np.median(np.abs(np.concatenate([c.errors(rows) for c, rows in usable]))) / 0.6745 < 1.3 * BOUND_PX
    assert np.concatenate([c.nees(rows) for c, rows in usable]).mean() == pytest.approx(2, abs=0.4)


@pytest.mark.parametrize("shake_px", [0.4, 1.5])
def test_de_rotation_keeps_a_shaken_beacon_near_the_bound_among_stars(plain_camera, star_field, shake_px):
    runs = tracked(plain_camera, range(4), 50, star_field, shake_px=shake_px)
    usable = [(camera, rows[rows["flags"] & UNUSABLE == 0]) for camera, rows in runs]
    assert sum(len(rows) for _, rows in usable) > 0.95 * 200
    assert np.median(np.abs(np.concatenate([c.errors(rows) for c, rows in usable]))) / 0.6745 < 1.4 * BOUND_PX
    assert np.concatenate([c.nees(rows) for c, rows in usable]).mean() == pytest.approx(2, abs=0.5)


def test_chip_edges_give_the_phase_with_honest_errors(plain_camera):
    pulls = []
    for camera, rows in tracked(plain_camera, range(8), 30):
        errors = rows["chip_phase"] - camera.phase(camera.blocks.epochs(rows["block"]))
        pulls.append((errors - np.rint(errors[0])) / rows["chip_phase_sigma"])
    assert np.std(np.concatenate(pulls)) == pytest.approx(1, abs=0.2)
    assert abs(np.mean(np.concatenate(pulls))) < 0.25


@pytest.mark.parametrize("fwhms", [0, 1, 2, 3])
def test_beside_a_star_ten_times_brighter_it_is_unbiased_or_flagged(plain_camera, fwhms):
    pulls = []
    for seed in range(12):
        camera = plain_camera(seed=seed, first_phase=31.7 * seed + 2)
        x, y = camera.position(10.5) - np.array([-2.0, 0.3]) * 10.5
        camera.stars = [(x, y + 1.41 * fwhms, 4000.0)]
        rows = camera.track(14)[1]
        assert rows["block"][-1] == 13
        for row in rows[(rows["block"] == 10) & (rows["flags"] & UNUSABLE == 0)]:
            pulls.append(camera.errors(row) / np.sqrt(row["covariance"].diagonal()))
            assert fwhms > 1 or row["flags"] & Quality.BLENDED
    assert len(pulls) >= (10 if fwhms else 1)
    assert np.abs(np.mean(pulls, axis=0)).max() < 3 / np.sqrt(len(pulls))


@pytest.mark.parametrize(
    "trouble",
    [
        {"first_phase": 10.25},
        {"first_phase": 10.0},
        {"chips_per_s": 25 * (1 + 5e-4)},
        {"lost": (77, 300, 301, *range(500, 560))},
        {"hot_pixels": [(30, 21, 3000), (50, 25, 500)]},
        {"hits": {260: (28, 22, 5000), 410: (39, 22, 800)}},
        {"line_time_s": 3e-4, "start": (12.3, 6.0)},
        {"lag_s": 0.02},
        {"electrons": 177.0},
        {"electrons": 4e5},
    ],
    ids=str,
)
def test_the_message_comes_through_trouble(plain_camera, trouble):
    camera = plain_camera(**trouble)
    receptions, rows = camera.track(48)
    assert {reception.beacon_id for reception in receptions} == {41}
    for reception in receptions:
        assert any(np.array_equal(reception.message.payload, payload) for payload in camera.payloads)
    assert len(rows) >= 45
    assert np.abs(camera.errors(rows)).max() < 0.1
    assert camera.nees(rows).mean() < 3.5 or camera.electrons > 1e5


def test_stars_and_hot_pixels_are_never_beacons(plain_camera, star_field):
    camera = plain_camera(
        electrons=0.0, stars=[*star_field(1), (40.0, 20.0, 1e5)], hot_pixels=[(80, 30, 900)]
    )
    for pixel in [(40.0, 20.0), (80.0, 30.0), (120.0, 10.0)]:
        receptions, rows = camera.track(12, cue_at=pixel)
        assert len(rows) == 0
        assert not receptions


def test_another_centroider_takes_the_place_of_the_fit(plain_camera, star_field):
    camera = plain_camera(stars=star_field(2))
    ours, theirs = camera.track(30)[1], camera.track(30, get_centroider("com"))[1]
    spread = [np.median(np.abs(camera.errors(rows))) for rows in (ours, theirs)]
    assert 2 * spread[0] < spread[1] < 8 * spread[0]
    assert 1 < camera.nees(theirs).mean() < 3.5


@pytest.mark.parametrize(("glare_e", "first_back"), [(0, 34), (1300, 35)])
def test_a_light_that_returns_faint_is_measured_only_once_confirmed(
    plain_camera, monkeypatch, glare_e, first_back
):
    # Without a star under it, no light as faint as the real limit is found at all.
    monkeypatch.setattr("ccns_imaging.beacons.tracker._FAINT_SIGMA_PX", 0.025)
    camera = plain_camera(lost=tuple(range(1500, 1700)))
    read_windows, random = camera.read_windows, np.random.default_rng(0)

    def in_glare(windows):
        pixels = read_windows(windows)
        glare = random.poisson(glare_e * (windows.frames[0] == 1700), pixels.counts.shape)
        return type(pixels)(pixels.counts + glare.astype(np.uint16), pixels.present)

    camera.read_windows = in_glare
    rows = camera.track(37)[1]
    assert rows["block"][rows["block"] >= 30][0] == first_back
