import tomllib

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from ccns import InputError, Scenario, format_scenario, load_scenario
from ccns.world import World
from ccns.world.orbits import user_orbit
from ccns_imaging.io import Windows
from ccns_imaging.sky import ARCSEC

SMALL = {
    "sensor.width_px": 96,
    "sensor.height_px": 64,
    "array.ring_counts": [3],
    "array.ring_tilts_deg": [30.0],
    "constellation.satellites": 12,
    "truth.gravity_degree": 8,
    "motion.smear": True,
    "motion.line_time_us": 50.0,
}
TWO_BODY = {
    "truth.gravity_degree": 0,
    "truth.drag": False,
    "truth.sun_moon": False,
    "truth.radiation_pressure": False,
}


def world_of(duration_s, settings):
    return World(load_scenario(settings=SMALL | {"run.duration_s": float(duration_s)} | settings))


def late_slew(times):
    """Still for 70 s, then 3°/s within a second or two, with a 30 arcsec wobble at 4 Hz from 140 s on."""
    slew = np.radians(3) * np.logaddexp(0, 2 * (times - 75)) / 2
    wobble = 30 * ARCSEC * np.sin(8 * np.pi * times) * (1 + np.tanh(times - 145)) / 2
    return Rotation.from_rotvec(np.outer(slew, [0.6, 0, 0.8]) + np.outer(wobble, [0, 1, 0]))


@pytest.fixture(scope="module")
def slew_file(tmp_path_factory):
    path, times = tmp_path_factory.mktemp("slew") / "slew.csv", np.arange(0, 161, 0.02)
    np.savetxt(path, np.column_stack([times, late_slew(times).as_quat()]), header="time_s qx qy qz qw")
    return str(path)


def test_a_spin_is_a_right_handed_body_rate():
    world = world_of(10, {"user.attitude": "inertial", "user.spin_deg_per_s": [0.0, 0.0, 9.0]})
    start, end = world.scene.attitudes(np.array([0.0, 10.0]))
    assert end[0] == pytest.approx(start[1], abs=1e-12)  # after a quarter turn about z, x lies where y was
    assert end[2] == pytest.approx(start[2], abs=1e-12)


def test_the_renderer_follows_a_late_slew_and_a_wobble(slew_file):
    renderer = world_of(160, {"user.attitude_file": slew_file}).renderer
    for frame in (10, 3740, 3755, 5000, 7703, 7999):
        during = renderer.true_time(frame) + np.linspace(-0.01, 0.01, 401)[1::2]
        found = Rotation.from_matrix(renderer.rig.mountings[1].T @ renderer.sensor_from_inertial(1, frame))
        assert (found * late_slew(during).mean().inv()).magnitude() < 0.03 * ARCSEC


def test_a_window_is_a_crop_across_a_change_of_step(slew_file):
    renderer, other = (world_of(160, {"user.attitude_file": slew_file}).renderer for _ in range(2))
    frames = np.array([3198, 3199, 3200, 6399, 6400, 6599, 6600, 7700])
    counts = renderer.read_windows(Windows(np.array([2]), np.array([[30, 20]]), 13, 13, frames)).counts
    for k in reversed(range(len(frames))):
        assert np.array_equal(counts[0, k], other.read_frame(2, frames[k])[20:33, 30:43])


def test_a_shorter_arc_is_exactly_the_start_of_a_longer_one(slew_file):
    burns = [{"time_s": 20.0, "duration_s": 100.0, "along_m_s": 1.0}]
    settings = {"user.attitude_file": slew_file, "user.burns": burns, "clock.offset_s": -2.0}
    short, long = world_of(66, settings), world_of(160, settings)  # the slew begins after the shorter's end
    for frame in (0, 3000, 3299):
        assert np.array_equal(*(w.renderer.expected_electrons(0, frame) for w in (short, long)))

    short, long = world_of(340, {}), world_of(2000, {})
    times = np.linspace(-30, 370, 41)
    assert np.array_equal(short.trajectory.states(times), long.trajectory.states(times))
    assert np.array_equal(short.constellation.states(times), long.constellation.states(times))
    assert np.array_equal(short.a_priori.almanac.states(340.0), long.a_priori.almanac.states(340.0))


def test_burns_match_a_direct_integration():
    burns = [
        {"time_s": 100.0, "radial_m_s": 0.5, "cross_m_s": -2.0},
        {"time_s": 550.5, "duration_s": 200.0, "along_m_s": 10.0, "cross_m_s": 3.0},
    ]
    orbit = user_orbit(load_scenario(settings=TWO_BODY | {"run.duration_s": 1000.0, "user.burns": burns}))

    def axes(state):
        radial, normal = state[:3], np.cross(state[:3], state[3:])
        return np.array([v / np.linalg.norm(v) for v in (radial, np.cross(normal, radial), normal)])

    def flown(state, start, end, thrust=(0, 0, 0)):
        def rates(_, s):
            return np.r_[s[3:], -3.986004415e14 * s[:3] / np.linalg.norm(s[:3]) ** 3 + thrust @ axes(s)]

        return solve_ivp(rates, (start, end), state, "DOP853", rtol=1e-13, atol=1e-9).y[:, -1]

    state = flown(orbit.states(0.0), 0, 100)
    assert orbit.states(100 - 1e-9) == pytest.approx(state, abs=1e-3)
    state[3:] += [0.5, 0, -2] @ axes(state)
    assert orbit.states(100.0) == pytest.approx(state, abs=1e-3)
    state = flown(flown(state, 100, 550.5), 550.5, 700, (0, 0.05, 0.015))
    assert orbit.states(700.0) == pytest.approx(state, abs=1e-3)
    state = flown(flown(state, 700, 750.5, (0, 0.05, 0.015)), 750.5, 1000)
    assert orbit.states(1000.0) == pytest.approx(state, abs=1e-3)


def test_burns_are_written_back_and_checked():
    scenario = load_scenario(settings={"user.burns": [{"Time_s": 5, "along_m_s": 1}]})
    assert Scenario.model_validate(tomllib.loads(format_scenario(scenario))) == scenario
    for settings, message in [
        ({"user.burns": [{"time_s": 5, "along": 1}]}, r"burns\.0\.along: .* along_m_s"),
        ({"user.burns": [{"along_m_s": 1}]}, r"burns\.0\.time_s"),
        ({"user.burns": [{"time_s": 5}], "user.trajectory_file": "orbit.oem"}, "trajectory_file"),
    ]:
        with pytest.raises(InputError, match=message):
            load_scenario(settings=settings)
