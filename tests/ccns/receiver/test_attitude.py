"""The attitude estimator, on three small cameras, with faults planted in its frames."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ccns import load_scenario
from ccns.receiver.attitude import AttitudeEstimator, Velocity
from ccns.receiver.schedule import ReadoutBudget
from ccns.world import World
from ccns_imaging import MissingFrameError, WindowPixels
from ccns_imaging.io import gyro_rates
from ccns_imaging.sky import ARCSEC
from ccns_imaging.stars import Blocks

SMALL = {"array.ring_counts": [3], "array.ring_tilts_deg": [45.0], "truth.gravity_degree": 4}
SMALL |= {"sensor.width_px": 512, "sensor.height_px": 512, "sensor.fov_deg": 15.0, "motion.smear": True}


class Blackout:
    """Frames of which some are lost."""

    def __init__(self, source, lost):
        self.source, self.lost = source, lost
        self.frame_count, self.first_tag_s = source.frame_count, source.first_tag_s

    def read_frame(self, sensor, frame):
        if frame in self.lost:
            raise MissingFrameError("lost")
        return self.source.read_frame(sensor, frame)

    def read_windows(self, windows):
        pixels = self.source.read_windows(windows)
        present = pixels.present & ~np.isin(windows.frames, self.lost)
        return WindowPixels(pixels.counts * present[..., None, None], present)

    def gyro_rates(self, frames):
        return gyro_rates(self.source, frames)


def fly(seconds, settings, lost=(), velocity_error=0.0):
    """Each block's attitude, and its error in body axes."""
    world, blocks, budget = (
        World(load_scenario("default", SMALL | settings)),
        Blocks(0.01, 0.02),
        ReadoutBudget(0),
    )
    estimator = AttitudeEstimator(Blackout(world.frames, lost), world.a_priori, blocks, budget)
    found = []
    for block in range(seconds):
        budget.next_block()
        velocity = world.renderer.velocity(50 * block) + velocity_error
        estimator.calibration.prepare(block, lambda times, v=velocity: np.tile(v, (len(times), 1)), True)
        found.append(estimator.step(block, Velocity(velocity, 0.0)))
    truth = world.renderer.body_from_inertial(blocks.epochs(np.arange(seconds)))
    errors = Rotation.from_matrix([attitude.path.at(0.0) for attitude in found] @ truth.mT).as_rotvec()
    return found, errors


@pytest.mark.parametrize(("seconds", "spin"), [(30, [0.0, 0.0, 0.0]), (12, [0.6, 0.0, 0.8])])
def test_the_attitude_is_found_lost_in_space_and_its_covariance_covers_it(seconds, spin):
    found, errors = fly(seconds, {"user.spin_deg_per_s": spin})
    assert found[0].assumed is not None
    pulls = errors[1:] / [[attitude.sigma] for attitude in found[1:]]
    assert 0.3 < np.sqrt(np.mean(pulls**2)) < 1.3
    assert np.abs(errors[1:]).max() < 0.5 * ARCSEC


def test_a_wrong_velocity_shows_in_the_attitude():
    _, errors = fly(3, {}, velocity_error=np.array([7000.0, 0, 0]))
    assert 1 < np.linalg.norm(errors[-1]) / ARCSEC < 6


def test_a_blackout_in_a_shake_is_owned_up_to_and_recovered_from():
    found, errors = fly(10, {"motion.jitter_arcsec": 100}, lost=range(150, 350))
    assert [attitude.covariance is not None for attitude in found[1:7]] == [True] * 2 + [False] * 4
    assert not found[3].is_followed
    assert any(attitude.assumed is not None for attitude in found[7:])
    assert np.linalg.norm(errors[-1]) < 3 * found[-1].sigma < 100 * ARCSEC


def test_a_vibration_at_the_rate_of_the_sampled_frames_is_noticed(tmp_path):
    times = np.arange(-2, 16, 0.01)
    angles = 30 * ARCSEC * np.sin(2 * np.pi * 10 * (times - 0.05)) * (times > 3)  # still in every fifth frame
    quaternions = Rotation.from_rotvec(np.outer(angles, [1, 0, 0])).as_quat()
    rows = np.column_stack([times, quaternions])
    np.savetxt(tmp_path / "shake.csv", rows, delimiter=",", header="time_s,qx,qy,qz,qw", comments="")
    found, _ = fly(14, {"user.attitude_file": str(tmp_path / "shake.csv"), "run.duration_s": 14})
    assert found[2].path.is_uniform and not found[-1].path.is_uniform


def test_a_gyro_carries_the_attitude_through_a_blackout():
    wander = {"motion.jitter_arcsec": 1000, "motion.jitter_hz": 0.1}
    adrift = [
        np.linalg.norm(fly(7, wander | gyro, lost=range(150, 350))[1][-1])
        for gyro in ({}, {"gyro.enabled": True})
    ]
    assert adrift[1] < 30 * ARCSEC < 500 * ARCSEC < adrift[0]


def test_a_poor_gyro_does_not_stand_in_for_the_stars():
    moving = {"motion.jitter_arcsec": 300, "motion.jitter_hz": 0.1, "gyro.enabled": True}
    followed = [
        fly(4, moving | {"gyro.bias_deg_per_h": bias}, lost=range(150, 200))[0][-1].is_followed
        for bias in (0.1, 50)
    ]
    assert followed == [True, False]


def test_stars_without_a_motion_guide_only_while_their_places_are_fresh():
    def share_with_motion(epoch):
        world = World(load_scenario("default", SMALL | {"run.epoch_utc": epoch, "run.duration_s": 1.0}))
        estimator = AttitudeEstimator(world.frames, world.a_priori, Blocks(0.01, 0.02), ReadoutBudget(0))
        return world.a_priori.catalog.has_motion[estimator._guides()].mean()

    assert share_with_motion("2016-06-01T00:00:00") < share_with_motion("2026-06-01T00:00:00") == 1
