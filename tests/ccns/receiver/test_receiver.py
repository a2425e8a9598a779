"""The receiver as a public object: causal, live, and in motion."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import ccns
from calibration import mounting_errors
from ccns.receiver.schedule import ReadoutBudget, SensorSweep
from ccns.world import World
from ccns_imaging.sky import ARCSEC

# Few pixels and many beacons, so that a cold start is cheap.
SMALL = {
    "array.ring_counts": [4],
    "array.ring_tilts_deg": [35.0],
    "sensor.width_px": 512,
    "sensor.height_px": 512,
}
SMALL |= {
    "sensor.fov_deg": 45.0,
    "constellation.satellites": 120,
    "sky.limiting_mag": 7.5,
    "sky.background_mag": 25,
}
SMALL |= {"truth.gravity_degree": 20, "filter.gravity_degree": 20}


class LiveCamera:
    """A user's own source, with only the required methods. Its frames arrive a second at a time."""

    def __init__(self, source):
        self.source, self.first_tag_s, self.frame_count, self.full_frames = source, source.first_tag_s, 0, []

    def read_frame(self, sensor, frame):
        assert self.frame_count - 50 <= frame < self.frame_count
        self.full_frames.append(frame)
        return self.source.read_frame(sensor, frame)

    def read_windows(self, windows):
        assert self.frame_count - 50 <= windows.frames[0] <= windows.frames[-1] < self.frame_count
        return self.source.read_windows(windows)


def fly_live(settings, seconds, camera_class=LiveCamera):
    scenario = ccns.load_scenario("default", SMALL | settings)
    source, a_priori = ccns.open_frames(scenario)
    camera = camera_class(source)
    receiver, states = ccns.Receiver(camera, a_priori, workers=1), []
    for _ in range(seconds):
        camera.frame_count += 50
        states += receiver
    with pytest.raises(ccns.InputError, match="no further whole second"):
        receiver.step()
    return states, camera, World(scenario), receiver


def test_a_live_source_is_navigated_from_each_second_alone():
    states, _, world, _ = fly_live({}, 40)
    last = states[-1]
    error = np.linalg.norm(last.estimate.state[:3] - world.trajectory.states(last.estimate.time_s)[:3])
    assert [state.tag_s for state in states] == pytest.approx(np.arange(40) + 0.5)
    assert error < last.estimate.protection_m < 1000
    assert np.linalg.norm(last.body_rate) == pytest.approx(2 * np.pi / 5677, rel=0.01)


def test_a_sensor_that_was_dazzled_in_the_survey_is_calibrated_in_flight():
    class Dazzled(LiveCamera):
        def read_frame(self, sensor, frame):
            counts = super().read_frame(sensor, frame)
            return np.full_like(counts, 65535) if sensor == 0 and frame < 50 else counts

    settings = {"rig_errors.mounting_arcsec": 60}
    states, _, world, receiver = fly_live(settings, 60, Dazzled)
    rig = receiver._front_end.attitude.calibration.alignment.rig
    assert np.linalg.norm(mounting_errors(rig, world.renderer.rig).pointing, axis=1).max() < 2 * ARCSEC
    # The calibration's own axes differ from the true ones, but must stay the same.
    found = np.array([state.estimate.body_from_inertial for state in states[30:]])
    true = world.renderer.body_from_inertial(np.array([state.tag_s for state in states[30:]]))
    assert np.ptp(Rotation.from_matrix(found @ true.mT).as_rotvec(), axis=0).max() < 4 * ARCSEC


def test_a_search_takes_the_time_that_its_frames_take_to_read():
    _, camera, _, _ = fly_live({"receiver.readout_mpx_per_s": 1.0}, 15)
    read_by_each_second = np.cumsum(np.bincount(np.array(camera.full_frames) // 50, minlength=15)) * 512**2
    assert (read_by_each_second <= 1e6 * np.arange(1, 16)).all()
    assert read_by_each_second[-1] >= 25 * 512**2  # one frame for the stars, and two bursts at least


def test_a_sweep_rests_longer_after_each_pass():
    budget = ReadoutBudget(0)
    sweep, begun = SensorSweep(World(ccns.load_scenario()).a_priori.rig, budget, 3, 30), []
    for block in range(100):
        budget.next_block()
        if sweep.is_due(block, lambda: [0]) and sweep.take(block, frames=12) == 0:
            begun.append(block)
    assert begun == [0, 3, 12, 39, 69, 99]


@pytest.mark.parametrize(
    "motion",
    [{"user.spin_deg_per_s": [0.3, 0.0, 0.95]}, {"motion.jitter_arcsec": 90}],
    ids=["spin", "jitter"],
)
def test_it_starts_cold_in_motion(motion):
    summary = ccns.run(
        ccns.load_scenario("default", SMALL | motion | {"motion.smear": True, "run.duration_s": 35}),
        workers=1,
    ).summary
    assert summary["first_fix_s"] < 30
    assert summary["warnings"] == []
    assert 1.4 < summary["measurement_nees"] < 2.8
