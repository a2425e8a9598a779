"""Error bars when the velocity is unknown, by Monte Carlo. The Earth's velocity is astropy's."""

import numpy as np
import pytest
from astropy.coordinates import get_body_barycentric_posvel
from astropy.time import Time
from scipy.spatial.transform import Rotation

from calibration import calibrate_camera, calibrate_rig, fit_attitudes, mounting_errors, solve_image
from calibration.stars.aberration import IN_ORBIT
from ccns_imaging import Camera


def velocities(count, rng):
    """The Earth's on random days, and those of low orbits about it."""
    days = Time(59580 + rng.uniform(0, 365.25, count), format="mjd", scale="tdb")
    earth = get_body_barycentric_posvel("earth", days, "builtin")[1].xyz.to_value("m/s").T
    return earth, Rotation.random(count, rng=rng).apply([7600, 0, 0])


def nees(found, true, covariance):
    error = Rotation.from_matrix(found @ true.T).as_rotvec()
    return error @ np.linalg.solve(covariance, error)


@pytest.mark.parametrize("is_dated", [False, True])
def test_a_rig_and_its_attitude(sky, is_dated):
    rng, believed, scores = np.random.default_rng(0), sky.rig(), []
    true = sky.flawed(believed, rng)
    for earth, orbit in zip(*velocities(60, rng), strict=True):
        attitude = Rotation.random(1, rng=rng).as_matrix()
        seen = sky.noisy(sky.observe(true, attitude, 100, earth + orbit, sigma=0.003), rng)
        given, spread = (earth, IN_ORBIT) if is_dated else (None, None)
        fit = calibrate_rig(seen, believed, sky.catalog, given, velocity_covariance=spread)
        known = fit_attitudes(seen, true, sky.catalog, given, velocity_covariance=spread)
        errors = mounting_errors(fit.rig, true)
        focal_errors = fit.rig.lenses[:, 0] - true.lenses[:, 0]
        scores.append(
            [
                np.mean((errors.direction_rms / fit.direction_sigma) ** 2),
                np.mean((errors.pointing / fit.pointing_sigma) ** 2),
                np.mean((focal_errors / fit.sigmas[:, 3]) ** 2),
                nees(known.body_from_inertial[0], attitude[0], known.covariance[0]) / 3,
            ]
        )
    np.testing.assert_allclose(np.sqrt(np.mean(scores, axis=0)), 1, atol=0.2)


def test_undated_photos(sky):
    rng, camera, scores = np.random.default_rng(1), Camera.from_fov(320, 240, np.radians(15)), []
    last = None
    for velocity in sum(velocities(20, rng)):
        attitude = Rotation.random(rng=rng).as_matrix()
        pixels = sky.view(camera, attitude, velocity)[1][:40]
        x, y = (np.exp(-0.5 * (np.arange(n) - pixels[:, k, None]) ** 2) for k, n in enumerate((320, 240)))
        image = rng.poisson(100 + 30_000 * y.T @ x)
        last = solve_image(image, np.radians(15), sky.catalog, previous=last)
        lens = calibrate_camera([last], sky.catalog)
        error = Rotation.from_matrix(last.image_from_inertial @ attitude.T).as_rotvec()[:2]
        focal_errors = [(fit.rig.lenses[0, 0] - camera.fx) / fit.sigmas[0, 3] for fit in (last.fit, lens)]
        scores.append([error @ np.linalg.solve(last.covariance[:2, :2], error) / 2, *np.square(focal_errors)])
        assert last.summary()["sigma_arcsec"] < 3
    np.testing.assert_allclose(np.sqrt(np.mean(scores, axis=0)), 1, atol=0.35)
