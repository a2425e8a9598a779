"""The bound, against the scatter of a best estimator whose model of the image is written here."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import ndtr

from ccns.scenario import load_scenario
from ccns.sets.recipe import checked_recipe
from ccns.studies.attitude.scoring import image_truth
from ccns_imaging.camera import read_stamps

WIDTH, HEIGHT, SIGMA, TRIALS = 80, 48, 0.8, 3000
CAMERA = {"sensor.width_px": WIDTH, "sensor.height_px": HEIGHT, "sensor.fov_deg": 4, "motion.smear": True}


def starlight(labels, camera, turn):
    """Gaussian trails on a pinhole camera's frame, with the sky turned by a rotation vector."""
    shares = (np.arange(40) + 0.5)[:, None, None] / 40
    xy = (labels.start + shares * (labels.end - labels.start)).reshape(-1, 2) - (camera.cx, camera.cy)
    rays = Rotation.from_rotvec(turn).apply(np.column_stack([xy, np.full(len(xy), camera.fx)]))
    x, y = (camera.fx * rays[:, :2] / rays[:, 2:] + (camera.cx, camera.cy)).T
    across, down = (
        np.diff(ndtr((np.arange(size + 1) - 0.5 - at[:, None]) / SIGMA))
        for size, at in ((WIDTH, x), (HEIGHT, y))
    )
    return (down.T * np.tile(labels.electrons / 40, 40)) @ across


@pytest.mark.parametrize(
    "changes",
    [{}, {"motion.slew_deg_per_s": 20}, {"detector.bits": 10, "sensor.aperture_m": 0.5}],
    ids=["still", "trailed", "saturated"],
)
def test_the_best_estimator_scatters_by_the_bound(changes):
    scenario = load_scenario("default", CAMERA | {"optics.psf_sigma_px": SIGMA} | changes)
    planned = checked_recipe(scenario, 1, None, (100, 5, 30), {}).image(0)
    renderer, step = planned.renderer, 1e-6
    labels, charge = renderer.sources(0, 0), renderer.expected_electrons(0, 0)
    assert labels.saturated.any() == ("detector.bits" in changes)
    jacobian = np.array(
        [
            (starlight(labels, planned.camera, turn) - starlight(labels, planned.camera, -turn)) / (2 * step)
            for turn in step * np.eye(3)
        ]
    ).reshape(3, -1)
    is_linear = charge + 100 + np.sqrt(charge) < 2**scenario.detector.bits
    weighted = jacobian * (is_linear / (charge + 36)).ravel()
    frames = np.broadcast_to(charge, (TRIALS, HEIGHT, WIDTH))
    counts = read_stamps(frames, renderer.rig.readout, renderer.instrument.detector, seed=1)
    errors = np.linalg.solve(weighted @ jacobian.T, weighted @ counts.reshape(TRIALS, -1).T)
    assert np.degrees(errors.std(axis=1)) * 3600 / image_truth(planned, None)[
        "bound_arcsec"
    ] == pytest.approx(1, abs=0.05)
