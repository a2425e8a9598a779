"""The filter on lenses and mountings, against a rig that swings by a known sine wave."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from calibration import Priors
from calibration.stars import AlignmentFilter, StarMeans
from calibration.stars.model import adjusted
from ccns_imaging import Camera, Rig, Sensor
from ccns_imaging.sky import ARCSEC

SENSORS, STEP_S, STARS, NOISE_PX = 12, 20.0, 4, 0.002
RIG = Rig((Sensor(Camera.from_fov(1024, 1024, 0.5), np.eye(3)),) * SENSORS)
SIGMAS = 1e-3 * Priors().sigmas(RIG)


def follow(swing_arcsec, swings=None):
    """The filter after an hour, and for each step its belief and a function that gives that one's errors."""
    rng = np.random.default_rng(5)
    true = adjusted(RIG, rng.normal(size=SIGMAS.shape) * SIGMAS)
    phases = rng.uniform(0, 2 * np.pi, (SENSORS, 3))
    learner = AlignmentFilter(RIG, SIGMAS[:, :, None] ** 2 * np.eye(12), 0.0, *[swings] if swings else [])
    learner.steps = [] if swings else None
    sensors, history = np.repeat(np.arange(SENSORS), STARS), []
    for step in range(180):
        turns = Rotation.from_rotvec(
            2**0.5 * swing_arcsec * ARCSEC * np.sin(1.1e-3 * STEP_S * step + phases)[sensors]
        )
        pixels, probes = rng.uniform(0, 1023, (2, len(sensors), 2))
        directions, probed = (turns.apply(true.unproject(sensors, each)) for each in (pixels, probes))
        belief = learner.predict(STEP_S * step)
        residuals = pixels + rng.normal(0, NOISE_PX, pixels.shape) - belief.rig.project(sensors, directions)
        stars = np.arange(len(sensors))
        learner.update(
            StarMeans(sensors, stars, directions, residuals, np.full(len(stars), NOISE_PX**2)), STEP_S
        )
        history.append((belief, sensors, probes, probed))
    return learner, history


def errors(belief, sensors, probes, probed):
    """Per axis: the square of each direction's error, and of its stated sigma."""
    squares = np.square(belief.rig.unproject(sensors, probes) - probed).sum(axis=1) / 2
    return squares, belief.direction_sigmas(sensors, probed) ** 2


@pytest.mark.parametrize(("swing_arcsec", "largest_arcsec"), [(0, 0.08), (6, 0.3)])
def test_it_finds_how_far_the_mountings_swing_and_states_what_remains(swing_arcsec, largest_arcsec):
    learner, history = follow(swing_arcsec)
    squares, stated = np.concatenate([errors(*step) for step in history[20:]], axis=1)
    assert np.sqrt(squares.mean()) < largest_arcsec * ARCSEC
    assert 0.4 < (squares / stated).mean() < 1.5
    assert (learner.likeliest_swing > ARCSEC) == bool(swing_arcsec)


def test_hindsight_is_better_and_still_honest():
    learner, history = follow(3, [2.5 * ARCSEC])
    live = np.concatenate([errors(*step)[0] for step in history[20:]])
    steps = zip(learner.smoothed(), history, strict=True)
    squares, stated = np.concatenate([errors(belief, *step[1:]) for belief, step in steps], axis=1)
    assert squares.mean() < 0.5 * live.mean()
    assert 0.4 < (squares / stated).mean() < 1.5
