from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from calibration import PARAMETERS, Priors, calibrate_rig, mounting_errors
from calibration.stars.model import adjusted, lens_values, pixel_jacobians
from ccns_imaging.camera.projection import Camera
from ccns_imaging.camera.rig import Rig
from ccns_imaging.sky.catalog import ARCSEC

VELOCITY = np.array([-1.4e4, -2.4e4, 1e4])
ATTITUDE = Rotation.random(1, rng=5).as_matrix()


def test_jacobian_matches_opencvs():
    camera = Camera(800, 480, 900.0, 930.0, 410.0, 230.0, (-0.2, 0.1, 0.004, -0.003, 0.05))
    directions = camera.unproject(np.random.default_rng(0).uniform(0, [800, 480], (20, 2)))
    matrix, still = np.array([[900.0, 0, 410], [0, 930, 230], [0, 0, 1]]), np.zeros(3)
    theirs = cv2.projectPoints(directions, still, still, matrix, np.array(camera.distortion))[1]
    turn, _, fx, fy, rest = np.split(theirs.reshape(20, 2, -1), [3, 6, 7, 8], axis=2)
    expected = np.dstack([turn, fx + fy * 930 / 900, fy * 900, rest])
    np.testing.assert_allclose(pixel_jacobians(camera, directions), expected, rtol=1e-6, atol=1e-4)


def test_exact_stars_give_the_true_rig(sky):
    believed = sky.rig()
    true = sky.flawed(believed, np.random.default_rng(0))
    observations = sky.observe(true, ATTITUDE, 100, VELOCITY, sigma=1e-7)
    errors = mounting_errors(calibrate_rig(observations, believed, sky.catalog, VELOCITY).rig, true).summary()
    assert mounting_errors(believed, true).summary()["direction_rms_arcsec"] > 100
    assert errors["direction_rms_arcsec"] < 1e-3
    assert errors["raw_mounting_rms_arcsec"] < 0.05


@pytest.mark.parametrize(("epochs", "stars", "excess"), [(1, 150, 0.0), (1, 150, 0.02), (60, 3, 0.0)])
def test_uncertainties_match_monte_carlo(sky, epochs, stars, excess):
    rng = np.random.default_rng(1)
    believed = sky.rig()
    true = sky.flawed(believed, rng)
    exact = sky.observe(true, Rotation.random(epochs, rng=rng).as_matrix(), stars, VELOCITY)
    true_lenses = np.array([lens_values(sensor.camera) for sensor in true.sensors])
    scores = {"lens": [], "pointing": [], "raw": [], "direction": []}
    for _ in range(40):
        fit = calibrate_rig(sky.noisy(exact, rng, excess), believed, sky.catalog, VELOCITY)
        errors = mounting_errors(fit.rig, true)
        lenses = np.array([lens_values(sensor.camera) for sensor in fit.rig.sensors])
        scores["lens"].append((lenses - true_lenses) / fit.sigmas[:, 3:])
        scores["pointing"].append(errors.pointing / fit.pointing_sigma)
        scores["raw"].append(errors.raw / fit.sigmas[:, :3])
        scores["direction"].append(errors.direction_rms / fit.direction_sigma)
    for name, values in scores.items():
        assert np.sqrt(np.mean(np.square(values))) == pytest.approx(1, abs=0.13), name


def test_outliers_are_left_out(sky):
    rng = np.random.default_rng(2)
    believed = sky.rig()
    true = sky.flawed(believed, rng)
    observations = sky.noisy(sky.observe(true, Rotation.random(30, rng=rng).as_matrix(), 10), rng)
    wrong = rng.random(len(observations)) < 0.1
    angles = rng.uniform(0, 2 * np.pi, wrong.sum())
    observations.pixels[wrong] += (
        10 ** rng.uniform(-0.5, 2, (wrong.sum(), 1)) * np.c_[np.cos(angles), np.sin(angles)]
    )
    fit = calibrate_rig(observations, believed, sky.catalog)
    assert not fit.inliers[wrong].any()
    assert fit.inliers[~wrong].mean() > 0.99
    assert mounting_errors(fit.rig, true).summary()["direction_rms_arcsec"] < 0.25


def test_a_blind_sensor_keeps_its_prior_and_says_so(sky):
    rng = np.random.default_rng(3)
    believed = sky.rig()
    observations = sky.noisy(sky.observe(sky.flawed(believed, rng), ATTITUDE, 200), rng)
    fit = calibrate_rig(observations.select(observations.sensors != 2), believed, sky.catalog, np.zeros(3))
    assert fit.rig.sensors[2] is believed.sensors[2]
    assert fit.calibrated.tolist() == [True, True, False, True]
    assert fit.undetermined == ((), (), PARAMETERS, ())
    assert fit.direction_sigma[2] > 1000 * ARCSEC > 1000 * fit.direction_sigma[0]


def test_stars_near_the_centre_cannot_give_high_order_distortion(sky):
    rig = sky.rig((1,))
    observations = sky.noisy(sky.observe(rig, ATTITUDE, 1000, sigma=0.1), np.random.default_rng(4))
    central = observations.select(np.hypot(*(observations.pixels - 511.5).T) < 200)
    (held,) = calibrate_rig(central, rig, sky.catalog).undetermined
    assert {"k2", "k3", "roll"} <= set(held)
    assert "focal" not in held


def test_a_zero_prior_fixes_a_parameter_and_no_stars_fix_all(sky):
    believed = sky.rig((1,))
    observations = sky.observe(sky.flawed(believed, np.random.default_rng(5)), ATTITUDE, 50)
    camera = (
        calibrate_rig(observations, believed, sky.catalog, priors=Priors(principal_point=0))
        .rig.sensors[0]
        .camera
    )
    assert (camera.cx, camera.cy) == (511.5, 511.5)
    assert camera.fx != believed.sensors[0].camera.fx
    empty = calibrate_rig(observations.select(np.zeros(0, int)), believed, sky.catalog)
    assert empty.undetermined == (PARAMETERS,)


def test_mounting_errors_ignore_a_common_turn_and_see_a_shifted_principal_point(sky):
    true = sky.rig((1, 8))
    turn = Rotation.from_rotvec([0.01, 0.02, -0.01]).as_matrix()
    turned = Rig(
        tuple(replace(sensor, sensor_from_body=sensor.sensor_from_body @ turn) for sensor in true.sensors)
    )
    assert max(mounting_errors(turned, true).summary().values()) < 1e-6

    changes = np.zeros((9, 12))
    changes[0, PARAMETERS.index("cx")] = 0.1
    errors = mounting_errors(adjusted(true, changes), true)
    # 0.1 px is 10.8 arcsec on the axis and 4% less over the frame; the common turn takes a ninth of it.
    assert abs(errors.pointing[0, 1]) / ARCSEC == pytest.approx(10.8 * 0.96 * 8 / 9, rel=0.03)
    assert np.abs(errors.raw[0]).max() / ARCSEC < 1.5
