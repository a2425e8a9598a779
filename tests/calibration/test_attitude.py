from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from calibration import StarObservations, find_attitude, fit_attitudes
from ccns_imaging.errors import ImagingError
from ccns_imaging.sky.catalog import ARCSEC

VELOCITY = np.array([-1.4e4, -2.4e4, 1e4])


def turns(found, true):
    return Rotation.from_matrix(found @ np.swapaxes(true, -1, -2)).as_rotvec()


def repeated(observations, count):
    rows = np.tile(np.arange(len(observations)), count)
    return replace(observations.select(rows), epochs=np.repeat(np.arange(count), len(observations)))


@pytest.mark.parametrize("counts", [(1,), (1, 3)])
def test_covariance_matches_monte_carlo(sky, counts):
    rig, true = sky.rig(counts), Rotation.random(1, rng=0).as_matrix()
    exact = repeated(sky.observe(rig, true, 10, VELOCITY), 1500)
    rng = np.random.default_rng(0)
    found = fit_attitudes(
        sky.noisy(exact, rng).select(rng.permutation(len(exact))), rig, sky.catalog, VELOCITY
    )
    errors = turns(found.body_from_inertial, true)
    assert np.einsum("ni,nij,nj->n", errors, np.linalg.inv(found.covariance), errors).mean() == pytest.approx(
        3, abs=0.2
    )
    assert found.inliers.mean() > 0.999


def test_wrong_stars_are_dropped_even_when_they_claim_to_be_the_best(sky):
    rig, true = sky.rig(), Rotation.random(1, rng=1).as_matrix()
    rng = np.random.default_rng(1)
    observations = sky.noisy(repeated(sky.observe(rig, true, 5), 200), rng)
    wrong = np.isin(np.arange(len(observations)) % 20, [0, 7, 13])
    observations.pixels[wrong] += 10 ** rng.uniform(-0.5, 2, (wrong.sum(), 2))
    found = fit_attitudes(observations, rig, sky.catalog)
    assert not found.inliers[wrong].any()
    assert np.abs(turns(found.body_from_inertial, true)).max() < 3 * ARCSEC


def test_an_uncalibrated_rig_keeps_its_stars_and_widens_the_covariance(sky):
    rig, true = sky.rig(), Rotation.random(1, rng=2).as_matrix()
    found = fit_attitudes(
        sky.observe(sky.flawed(rig, np.random.default_rng(2)), true, 10), rig, sky.catalog, np.zeros(3)
    )
    assert found.star_counts[0] > 35
    assert np.sqrt(np.trace(found.covariance[0])) > 30 * ARCSEC


def test_delays_are_bridged_by_the_body_rate(sky):
    rig, true = sky.rig((1,)), Rotation.random(1, rng=3).as_matrix()
    rate = np.array([1e-3, -2e-3, 5e-4])
    later = Rotation.from_rotvec(-rate * 0.01).as_matrix() @ true
    observations = replace(sky.observe(rig, later, 8), delays_s=np.full(8, 0.01))
    found = fit_attitudes(observations, rig, sky.catalog, rates=rate)
    assert np.abs(turns(found.body_from_inertial, true)).max() < 1e-3 * ARCSEC


def test_epochs_with_under_two_stars_are_invalid(sky):
    rig = sky.rig((1,))
    observations = sky.observe(rig, Rotation.random(3, rng=4).as_matrix(), 2).select(
        np.array([0, 1, 2, 4, 4])
    )
    found = fit_attitudes(observations, rig, sky.catalog, np.zeros((4, 3)))
    assert found.valid.tolist() == [True, False, False, False]
    assert found.star_counts.tolist() == [2, 0, 0, 0]


def test_bad_observations_are_named(sky):
    one = np.ones(1, int)
    with pytest.raises(ImagingError, match="sigmas_px"):
        StarObservations(one, one, one, np.ones((1, 2)), np.zeros(1))
    with pytest.raises(ImagingError, match="sensors"):
        fit_attitudes(
            StarObservations(one, one, one, np.ones((1, 2)), np.ones(1)), sky.rig((1,)), sky.catalog
        )


def test_lost_in_space_with_a_flawed_lens_and_false_sources(sky):
    rng = np.random.default_rng(5)
    believed = sky.rig((1,))
    for true in Rotation.random(12, rng=rng).as_matrix():
        stars, pixels = sky.view(sky.flawed(believed, rng).sensors[0].camera, true, VELOCITY)
        false = rng.random(len(stars)) < 0.2
        pixels[false] = rng.uniform(0, 1023, (false.sum(), 2))
        match = find_attitude(rng.normal(pixels, 0.05), believed.sensors[0].camera, sky.catalog, VELOCITY)
        assert len(match.stars) > 80
        # The catalogue's closest doubles may swap.
        assert (match.stars == stars[match.sources]).mean() > 0.95
        assert np.linalg.norm(turns(match.sensor_from_inertial, true)) < 8 * 108 * ARCSEC


def test_no_attitude_from_noise_a_mirror_image_or_nothing(sky):
    rng = np.random.default_rng(6)
    camera = sky.rig((1,)).sensors[0].camera
    mirrored = sky.view(camera, np.eye(3))[1] * [-1, 1] + [1023, 0]
    for pixels in [mirrored, np.zeros((0, 2)), np.full((30, 2), 5.0), *rng.uniform(0, 1023, (2, 200, 2))]:
        assert find_attitude(pixels, camera, sky.catalog) is None


def test_stars_that_may_have_moved_count_for_less_and_the_covariance_holds(sky):
    rig, true = sky.rig((1,)), Rotation.random(1, rng=0).as_matrix()
    exact, rng = repeated(sky.observe(rig, true, 10), 1500), np.random.default_rng(0)
    drift_px = 0.05 * (np.arange(len(sky.catalog.ids)) % 2)
    moved = replace(exact, pixels=rng.normal(exact.pixels, drift_px[exact.stars, None]))
    catalog = replace(sky.catalog, position_sigmas=drift_px / rig.sensors[0].camera.fx)
    found = fit_attitudes(sky.noisy(moved, rng), rig, catalog, np.zeros(3))
    errors = turns(found.body_from_inertial, true)
    nees = np.einsum("ni,nij,nj->n", errors, np.linalg.inv(found.covariance), errors)
    assert drift_px[exact.stars].any() and found.inliers.mean() > 0.999
    assert nees.mean() == pytest.approx(3, abs=0.2)


def test_a_few_stars_suffice_for_a_camera_that_no_search_would_guess(sky):
    camera = replace(
        sky.rig((1,)).sensors[0].camera, fx=1900.0, fy=2500.0, cx=300.0, distortion=(-0.2, 0, 0, 0, 0)
    )
    true = Rotation.random(rng=8).as_matrix()
    stars, pixels = sky.view(camera, true)
    match = find_attitude(np.random.default_rng(0).normal(pixels[:8], 0.05), camera, sky.catalog)
    np.testing.assert_array_equal(match.stars, stars[:8])
