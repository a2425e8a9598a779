"""The solver on lists of centroids, whose truth comes from OpenCV's projection."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from calibration import find_attitude
from calibration.stars.error_budget import error_budget
from calibration.stars.matching import Candidate, StarMatcher, well_spread
from calibration.stars.solve import FieldSearch
from ccns_imaging import Camera, load_catalog
from ccns_imaging.io import image_from_sensor

SHAPE, STILL = (480, 640), np.zeros(3)
ATTITUDE = Rotation.random(rng=7).as_matrix()


def camera_of(fov_deg):
    return Camera.from_fov(640, 480, np.radians(fov_deg))


def project(camera, directions):
    matrix = np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])
    return cv2.projectPoints(directions, STILL, STILL, matrix, np.array(camera.distortion))[0][:, 0]


def stars_seen(camera, attitude, count):
    catalog = load_catalog(2016.0)
    nearby = catalog.within(attitude[2], camera.corner_angle)[: 4 * count]
    pixels = project(camera, catalog.directions[nearby] @ attitude.T)
    return pixels[camera.contains(pixels)][:count]


def measured(pixels, rng, root=((0.1, 0), (0, 0.1)), understated=1.0):
    root = np.array(root)
    noise = understated * rng.normal(size=pixels.shape) @ root.T
    return pixels + noise, np.tile(root @ root.T, (len(pixels), 1, 1))


def matcher_for(camera, attitude):
    return StarMatcher(Candidate(camera, attitude, False), load_catalog(2016.0), STILL)


def fitted(sources, camera, attitude):
    matcher = matcher_for(camera, attitude)
    matcher.verify(*sources)
    assert matcher.extend(*sources, np.arange(len(sources[0])), 5)
    return matcher.plate, matcher.pairs


def searched(sources, mirrored, **hints):
    stored = (sources[0] * (-1, 1) + (639, 0), sources[1]) if mirrored else sources
    matcher = FieldSearch(SHAPE, load_catalog(2016.0), STILL, **hints).verified(*stored)
    assert matcher.candidate.mirrored == mirrored
    return matcher.plate


def attitude_error(plate, attitude):
    found = image_from_sensor(plate.camera) @ plate.sensor_from_inertial
    return Rotation.from_matrix(found @ attitude.T).as_rotvec()


@pytest.mark.parametrize(
    ("count", "root", "understated"),
    [(40, ((0.1, 0), (0, 0.1)), 1), (40, ((0.5, -0.03), (0.3, 0.05)), 1), (15, ((0.05, 0), (0, 0.05)), 4)],
    ids=["round", "trailed", "understated"],
)
def test_the_covariance_matches_monte_carlo(count, root, understated):
    rng, camera, chi2 = np.random.default_rng(0), camera_of(25), []
    for attitude in Rotation.random(40, rng=rng).as_matrix():
        sources = measured(stars_seen(camera, attitude, count), rng, root, understated)
        plate, pairs = fitted(sources, camera, attitude)
        error = attitude_error(plate, attitude)
        chi2.append(error @ np.linalg.solve(error_budget(plate, pairs, 0, 0)[0][:3, :3], error))
    assert 0.75 < np.sqrt(np.mean(chi2) / 3) < 1.2


def ripple(pixels):
    return 0.3 * (np.cos((pixels[:, ::-1] - (239.5, 319.5)) / 100) - 1)


def shear(pixels):
    return (pixels[:, ::-1] - 239.5) * (0.004, 0)


def bright_stars_shifted(pixels):
    return np.linspace(0.3, -0.3, len(pixels))[:, None] * (1, 0)


@pytest.mark.parametrize(
    ("fault", "words"), [(ripple, "lens model"), (shear, "lens model"), (bright_stars_shifted, "bright and")]
)
def test_a_model_that_does_not_fit_is_reported_and_covered(fault, words):
    camera, rng = camera_of(25), np.random.default_rng(0)
    pixels = stars_seen(camera, ATTITUDE, 300)
    sigmas = np.geomspace(0.005, 0.3, len(pixels))[:, None]
    sources = rng.normal(pixels, sigmas), sigmas[..., None] ** 2 * np.eye(2)
    assert not error_budget(*fitted(sources, camera, ATTITUDE), 0, 0)[1]
    plate, pairs = fitted((sources[0] + fault(pixels), sources[1]), camera, ATTITUDE)
    covariance, notes = error_budget(plate, pairs, 0, 0)
    assert any(words in note for note in notes)
    assert np.all(np.abs(attitude_error(plate, ATTITUDE)) < 3 * np.sqrt(np.diag(covariance))[:3])


def test_a_perfect_lens_is_not_blamed_when_the_stars_are_many():
    camera = camera_of(25)
    plate, pairs = fitted(
        measured(stars_seen(camera, ATTITUDE, 1500), np.random.default_rng(0)), camera, ATTITUDE
    )
    assert len(pairs.stars) > 1000
    assert not error_budget(plate, pairs, 0, 0)[1]


def test_an_error_that_all_stars_share_does_not_average_away():
    camera = camera_of(25)
    plate, pairs = fitted(
        measured(stars_seen(camera, ATTITUDE, 300), np.random.default_rng(0)), camera, ATTITUDE
    )
    sigmas_px = np.sqrt(np.diag(error_budget(plate, pairs, 0.5, 0)[0]))[:2] * camera.fx
    np.testing.assert_allclose(sigmas_px, 0.5, rtol=0.01)


def test_thousands_of_noise_peaks_are_not_matched_to_faint_stars():
    rng, camera = np.random.default_rng(0), camera_of(25)
    pixels = np.vstack([stars_seen(camera, ATTITUDE, 30), rng.uniform(0, 1, (3000, 2)) * (639, 479)])
    _, pairs = fitted(measured(pixels, rng, np.eye(2)), camera, ATTITUDE)
    assert np.sum(pairs.sources < 30) >= 28
    assert np.sum(pairs.sources >= 30) <= 2


def test_a_wrong_attitude_has_no_odds_however_vague_the_sources():
    rng, camera = np.random.default_rng(0), camera_of(25)
    sources = measured(stars_seen(camera, ATTITUDE, 60), rng, 3 * np.eye(2))

    def log_odds(attitude):
        return matcher_for(camera, attitude).verify(*sources)

    assert log_odds(ATTITUDE) > 50
    assert max(map(log_odds, Rotation.random(10, rng=rng).as_matrix())) < 0


@pytest.mark.parametrize(
    ("fov_deg", "hint_deg", "mirrored"),
    [(50, 42, False), (88, None, True), (24, None, False), (35, 70, False)],
)
def test_any_width_is_found_with_a_rough_a_wrong_or_no_hint(fov_deg, hint_deg, mirrored):
    camera = camera_of(fov_deg)
    camera = replace(camera, distortion=(-0.03 / np.tan(camera.corner_angle) ** 2, 0, 0, 0, 0))
    sources = measured(stars_seen(camera, ATTITUDE, 40), np.random.default_rng(0))
    plate = searched(sources, mirrored, fov=hint_deg and np.radians(hint_deg))
    assert plate.camera.fx == pytest.approx(camera.fx, rel=0.005)
    assert np.linalg.norm(attitude_error(plate, ATTITUDE)) * camera.fx < 1


@pytest.mark.parametrize(("fov_deg", "mirrored"), [(1.0, False), (1.0, True), (2.5, False)])
def test_a_narrow_deep_field_is_found_near_a_pointing(fov_deg, mirrored):
    rng, camera = np.random.default_rng(0), camera_of(fov_deg)
    attitude = Rotation.align_vectors([0, 0, 1], [0.3, -0.7, 0.65])[0].as_matrix()
    uncatalogued = rng.uniform(0, 479, (200, 2))
    sources = measured(np.vstack([stars_seen(camera, attitude, 100), uncatalogued]), rng)
    near = Rotation.from_euler("x", 1.5, degrees=True).apply(attitude[2])
    plate = searched(sources, mirrored, near=near)
    assert np.linalg.norm(attitude_error(plate, attitude)[:2]) * camera.fx < 0.5


@pytest.mark.parametrize("pole", [1, -1])
def test_a_known_camera_finds_its_attitude_at_a_pole(pole):
    camera, attitude = camera_of(23), np.diag([1.0, pole, pole])
    match = find_attitude(stars_seen(camera, attitude, 40), camera, load_catalog(2016.0))
    np.testing.assert_allclose(match.sensor_from_inertial, attitude, atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "mirrored"),
    [({"cx": -100.0}, True), ({"fy": 1200.0}, False)],
    ids=["mirrored crop", "tall pixels"],
)
def test_a_camera_that_stretches_the_patterns_is_found_untold(changes, mirrored):
    camera = replace(camera_of(25), **changes)
    sources = measured(stars_seen(camera, ATTITUDE, 600)[:50], np.random.default_rng(0))
    plate = searched(sources, mirrored, fov=np.radians(25))
    true = image_from_sensor(camera) @ ATTITUDE
    assert np.linalg.norm(attitude_error(plate, true)) * camera.fx < 1


def test_a_crowd_of_bright_sources_hides_no_star():
    rng = np.random.default_rng(0)
    rows = well_spread(np.vstack([rng.uniform(0, 150, (300, 2)), rng.uniform(0, 1, (40, 2)) * (639, 479)]))
    assert np.sum(rows < 300) <= 2
    assert np.sum(rows >= 300) >= 25
